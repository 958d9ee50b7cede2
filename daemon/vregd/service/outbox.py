"""Sends replies and signals. While the bus is congested, signals are deferred, not queued."""

from typing import Any

from dbus_fast import Message, MessageFlag, MessageType

from vregd import names
from vregd.bus import Bus
from vregd.core.rail import Rail
from vregd.errors import VregError
from vregd.runtime.events import Event
from vregd.service import interfaces, properties
from vregd.service.interfaces import Host, Method
from vregd.service.objects import Objects
from vregd.service.properties import Property
from vregd.text import printable

BACKLOG = 256 << 10  # bytes


class Outbox:
    """One connection's output. Signals are deferred until the connection owns the daemon's name."""

    def __init__(self, bus: Bus, host: Host, objects: Objects) -> None:
        #: The serial of the last event that has been signalled, once `start` has been called.
        self.signalled = 0
        self._started = False
        self._events_wait = True
        self._bus = bus
        self._writer = bus.writer
        self._writer.drained = self._catch_up
        self._host = host
        self._objects = objects
        self._config = host.board.config
        self._held_back: set[str] = set()
        self._manager = _values(properties.MANAGER, host)
        self._rails = {name: _Signalled(rail) for name, rail in host.board.rails.items()}

    @property
    def congested(self) -> bool:
        return len(self._writer.unsent) >= BACKLOG

    def start(self, signalled: int, repeat_properties: bool) -> None:
        """Send the deferred signals, including the events after the serial `signalled`."""
        self._started, self.signalled = True, signalled
        if repeat_properties:
            self._manager = dict.fromkeys(self._manager)
            self.board_changed()
            for name, last in self._rails.items():
                last.live = dict.fromkeys(last.live)
                self._held_back.add(name)
        self._catch_up()

    def reply(self, call: Message, method: Method, result: object) -> None:
        self._answer(
            call, MessageType.METHOD_RETURN, None, method.out_signature, method.body(result)
        )

    def refuse(self, call: Message, error: VregError) -> None:
        text = "\n".join(map(printable, str(error).split("\n")))
        self._answer(call, MessageType.ERROR, error.dbus_name, "s", [text])

    def event(self, event: Event) -> None:
        if self._events_wait or self.congested or not self._bus.connected:
            self._events_wait = True
        elif event.serial > self.signalled:
            self._signal_event(event)

    def flush(self) -> None:
        """Send the buffered signals. They are buffered so that a reply can share their write."""
        self._writer.flush()

    def rail_changed(self, name: str) -> None:
        last = self._rails.get(name)
        if last is None:
            return
        if self.congested or not self._started:
            self._held_back.add(name)
            return
        self._signal_changes(last.path, names.RAIL, properties.LIVE, last.rail, last.live)

    def board_changed(self) -> None:
        if self._config is not self._host.board.config:
            self._config = self._host.board.config
            self._reloaded()
        self._signal_changes(
            names.MANAGER_PATH, names.MANAGER, properties.MANAGER, self._host, self._manager
        )

    def _reloaded(self) -> None:
        before, rails = self._objects.rails, self._host.board.rails
        self._objects.rebuild()
        after = self._objects.rails
        for path in before.keys() - after.keys():
            self._announce("InterfacesRemoved", "oas", path, list(before[path].interfaces))
        for path in (path for path in after if path not in before):
            self._announce("InterfacesAdded", "oa{sa{sv}}", path, after[path].describe())
        self._rails = {name: self._rails.get(name) or _Signalled(rails[name]) for name in rails}
        for last in self._rails.values():
            self._signal_changes(
                last.path, names.RAIL, properties.CONFIGURED, last.rail, last.configured
            )

    def _signal_changes(
        self,
        path: str,
        interface: str,
        table: dict[str, Property],
        subject: object,
        last: dict[str, Any],
    ) -> None:
        changed = {}
        for name, each in table.items():
            if (value := each.get(subject)) != last[name]:
                last[name], changed[name] = value, each.variant(value)
        if changed:
            self._signal(
                path, names.PROPERTIES, "PropertiesChanged", "sa{sv}as", [interface, changed, []]
            )

    def _answer(
        self, call: Message, kind: MessageType, error: str | None, signature: str, body: list[Any]
    ) -> None:
        if not call.flags.value & MessageFlag.NO_REPLY_EXPECTED.value:
            self._writer.post(
                Message(
                    destination=call.sender,
                    message_type=kind,
                    error_name=error,
                    reply_serial=call.serial,
                    signature=signature,
                    body=body,
                    validate=False,
                )
            )
            self._writer.flush()

    def _signal_event(self, event: Event) -> None:
        self.signalled = event.serial
        body = interfaces.encode_event(event)
        self._signal(names.MANAGER_PATH, names.MANAGER, "Event", interfaces.EVENT_SIGNATURE, body)

    def _announce(self, member: str, signature: str, *body: object) -> None:
        self._signal(names.MANAGER_PATH, names.OBJECT_MANAGER, member, signature, list(body))

    def _signal(
        self, path: str, interface: str, member: str, signature: str, body: list[Any]
    ) -> None:
        self._writer.post(
            Message(
                None,
                path,
                interface,
                member,
                MessageType.SIGNAL,
                signature=signature,
                body=body,
                validate=False,
            )
        )

    def _catch_up(self) -> None:
        """Send the deferred signals. If the socket fills, the writer calls this when it drains."""
        while self._started and (self._held_back or self._events_wait):
            if self.congested or not self._bus.connected:
                return
            self._post_deferred()
            self._writer.flush()

    def _post_deferred(self) -> None:
        while self._held_back and not self.congested:
            self.rail_changed(self._held_back.pop())
        for event in self._host.engine.events.after(self.signalled):
            if self.congested:
                return
            self._signal_event(event)
        self._events_wait = False


class _Signalled:
    """A rail's property values as they were last signalled."""

    def __init__(self, rail: Rail) -> None:
        self.rail = rail
        self.path = names.rail_path(rail.name)
        self.configured = _values(properties.CONFIGURED, rail)
        self.live = _values(properties.LIVE, rail)


def _values(table: dict[str, Property], subject: object) -> dict[str, Any]:
    return {name: each.get(subject) for name, each in table.items()}

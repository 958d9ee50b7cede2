"""One connection to the message bus: takes calls, checks them, and answers them.

Calls are dispatched here, and not by dbus-fast's service classes, which do not tell a method who
called it, give the wrong errors for a bad path or signature, and take longer.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Sized

from dbus_fast import Message, MessageType

from vregd import names
from vregd.bus import DRIVER, Bus
from vregd.core import tree
from vregd.errors import AccessDenied, Busy, Conflict, NotFound, VregError
from vregd.service import limits
from vregd.service.access import Identity
from vregd.service.call_log import CallLog
from vregd.service.callers import Call, Callers
from vregd.service.conflicts import Conflicts
from vregd.service.interfaces import Access, Host, Method
from vregd.service.objects import Objects
from vregd.service.outbox import Outbox
from vregd.service.tasks import Tasks

#: The methods whose replies can be large, and what one entry costs of `limits.BULK_ENTRIES`.
BULK = {
    "GetEvents": 2,
    "GetLatestEvents": 2,
    "GetTrace": 1,
    "GetManagedObjects": 20,
    "PlanProfile": 20,
}

log = logging.getLogger(__name__)


class Session:
    def __init__(self, bus: Bus, bus_id: str, host: Host, tasks: Tasks, call_log: CallLog) -> None:
        self.bus = bus
        self.bus_id = bus_id
        #: Called when the connection gets the daemon's name, before any call to that name arrives.
        self.name_acquired: Callable[[], None] = lambda: None
        self._host = host
        self._call_log = call_log
        self._objects = Objects(host)
        self.outbox = Outbox(bus, host, self._objects)
        self._queues = limits.Queues()
        self._callers = Callers(bus, bus_id, host, tasks, self._run)
        self._conflicts: defaultdict[str, Conflicts] = defaultdict(Conflicts)
        self._bulk = limits.buckets(limits.BULK_ENTRIES)
        self._status = limits.buckets(limits.STATUS_READS)
        host.engine.observers.append(self.outbox)
        bus.add_message_handler(self._receive)

    def close(self) -> None:
        """End the connection. The calls under way go on, but cannot be answered."""
        self.bus.disconnect()
        self._callers.close()
        if self.outbox in (observers := self._host.engine.observers):
            observers.remove(self.outbox)

    def _receive(self, message: Message) -> bool:
        if message.message_type is not MessageType.METHOD_CALL:
            if message.message_type is MessageType.SIGNAL:
                self._take_signal(message)
            return False
        sender, path, member = message.sender or "", message.path or "", message.member or ""
        reply = self.outbox.reply
        try:
            method, target = self._objects.resolve(
                path, message.interface, member, message.signature
            )
            if method.access is Access.REFUSED:
                reply(message, method, method.handler(self._conflicts[sender], *message.body))
            elif method.access is not Access.ANYONE:
                self._queues.enter(sender, path)
                self._callers.admit(Call(message, sender, path, method, target))
            elif member in BULK:
                reply(message, method, self._read_bulk(message, method, target))
            else:
                reply(message, method, method.handler(self._host, target, *message.body))
        except VregError as error:
            self._refuse(message, error)
        except Exception:
            log.exception("internal error in %s", member)
            self._refuse(message, VregError("internal error; see the daemon's log"))
        return True

    def _take_signal(self, message: Message) -> None:
        if message.sender != DRIVER:
            if message.interface in (names.MANAGER, names.RAIL, names.SIMULATOR):
                self._call_log.sent_as_signal(message)  # as dbus-send does by default
        elif message.member == "NameOwnerChanged":
            name = message.body[0]
            self._bulk.pop(name, None)
            self._conflicts.pop(name, None)
            self._callers.departed(name)
        elif message.member == "NameAcquired" and message.body == [names.BUS_NAME]:
            self.name_acquired()

    def _read_bulk(self, message: Message, method: Method, target: object) -> Sized:
        budget = self._bulk[message.sender or ""]
        if self.outbox.congested or not budget.has_room():
            raise Busy("too much history was asked for in too short a time; wait a second")
        result: Sized = method.handler(self._host, target, *message.body)
        budget.draw(len(result) * BULK[message.member or ""])
        return result

    def _run(self, call: Call, client: Identity | None) -> None:
        message, method, queued = call.message, call.method, False
        if client is None:
            self._queues.leave(call.sender, call.path)
            self._call_log.caller_left(message)
            self._refuse(message, AccessDenied("the bus does not say who the caller is"))
            return

        def done(result: object, failure: VregError | None) -> None:
            if client.gone:
                pass
            elif failure:
                self._refuse(message, failure)
            else:
                self.outbox.reply(message, method, result)
            self._queues.leave(call.sender, call.path)
            if queued:
                self._queues.leave_rail(call.sender, call.path)
            if method.access is not Access.STATUS:
                self._call_log.answered(call, client, failure)

        try:
            rail = call.rail
            if rail and rail.removed:  # while the caller was being identified
                raise NotFound(f"{rail.name}: a reload has removed it")
            self._authorize(call, client)
            if not rail or client.may_change(rail):
                self._queues.enter_rail(call.sender, call.path)
                queued = True
            method.handler(self._host, rail, client, done, *message.body)
        except VregError as error:
            done(None, error)
        except Exception:
            log.exception("internal error in %s", message.member)
            done(None, VregError("internal error; see the daemon's log"))

    def _authorize(self, call: Call, client: Identity) -> None:
        access = call.method.access
        if access is Access.RAIL:
            client.require([call.rail])
        elif access is Access.SWITCH:
            client.require([call.rail, call.rail.switcher])
        elif access is Access.BRANCH:
            client.require(tree.branch(call.rail))
        elif access is Access.PROFILE:
            client.require(self._host.board.profiles.rails(call.message.body[0]))
        elif access is Access.ADMIN:
            client.require_admin()
        elif access is Access.STATUS and not client.may_change(call.rail):
            budget = self._status[call.path]
            if not budget.has_room():
                raise Busy("the hardware is being read too often; read the properties instead")
            budget.draw(1)

    def _refuse(self, call: Message, error: VregError) -> None:
        if isinstance(error, Conflict):
            self._conflicts[call.sender or ""].note(call.serial, error.holder)
        self.outbox.refuse(call, error)

"""One connection to the message bus: takes calls, checks them, and answers them.

Calls are dispatched here, and not by dbus-fast's service classes, which do not tell a method who
called it, give the wrong errors for a bad path or signature, and take longer.
"""

import logging
from collections import defaultdict
from collections.abc import Sized
from functools import partial
from typing import Any, NamedTuple

from dbus_fast import Message, MessageFlag, MessageType, NameFlag, RequestNameReply

from vregd import names
from vregd.bus import DRIVER, Bus, driver_call
from vregd.core import tree
from vregd.core.rail import Rail
from vregd.errors import AccessDenied, Busy, Conflict, NotFound, VregError
from vregd.service import limits
from vregd.service.access import Identity
from vregd.service.conflicts import Conflicts
from vregd.service.interfaces import Access, Host, Method
from vregd.service.objects import Objects
from vregd.service.outbox import Outbox
from vregd.service.tasks import Tasks, outcome
from vregd.text import printable, quoted

DEPARTURES = f"type='signal',sender='{DRIVER}',member='NameOwnerChanged',arg2=''"
#: The calls whose replies can be large, and what each entry of them counts for.
BULK = {"GetEvents": 2, "GetTrace": 1, "GetManagedObjects": 20, "PlanProfile": 20}

log = logging.getLogger(__name__)


class Call(NamedTuple):
    message: Message
    sender: str
    path: str
    method: Method
    rail: Any


async def name_is_taken(bus: Bus, name: str = names.BUS_NAME) -> bool:
    return (await bus.call(driver_call("NameHasOwner", "s", name))).body == [True]


class Session:
    def __init__(self, bus: Bus, host: Host, tasks: Tasks) -> None:
        self._bus = bus
        self._host = host
        self._tasks = tasks
        self._bus_id = ""
        self._objects = Objects(host)
        self._outbox = Outbox(bus, host, self._objects)
        self._queues = limits.Queues()
        self._clients: dict[str, Identity] = {}
        self._unidentified: dict[str, list[Call]] = {}  # whose credentials are on their way
        self._conflicts: defaultdict[str, Conflicts] = defaultdict(Conflicts)
        self._bulk: defaultdict[str, limits.Bucket] = defaultdict(
            lambda: limits.Bucket(limits.BULK_ENTRIES)
        )
        self._status: defaultdict[str, limits.Bucket] = defaultdict(
            lambda: limits.Bucket(limits.STATUS_READS)
        )

    async def open(self) -> None:
        """Take the name."""
        bus, board = self._bus, self._host.board
        self._host.engine.observers.append(self._outbox)
        bus.add_message_handler(self._receive)
        self._bus_id = (await bus.call(driver_call("GetId"))).body[0]
        await bus.call(driver_call("AddMatch", "s", DEPARTURES))
        for owner in list(board.holders.rails):
            bus_id, _, name = owner.partition(" ")
            if bus_id != self._bus_id:
                self._host.strand(owner)
            elif await name_is_taken(bus, name):
                board.holders.stranded.discard(owner)
            else:
                self._host.engine.forget(owner)

        reply = await bus.call(
            driver_call("RequestName", "su", names.BUS_NAME, NameFlag.DO_NOT_QUEUE.value)
        )
        if reply.message_type is MessageType.ERROR:
            raise VregError(
                f"the message bus refuses the name {names.BUS_NAME} ({printable(reply.body[0])}); "
                "install io.vregd1.conf in /usr/share/dbus-1/system.d, or use --bus session"
            )
        if reply.body != [RequestNameReply.PRIMARY_OWNER.value]:
            raise VregError(f"another vregd has the name {names.BUS_NAME}; stop that one first")

    def close(self) -> None:
        """The connection has ended, so no call that is under way can be answered."""
        for client in self._clients.values():
            client.gone = True
        if self._outbox in (observers := self._host.engine.observers):
            observers.remove(self._outbox)

    def _receive(self, message: Message) -> bool:
        if message.message_type is not MessageType.METHOD_CALL:
            if message.sender == DRIVER and message.member == "NameOwnerChanged":
                self._departed(message.body[0])
            return False
        if message.interface == names.PEER:
            return False
        sender, path, member = message.sender or "", message.path or "", message.member or ""
        try:
            method, target = self._objects.resolve(
                path, message.interface, member, message.signature
            )
            if method.access is Access.REFUSED:
                self._reply(message, method, method.handler(self._conflicts[sender], *message.body))
            elif method.access is not Access.ANYONE:
                self._queues.enter(sender, path)
                self._admit(Call(message, sender, path, method, target))
            elif member in ("Ping", "GetMachineId"):
                return False
            elif member in BULK:
                self._reply(message, method, self._read_bulk(message, method, target))
            else:
                self._reply(message, method, method.handler(self._host, target, *message.body))
        except VregError as error:
            self._refuse(message, error)
        except Exception:
            log.exception("internal error in %s", member)
            self._refuse(message, VregError("internal error; see the daemon's log"))
        return True

    def _read_bulk(self, message: Message, method: Method, target: object) -> Sized:
        budget = self._bulk[message.sender or ""]
        if self._outbox.congested or not budget.has_room():
            raise Busy("too much history was asked for in too short a time; wait a second")
        result: Sized = method.handler(self._host, target, *message.body)
        budget.draw(len(result) * BULK[message.member or ""])
        return result

    def _admit(self, call: Call) -> None:
        if client := self._clients.get(call.sender):
            self._run(call, client)
        elif call.sender in self._unidentified:
            self._unidentified[call.sender].append(call)
        else:
            waiting = self._unidentified[call.sender] = [call]
            self._tasks.spawn(self._identify(call.sender, waiting))

    async def _identify(self, sender: str, waiting: list[Call]) -> None:
        client = None
        try:
            reply = await self._bus.call(driver_call("GetConnectionCredentials", "s", sender))
        except (OSError, EOFError):
            return  # the session is over
        if (
            reply
            and reply.message_type is MessageType.METHOD_RETURN
            and "UnixUserID" in reply.body[0]
        ):
            facts = {key: variant.value for key, variant in reply.body[0].items()}
            client = Identity(
                f"{self._bus_id} {sender}", facts["UnixUserID"], facts.get("ProcessID", 0)
            )
            if not client.is_admin:
                look_up = partial(client.look_up, facts.get("UnixGroupIDs"))
                await outcome(partial(self._host.engine.offload, "accounts", look_up))
        still_here = self._unidentified.pop(sender, None) is not None and self._bus.connected
        if client and still_here:
            self._clients[sender] = client
        for call in waiting:
            if client:
                client.gone = not still_here
                self._run(call, client)
            else:
                self._queues.leave(call.sender, call.path)
                log.warning(
                    "%s denied: %s left before the bus could name it", call.message.member, sender
                )
                self._refuse(call.message, AccessDenied("the bus does not say who the caller is"))

    def _departed(self, name: str) -> None:
        self._unidentified.pop(name, None)
        self._bulk.pop(name, None)
        self._conflicts.pop(name, None)
        if client := self._clients.pop(name, None):
            client.gone = True
        if name.startswith(":"):
            self._host.engine.forget(f"{self._bus_id} {name}")

    def _run(self, call: Call, client: Identity) -> None:
        message, method, queued = call.message, call.method, False

        def done(result: object, failure: VregError | None) -> None:
            if client.gone:
                pass
            elif failure:
                self._refuse(message, failure)
            else:
                self._reply(message, method, result)
            self._queues.leave(call.sender, call.path)
            if queued:
                self._queues.part(call.sender, call.path)
            if method.access is not Access.STATUS:
                _log_call(call, client, failure)

        try:
            rail = call.rail
            if rail and rail.removed:  # while the caller was being identified
                raise NotFound(f"{rail.name}: a reload has removed it")
            self._authorize(call, client)
            if not rail or client.may_change(rail):
                self._queues.join(call.sender, call.path)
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

    def _reply(self, call: Message, method: Method, result: object) -> None:
        self._answer(
            call, MessageType.METHOD_RETURN, None, method.out_signature, method.body(result)
        )

    def _refuse(self, call: Message, error: VregError) -> None:
        if isinstance(error, Conflict):
            self._conflicts[call.sender or ""].note(call.serial, error.holder)
        text = "\n".join(map(printable, str(error).split("\n")))
        self._answer(call, MessageType.ERROR, error.dbus_name, "s", [text])

    def _answer(
        self, call: Message, kind: MessageType, error: str | None, signature: str, body: list[Any]
    ) -> None:
        if not call.flags.value & MessageFlag.NO_REPLY_EXPECTED.value:
            self._outbox.send(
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


def _log_call(call: Call, client: Identity, failure: VregError | None) -> None:
    message, rail = call.message, call.rail.name if isinstance(call.rail, Rail) else ""
    shown = (
        quoted(a) if isinstance(a, str) else str(a) for a in message.body if not isinstance(a, dict)
    )
    what = f"{rail}{': ' if rail else ''}{message.member}({', '.join(shown)}) by {client}"
    if failure is None:
        level, event = logging.INFO, "change"
    else:
        event = "denied" if isinstance(failure, AccessDenied) else "refused"
        level, what = logging.WARNING, f"{what} {event}: {failure}"
    log.log(
        level,
        "%s",
        what,
        extra={"rail": rail, "event": event, "uid": client.uid, "pid": client.pid},
    )

"""Asks the message bus who each client is, and queues the client's calls until it knows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dbus_fast import Message, MessageType

from vregd.bus import BUS_ERRORS, Bus, driver_call
from vregd.service.access import Identity
from vregd.service.interfaces import Host, Method
from vregd.service.tasks import Tasks, outcome


class Call(NamedTuple):
    message: Message
    sender: str
    path: str
    method: Method
    rail: Any


class Callers:
    """Passes each call to `run` with its client, or with None if the client left unidentified."""

    def __init__(
        self,
        bus: Bus,
        bus_id: str,
        host: Host,
        tasks: Tasks,
        run: Callable[[Call, Identity | None], None],
    ) -> None:
        self._bus = bus
        self._bus_id = bus_id
        self._host = host
        self._tasks = tasks
        self._run = run
        self._clients: dict[str, Identity] = {}
        self._unidentified: dict[str, list[Call]] = {}  # calls that await credentials, by sender

    def admit(self, call: Call) -> None:
        if client := self._clients.get(call.sender):
            self._run(call, client)
        elif call.sender in self._unidentified:
            self._unidentified[call.sender].append(call)
        else:
            waiting = self._unidentified[call.sender] = [call]
            self._tasks.spawn(self._identify(call.sender, waiting))

    def departed(self, name: str) -> None:
        self._unidentified.pop(name, None)
        if client := self._clients.pop(name, None):
            client.gone = True
        if name.startswith(":"):
            self._host.engine.forget(f"{self._bus_id} {name}")

    def close(self) -> None:
        for client in self._clients.values():
            client.gone = True

    async def _identify(self, sender: str, waiting: list[Call]) -> None:
        try:
            client = await self._ask_about(sender)
        except BUS_ERRORS:
            return
        if not self._bus.connected:
            return  # the client has been told that its calls failed, and may have made later ones
        still_here = self._unidentified.pop(sender, None) is not None
        if client:
            client.gone = not still_here
            if still_here:
                self._clients[sender] = client
        for call in waiting:
            self._run(call, client)

    async def _ask_about(self, sender: str) -> Identity | None:
        reply = await self._bus.call(driver_call("GetConnectionCredentials", "s", sender))
        if reply.message_type is MessageType.ERROR or "UnixUserID" not in reply.body[0]:
            return None
        facts = {key: variant.value for key, variant in reply.body[0].items()}
        client = Identity(
            f"{self._bus_id} {sender}", facts["UnixUserID"], facts.get("ProcessID", 0)
        )
        if not client.is_admin:
            look_up = partial(client.look_up, facts.get("UnixGroupIDs"))
            await outcome(partial(self._host.engine.offload, "accounts", look_up))
        return client

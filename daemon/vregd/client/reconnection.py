"""A connection that survives restarts of the daemon and of the message bus."""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable
from typing import TypeVar

from vregd import bus, names
from vregd.client.connection import Connection
from vregd.client.presence import NoDaemon
from vregd.errors import EXITING, NotPermitted, VregError

T = TypeVar("T")

RETRY_INTERVAL = 0.1  # seconds


async def reach_bus(where: str, patience: float) -> bus.Bus:
    """Connect to the bus, retrying for `patience` seconds. After that, raise the last NoBus."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + patience
    while True:
        try:
            return await bus.connect(where)
        except bus.NoBus:
            if loop.time() >= deadline:
                raise
        await asyncio.sleep(RETRY_INTERVAL)


class Reconnection(Connection):
    """While the daemon is away, calls wait in the order in which they were made.

    When the daemon is back, the holds and watches catch up first. Then the calls continue,
    including those that the daemon had not answered. Every call of such a client is safe to retry.
    """

    reconnects = True

    def __init__(
        self, first: bus.Bus, timeout: float | None, activate: bool, where: str, patience: float
    ) -> None:
        super().__init__(first, timeout, activate)
        self.patience = patience
        self._where = where
        self._tickets = itertools.count()
        self._waiting: dict[int, asyncio.Future[None]] = {}
        self._wake_up = self.presence.changed
        self._reconnect_task = self.spawn(self._reconnect_loop())

    async def close(self) -> None:
        self._reconnect_task.cancel()
        self.closing.set()
        self._resume_calls()
        await super().close()

    async def with_retries(self, attempt: Callable[[], Awaitable[T]]) -> T:
        ticket, deadline, was_sent = next(self._tickets), None, False
        must_wait = bool(self._waiting) or not self.presence.is_up
        while True:
            if must_wait and not self.is_closed:
                deadline = deadline or asyncio.get_running_loop().time() + self.patience
                await self._wait(ticket, deadline, was_sent)
            try:
                return await attempt()
            except (NoDaemon, NotPermitted) as error:
                if self.is_closed or (isinstance(error, NotPermitted) and str(error) != EXITING):
                    raise
                was_sent |= isinstance(error, NoDaemon) and error.may_have_acted
                must_wait = True

    async def _wait(self, ticket: int, deadline: float, was_sent: bool) -> None:
        turn = self._waiting[ticket] = asyncio.get_running_loop().create_future()
        self._wake_up.set()
        try:
            async with asyncio.timeout_at(deadline):
                await turn
        except TimeoutError:
            what = "vregd" if self.bus.connected else "the message bus"
            outcome = "the outcome of the call is unknown" if was_sent else "nothing was done"
            message = f"{what} has not come within {self.patience:g} s, so {outcome}; start it"
            raise NoDaemon(message, was_sent) from None
        finally:
            del self._waiting[ticket]

    def _resume_calls(self) -> None:
        for _, turn in sorted(self._waiting.items()):
            if not turn.done():
                turn.set_result(None)

    async def _reconnect_loop(self) -> None:
        presence = self.presence
        while await self._wake_up.wait():
            # Give every call in progress time to fail and queue up, so that all keep their order.
            await asyncio.sleep(RETRY_INTERVAL / 10)
            self._wake_up.clear()
            if not self.bus.connected:
                await asyncio.shield(self.bus.closed)
                self.bus = await reach_bus(self._where, float("inf"))
                presence.attach()
            if not await self._is_daemon_present():
                continue
            if not presence.is_up:
                await presence.catch_up()
            if presence.is_up:
                self._resume_calls()
            else:
                self._wake_up.set()
            await asyncio.sleep(RETRY_INTERVAL)

    async def _is_daemon_present(self) -> bool:
        """Return whether the daemon owns its name. Try to start it only if a call is waiting.

        If the daemon is absent, its NameOwnerChanged signal wakes the reconnect loop later.
        """
        with contextlib.suppress(VregError):
            if self._waiting and self.activates:
                await self.send(bus.driver_call("StartServiceByName", "su", names.BUS_NAME, 0))
        with contextlib.suppress(VregError):
            return await self.send(bus.driver_call("NameHasOwner", "s", names.BUS_NAME)) == [True]
        return False

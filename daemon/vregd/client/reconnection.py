"""A connection that outlives its daemon and its message bus."""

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
    """Raises the last NoBus if it has not come by then."""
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

    When it is back, the holds are seen to first. Then the calls go on, those included that the
    daemon had not answered. Every call that such a client makes is safe to repeat.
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
        self._stirred = self.presence.stirred
        self._keeper = self.spawn(self._keep_up())

    async def close(self) -> None:
        self._keeper.cancel()
        self.closing.set()
        self._let_calls_go()
        await super().close()

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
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
        self._stirred.set()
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

    def _let_calls_go(self) -> None:
        for _, turn in sorted(self._waiting.items()):
            if not turn.done():
                turn.set_result(None)

    async def _keep_up(self) -> None:
        presence = self.presence
        while await self._stirred.wait():
            # Time for every call that was under way to fail, so that all keep their order.
            await asyncio.sleep(RETRY_INTERVAL / 10)
            self._stirred.clear()
            if not self.bus.connected:
                await asyncio.shield(self.bus.closed)
                self.bus = await reach_bus(self._where, float("inf"))
                presence.attach()
            if not await self._is_there():
                continue
            if not presence.is_up:
                await presence.catch_up()
            if presence.is_up:
                self._let_calls_go()
            else:
                self._stirred.set()
            await asyncio.sleep(RETRY_INTERVAL)

    async def _is_there(self) -> bool:
        """If not, its coming stirs the connection. Only a call that waits has it started."""
        with contextlib.suppress(VregError):
            if self._waiting and self.activates:
                await self.send(bus.driver_call("StartServiceByName", "su", names.BUS_NAME, 0))
        with contextlib.suppress(VregError):
            return await self.send(bus.driver_call("NameHasOwner", "s", names.BUS_NAME)) == [True]
        return False

"""Helpers for the few asyncio tasks: the daemon's life cycle, and identifying clients."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from vregd.errors import VregError
from vregd.runtime.lanes import Done

log = logging.getLogger(__name__)


class Tasks:
    """Keeps references to background tasks, logs their failures, and cancels them together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._reap)
        return task

    def cancel(self) -> None:
        for task in self._running:
            task.cancel()

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("internal error", exc_info=error)


async def outcome(begin: Callable[[Done], None]) -> Any:
    """Call `begin` with a `Done` callback, and await the result or the error that it gets."""
    future: asyncio.Future[object] = asyncio.get_running_loop().create_future()

    def done(value: object, error: VregError | None) -> None:
        if future.cancelled():
            return
        if error:
            future.set_exception(error)
        else:
            future.set_result(value)

    begin(done)
    return await future

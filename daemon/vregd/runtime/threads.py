"""The worker threads that access devices, so that the event loop never blocks on a device.

The workers also time the waits, because asyncio rounds its timers up to a millisecond.
"""

import asyncio
import contextlib
import os
import select
import threading
from collections import deque
from collections.abc import Callable
from time import localtime, monotonic, strftime, time

from vregd.runtime.scheduler import Job

#: A worker spins for this many seconds before a deadline, because waking up takes about as long.
EARLY = 60e-6


class Jobs:
    """One worker's queue of jobs. The real and the virtual-clock workers share this code."""

    def __init__(self) -> None:
        # Not a SimpleQueue, whose get() can block forever if the timeout expires inside it.
        self._inbox: deque[tuple[Job[None], bool]] = deque()
        self._sleepers: dict[Job[None], float] = {}

    def _take(self) -> None:
        job, new = self._inbox.popleft()
        if new or job in self._sleepers:
            self._advance(job)

    def _advance(self, job: Job[None]) -> None:
        if (deadline := next(job, None)) is None:
            self._sleepers.pop(job, None)
        else:
            self._sleepers[job] = deadline


class Worker(Jobs):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._wakeup = threading.Lock()  # `post` releases it to wake the thread
        # A daemon thread: a transfer that is stuck must not keep the process from exiting.
        threading.Thread(target=self._serve, name=name, daemon=True).start()

    def post(self, job: Job[None], new: bool) -> None:
        self._inbox.append((job, new))
        if self._wakeup.locked():
            self._wakeup.release()

    def _serve(self) -> None:
        inbox, sleepers = self._inbox, self._sleepers
        while True:
            if inbox:
                self._take()
            timeout = -1.0
            if sleepers:
                job = min(sleepers, key=sleepers.__getitem__)
                if (timeout := sleepers[job] - monotonic()) <= 0:
                    self._advance(job)
                    continue
                timeout = max(timeout - EARLY, 0)
            if timeout == 0:
                os.sched_yield()  # which also lets go of the GIL
            elif not inbox:
                self._wakeup.acquire(timeout=timeout)


class Threads:
    """A `Scheduler` for the running event loop."""

    hand_over = 200e-6

    def __init__(self) -> None:
        self.now: Callable[[], float] = monotonic
        self._workers: dict[str, Worker] = {}
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._lines = select.epoll()

    def time_of_day(self, when: float) -> str:
        return strftime("%H:%M:%S", localtime(time() - monotonic() + when))

    def attach(self, wake: Callable[[], None]) -> None:
        def woken() -> None:
            os.eventfd_read(self._wakeup)
            wake()

        loop = asyncio.get_running_loop()
        loop.add_reader(self._wakeup, woken)
        loop.add_reader(self._lines.fileno(), wake)

    def start(self, worker: str, job: Job[None]) -> None:
        if worker not in self._workers:
            self._workers[worker] = Worker(worker)
        self._workers[worker].post(job, new=True)

    def nudge(self, worker: str, job: Job[None]) -> None:
        self._workers[worker].post(job, new=False)

    def wake_loop(self) -> None:
        os.eventfd_write(self._wakeup, 1)

    def listen(self, fd: int) -> None:
        with contextlib.suppress(FileExistsError):
            self._lines.register(fd, select.EPOLLIN)

    def ignore(self, fd: int) -> None:
        with contextlib.suppress(OSError):  # a closed descriptor is already unregistered
            self._lines.unregister(fd)

    def ready(self) -> list[int]:
        return [fd for fd, _ in self._lines.poll(0, 1024)]

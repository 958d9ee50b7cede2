"""What the runtime needs of a machine: a clock, workers, and a way to be woken.

`threads` answers it with threads and the event loop. The deterministic runs answer it in one thread
on a virtual clock, and all else is the same there.
"""

from collections.abc import Callable, Generator
from typing import Protocol, TypeVar

T = TypeVar("T")

#: Work for a worker. It yields the time at which it wants to go on, and meanwhile the worker runs
#: other jobs: that is how ramps share a bus.
Job = Generator[float, None, T]


class Scheduler(Protocol):
    #: Seconds that it takes to wake the loop and work out a reply. A ramp reports that long before
    #: its last wait ends.
    hand_over: float
    now: Callable[[], float]

    def time_of_day(self, when: float) -> str:
        """A time on the clock of `now`, for people."""

    def attach(self, wake: Callable[[], None]) -> None:
        """Have the loop call `wake` after `ring`, and while a descriptor is ready."""

    def start(self, worker: str, job: Job[None]) -> None:
        """Run a job on a worker, which is started when it is first named."""

    def nudge(self, worker: str, job: Job[None]) -> None:
        """Resume a waiting job now. It can look around, and yield its time again."""

    def ring(self) -> None:
        """May be called on a worker."""

    def listen(self, fd: int) -> None: ...

    def ignore(self, fd: int) -> None: ...

    def ready(self) -> list[int]:
        """The descriptors that can be read. Does not block."""

"""What the runtime needs from its host: a clock, workers, and a way to wake the loop.

`threads` implements this with threads and the event loop. The deterministic tests implement it in
one thread on a virtual clock, and run the rest of the runtime unchanged.
"""

from collections.abc import Callable, Generator
from typing import Protocol, TypeVar

T = TypeVar("T")

#: A generator that runs on a worker, and yields the time at which it wants to resume. The worker
#: runs other jobs until then, so several ramps can share a bus.
Job = Generator[float, None, T]


class Scheduler(Protocol):
    #: Seconds that it takes to wake the loop and work out a reply. A ramp reports that long before
    #: its last wait ends.
    hand_over: float
    now: Callable[[], float]

    def time_of_day(self, when: float) -> str:
        """Format a time on the clock of `now` as a time of day."""

    def attach(self, wake: Callable[[], None]) -> None:
        """Have the loop call `wake` after `wake_loop`, and while a descriptor is ready."""

    def start(self, worker: str, job: Job[None]) -> None:
        """Run a job on a worker, which is started when it is first named."""

    def nudge(self, worker: str, job: Job[None]) -> None:
        """Resume a waiting job early, so that it can see a halt. It may yield its time again."""

    def wake_loop(self) -> None:
        """Make the loop call the `wake` function given to `attach`. May be called on a worker."""

    def listen(self, fd: int) -> None: ...

    def ignore(self, fd: int) -> None: ...

    def ready(self) -> list[int]:
        """The descriptors that can be read. Does not block."""

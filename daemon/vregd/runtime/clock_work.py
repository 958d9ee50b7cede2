"""The worker job that sets a clock's ceiling and waits for the clock to follow."""

from collections.abc import Callable

from vregd.core.orders import Cap
from vregd.hardware import Clock, ClockState
from vregd.runtime.lanes import WorkItem
from vregd.runtime.scheduler import Job

SHORTEST_PAUSE = 100e-6  # seconds between two polls of the clock
# Seconds until a ceiling that is not in force is written again, in case another program has
# overwritten it.
REWRITE_AFTER = 0.02


def cap(
    clock: Clock, task: Cap, item: WorkItem, now: Callable[[], float]
) -> Job[ClockState | None]:
    """Set the ceiling. Return the clock's last reading, or None if halted before the write."""
    if item.halted:
        return None
    clock.set_ceiling(task.hertz)
    written_at, rewrite_after = now(), REWRITE_AFTER
    while True:
        # The last read comes after the deadline, so that a slow CPU cannot cause a timeout.
        waited, state = now() - written_at, clock.read()
        if max(state) <= task.hertz or waited >= task.patience or item.halted:
            return state
        if state.ceiling > task.hertz and waited >= rewrite_after:
            clock.set_ceiling(task.hertz)
            rewrite_after = waited + REWRITE_AFTER
        yield now() + max(SHORTEST_PAUSE, waited / 8)

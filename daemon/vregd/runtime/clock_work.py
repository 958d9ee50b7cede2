"""The order to set a clock's ceiling, as work for that clock's worker."""

from collections.abc import Callable

from vregd.core.orders import Cap
from vregd.hardware import Clock, ClockState
from vregd.runtime.lanes import Errand
from vregd.runtime.scheduler import Job

SHORTEST_PAUSE = 100e-6  # seconds between two looks at a clock that has yet to follow
REWRITE_AFTER = 0.02  # seconds after which a ceiling that is not in force may have been overwritten


def cap(
    clock: Clock, task: Cap, errand: Errand, now: Callable[[], float]
) -> Job[ClockState | None]:
    """Gives the last reading, or None if nothing was written."""
    if errand.halted:
        return None
    clock.set_ceiling(task.hertz)
    written_at, rewrite_after = now(), REWRITE_AFTER
    while True:
        # The last look is taken after the deadline, so that a slow CPU causes no time-out.
        waited, state = now() - written_at, clock.read()
        if max(state) <= task.hertz or waited >= task.patience or errand.halted:
            return state
        if state.ceiling > task.hertz and waited >= rewrite_after:
            clock.set_ceiling(task.hertz)
            rewrite_after = waited + REWRITE_AFTER
        yield now() + max(SHORTEST_PAUSE, waited / 8)

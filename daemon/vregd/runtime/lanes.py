"""Runs work on each device's worker, brings the outcome back, and notices a device that hangs."""

import logging
from collections import deque
from collections.abc import Callable
from math import inf

from vregd.core.orders import Order
from vregd.errors import VregError
from vregd.runtime.scheduler import Job, Scheduler

#: Called on the loop with what the work gave, or with why it failed.
Done = Callable[[object, VregError | None], None]

log = logging.getLogger(__name__)


class Lane:
    """One device's worker."""

    def __init__(self, name: str, timeout: float) -> None:
        self.name = name
        self.timeout = timeout
        #: When the access under way began, if there is one. Only the worker writes this.
        self.busy_since = inf
        self.stuck = False
        self.errands: dict[Errand, None] = {}


class Errand:
    """A piece of work from when it is handed to a lane until its outcome is back."""

    __slots__ = ("done", "halted", "job", "lane", "order")
    lane: Lane
    job: Job[None]

    def __init__(self, order: Order | None, done: Done) -> None:
        self.order = order
        self.done = done
        #: Only the loop writes this. The work looks at it before each access.
        self.halted = False


class Lanes:
    def __init__(self, scheduler: Scheduler, stalled: Callable[[Lane], None]) -> None:
        """`stalled` is told when a lane's `stuck` has changed, or a stuck lane has new work."""
        self._scheduler = scheduler
        self._stalled = stalled
        self._lanes: dict[str, Lane] = {}
        self._busy: dict[Lane, None] = {}
        self._inbox: deque[Callable[[], None]] = deque()
        #: No lane can have outlasted its time-out before this.
        self.deadline = inf

    def lane(self, name: str, timeout: float) -> Lane:
        lane = self._lanes.setdefault(name, Lane(name, timeout))
        lane.timeout = timeout
        return lane

    def run(self, lane: Lane, errand: Errand, work: Job[object]) -> None:
        errand.lane, errand.job = lane, self._carry(lane, errand, work)
        lane.errands[errand] = self._busy[lane] = None
        self._scheduler.start(lane.name, errand.job)
        if lane.stuck:
            self._stalled(lane)
        else:
            self.deadline = min(self.deadline, self._scheduler.now() + lane.timeout)

    def halt(self, errand: Errand) -> None:
        errand.halted = True
        self._scheduler.nudge(errand.lane.name, errand.job)

    def post(self, action: Callable[[], None]) -> None:
        """Have the loop do something. May be called on a worker."""
        self._inbox.append(action)
        self._scheduler.ring()

    def collect(self) -> list[Callable[[], None]]:
        inbox = self._inbox
        return [inbox.popleft() for _ in range(len(inbox))]

    def watch(self, now: float) -> None:
        if now < self.deadline:
            return
        self.deadline = inf
        for lane in [lane for lane in self._busy if not lane.stuck]:
            if (due := min(lane.busy_since, now) + lane.timeout) <= now:
                lane.stuck = True
                self._stalled(lane)
            else:
                self.deadline = min(self.deadline, due)

    def _carry(self, lane: Lane, errand: Errand, work: Job[object]) -> Job[None]:
        now, value, error = self._scheduler.now, None, None
        try:
            while True:
                lane.busy_since = now()
                deadline = next(work)
                lane.busy_since = inf
                yield deadline
        except StopIteration as end:
            value = end.value
        except VregError as failure:
            error = failure
        except Exception:
            log.exception("internal error on %s", lane.name)
            error = VregError("internal error; see the daemon's log")
        lane.busy_since = inf
        self.post(lambda: self._finish(lane, errand, value, error))

    def _finish(self, lane: Lane, errand: Errand, value: object, error: VregError | None) -> None:
        if lane.stuck:
            lane.stuck = False
            self.deadline = min(self.deadline, self._scheduler.now() + lane.timeout)
            self._stalled(lane)
        del lane.errands[errand]
        if not lane.errands:
            del self._busy[lane]
        errand.done(value, error)


def once(function: Callable[[], object]) -> Job[object]:
    """Work that never waits."""
    yield from ()
    return function()

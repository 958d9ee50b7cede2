"""Runs jobs on each device's worker, returns their results to the loop, and detects hangs."""

import logging
from collections import deque
from collections.abc import Callable
from math import inf

from vregd.core.orders import Order
from vregd.errors import VregError
from vregd.runtime.scheduler import Job, Scheduler

#: Called on the event loop with a job's result, or with its error.
Done = Callable[[object, VregError | None], None]

log = logging.getLogger(__name__)


class Lane:
    """One device's worker."""

    def __init__(self, name: str, timeout: float) -> None:
        self.name = name
        self.timeout = timeout
        #: When the current access began, or inf if there is none. Only the worker writes this.
        self.busy_since = inf
        self.stuck = False
        self.pending: dict[WorkItem, None] = {}


class WorkItem:
    """Tracks a job from its submission to a lane until its result is back on the loop."""

    __slots__ = ("done", "halted", "job", "lane", "order")
    lane: Lane
    job: Job[None]

    def __init__(self, order: Order | None, done: Done) -> None:
        self.order = order
        self.done = done
        #: Asks the job to stop. Only the loop writes this, and the job checks it before each
        #: access.
        self.halted = False


class Lanes:
    def __init__(self, scheduler: Scheduler, stalled: Callable[[Lane], None]) -> None:
        """`stalled` is called when a lane's `stuck` changes, or a stuck lane gets more work."""
        self._scheduler = scheduler
        self._stalled = stalled
        self._lanes: dict[str, Lane] = {}
        self._busy: dict[Lane, None] = {}
        self._inbox: deque[Callable[[], None]] = deque()
        #: The earliest time at which any lane can time out.
        self.deadline = inf

    def lane(self, name: str, timeout: float) -> Lane:
        lane = self._lanes.setdefault(name, Lane(name, timeout))
        lane.timeout = timeout
        return lane

    def run(self, lane: Lane, item: WorkItem, work: Job[object]) -> None:
        item.lane, item.job = lane, self._run_job(lane, item, work)
        lane.pending[item] = self._busy[lane] = None
        self._scheduler.start(lane.name, item.job)
        if lane.stuck:
            self._stalled(lane)
        else:
            self.deadline = min(self.deadline, self._scheduler.now() + lane.timeout)

    def halt(self, item: WorkItem) -> None:
        item.halted = True
        self._scheduler.nudge(item.lane.name, item.job)

    def post(self, action: Callable[[], None]) -> None:
        """Queue `action` to run on the event loop. May be called on a worker."""
        self._inbox.append(action)
        self._scheduler.wake_loop()

    def collect(self) -> list[Callable[[], None]]:
        inbox = self._inbox
        return [inbox.popleft() for _ in range(len(inbox))]

    def watch(self, now: float) -> None:
        """Mark each lane as stuck whose current access has outlasted the lane's timeout."""
        if now < self.deadline:
            return
        self.deadline = inf
        for lane in [lane for lane in self._busy if not lane.stuck]:
            if (due := min(lane.busy_since, now) + lane.timeout) <= now:
                lane.stuck = True
                self._stalled(lane)
            else:
                self.deadline = min(self.deadline, due)

    def _run_job(self, lane: Lane, item: WorkItem, work: Job[object]) -> Job[None]:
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
        self.post(lambda: self._finish(lane, item, value, error))

    def _finish(self, lane: Lane, item: WorkItem, value: object, error: VregError | None) -> None:
        if lane.stuck:
            lane.stuck = False
            self.deadline = min(self.deadline, self._scheduler.now() + lane.timeout)
            self._stalled(lane)
        del lane.pending[item]
        if not lane.pending:
            del self._busy[lane]
        item.done(value, error)


def once(function: Callable[[], object]) -> Job[object]:
    """Wrap a plain function as a job that never yields."""
    yield from ()
    return function()

"""What the rails of a board share: the time, the pending work, and the output for the runtime."""

import heapq
import itertools
from collections import OrderedDict
from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

from vregd.core.orders import Order
from vregd.core.trace import Sample
from vregd.errors import VregError

if TYPE_CHECKING:
    from vregd.core.rail import Rail


class News(NamedTuple):
    """An event for the history and for clients."""

    rail: str  # empty for the whole board
    kind: str
    message: str
    details: dict[str, str | int]


class Reply(NamedTuple):
    token: Any  # as it came with the call
    value: object
    error: VregError | None


class Output:
    """The core's output. The runtime handles the fields in order, so records precede orders."""

    def __init__(self) -> None:
        self.records: dict[str, tuple[object, ...]] = {}  # by rail, or "" for the board's
        self.halts: list[Order] = []
        self.orders: list[Order] = []
        self.changed: list[str] = []  # the rails whose properties may have changed
        self.board_changed = False
        self.news: list[News] = []
        self.replies: list[Reply] = []
        self.samples: list[tuple[str, Sample]] = []  # new in each rail's trace


class Agenda:
    """The work queues and timers. Idle rails are in none of them, so they cost no time."""

    def __init__(self, now: float, boot_time: float, time_of_day: Callable[[float], str]) -> None:
        self.now = now
        self.boot_time = boot_time
        self.time_of_day = time_of_day
        self.out = Output()
        self.asleep = self.shutting_down = False
        self.exiting = False  # the daemon is about to exit
        self.woke_at = -inf
        # Dictionaries serve as sets that keep their order, so that a run can be replayed.
        #: Rails with a change that has not yet been passed to their neighbours.
        self.unpropagated: OrderedDict[Rail, None] = OrderedDict()
        #: Each fails the calls that wait for its rail.
        self.failures: list[tuple[Rail, VregError]] = []
        self.undecided: list[tuple[int, int, Rail]] = []  # a heap, in power-up order
        #: Rails on which a call may be ready to be answered, or to begin.
        self.unreviewed: OrderedDict[Rail, None] = OrderedDict()
        self.touched: OrderedDict[Rail, None] = OrderedDict()  # to be recorded and published
        self.alarms: list[tuple[float, int, Rail]] = []  # a heap
        self._count = itertools.count()

    def schedule(self, rail: "Rail") -> None:
        """Queue the rail for `decide`. The calls that wait for it are reviewed afterwards."""
        if not rail.scheduled:
            rail.scheduled = True
            heapq.heappush(self.undecided, (rail.position, next(self._count), rail))

    def wake(self, rail: "Rail", when: float) -> None:
        """Set a timer that schedules the rail no later than `when`."""
        if when < rail.alarm:
            rail.alarm = when
            heapq.heappush(self.alarms, (when, next(self._count), rail))

    def advance(self, now: float) -> None:
        self.now = now
        alarms = self.alarms
        while alarms and alarms[0][0] <= now:
            when, _, rail = heapq.heappop(alarms)
            if when == rail.alarm:
                rail.alarm = inf
                self.schedule(rail)

    @property
    def deadline(self) -> float:
        alarms = self.alarms
        while alarms and alarms[0][0] != alarms[0][2].alarm:
            heapq.heappop(alarms)
        return alarms[0][0] if alarms else inf

"""The things that a story is made of."""

import bisect
from dataclasses import dataclass, field
from math import inf

from tests.support.checker.parts import Decoder


class Timeline:
    def __init__(self, first):
        self.times, self.values = [-inf], [first]

    def set(self, when, value):
        if value != self.values[-1]:
            self.times.append(when)
            self.values.append(value)

    def at(self, when):
        return self.values[bisect.bisect_right(self.times, when) - 1]

    def before(self, when):
        return self.values[max(bisect.bisect_left(self.times, when) - 1, 0)]

    def pieces(self, begin, end):
        """Each (from, to, value) within a span."""
        first = max(bisect.bisect_left(self.times, begin) - 1, 0)
        for index in range(first, bisect.bisect_right(self.times, end)):
            until = self.times[index + 1] if index + 1 < len(self.times) else inf
            yield max(self.times[index], begin), min(until, end), self.values[index]

    def ever(self, begin, end, value=True):
        return any(piece[2] == value for piece in self.pieces(begin, end))

    def next_time(self, since, value=True):
        return next((begin for begin, _, v in self.pieces(since, inf) if v == value), inf)


class Index:
    """Finds the items that overlap a span, without a look at each. They must not change."""

    BLOCK = 16

    def __init__(self, items, end_of):
        items = sorted(((item.begin, end_of(item), item) for item in items), key=lambda e: e[0])
        blocks = [items[n : n + self.BLOCK] for n in range(0, len(items), self.BLOCK)]
        self._blocks = [(block[0][0], max(e[1] for e in block), block) for block in blocks]

    def during(self, begin, end):
        return [
            item
            for first, last, block in self._blocks
            if begin <= last and first <= end
            for low, high, item in block
            if begin <= high and low <= end
        ]


@dataclass
class Span:
    begin: float
    end: float = inf
    what: str = ""


@dataclass
class Call:
    begin: float
    client: str
    rail: str | None
    member: str
    args: list
    end: float = inf
    result: list | None = None
    error: str | None = None
    message: str = ""

    @property
    def succeeded(self):
        return self.result is not None

    @property
    def failed(self):
        return self.error not in (None, "NoDaemon")

    def __str__(self):
        outcome = f"{self.error}: {self.message}" if self.error else self.result
        return (
            f"{self.rail or ''}.{self.member}{tuple(self.args)} since {self.begin:.6f} -> {outcome}"
        )


@dataclass
class Move:
    """A voltage write that the chip took."""

    began: float  # when its transfer did, which may have hung since
    time: float
    old: int
    new: int
    from_divider: bool
    acked: bool
    commanded: int | None  # by the last such write, whatever the chip has done since
    slew: float = inf  # that the chip has said it is set to
    blind: bool = False  # from a voltage that the part cannot tell, such as a stopped PWM's


@dataclass
class Rail:
    on: Timeline = field(default_factory=lambda: Timeline(False))
    output: Timeline = field(default_factory=lambda: Timeline((False, 0, False)))
    pin_good: Timeline = field(default_factory=lambda: Timeline(True))
    flag_clear: Timeline = field(default_factory=lambda: Timeline(True))
    alarmed: Timeline = field(default_factory=lambda: Timeline(False))  # as its status last read
    switched_on: Timeline = field(default_factory=lambda: Timeline(True))
    registers: Timeline = field(default_factory=lambda: Timeline({}))
    faults: list = field(default_factory=list)
    hangs: list = field(default_factory=list)
    moves: list = field(default_factory=list)
    switchings: list = field(default_factory=list)  # when its order began, when, and on or off
    waits: list = field(default_factory=list)  # each move's time, its order's, and its size
    transfers: list = field(default_factory=list)
    found: dict | None = None  # the state in which the board last came up with its PWM
    settings: list = field(default_factory=list)  # of its PWM or its select lines
    starts: set = field(default_factory=set)  # the voltages that it has taken by itself
    activity: list = field(default_factory=list)  # the times at which it did anything but answer
    forgot: list = field(default_factory=list)
    first_seen: float = inf
    decoder: Decoder | None = None

    def last_set(self, when):
        """The voltage of its last move until then, in a list that is empty if there was none."""
        count = bisect.bisect_right(self.moves, when, key=lambda move: move.time)
        return [self.moves[count - 1].new] if count else []

    def transfers_before(self, when, count):
        end = bisect.bisect_left(self.transfers, when, key=lambda entry: entry["time"])
        return self.transfers[max(end - count, 0) : end]

    def has(self, fault, when):
        return any(s.what == fault and s.begin <= when <= s.end for s in self.faults)


@dataclass
class Clock:
    """In hertz. Until a ceiling is written, it is taken to be the frequency at the start."""

    frequency: Timeline = field(default_factory=lambda: Timeline(0))
    ceiling: Timeline = field(default_factory=lambda: Timeline(0))
    writes: list = field(default_factory=list)  # of the ceiling: when, to what, and by whom


@dataclass
class Version:
    """A configuration, and when it may have been in force."""

    begin: float
    board: dict
    end: float = inf

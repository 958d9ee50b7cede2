"""A timing diagram's time axis.

Rails change in bursts that last milliseconds and lie seconds or hours apart. So the axis cuts out
the pauses, but its tick labels still include them. All bursts share one scale, except that a burst
that would be too narrow to read is magnified.
"""

import bisect
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from vregd.cli.diagram import ink
from vregd.cli.diagram.scene import Burst
from vregd.text import duration

CUT = 44  # the width of the gap between two bursts
# A burst's minimum width is PER_CHANGE for each change, but at least NARROWEST and at most ROOMY.
NARROWEST, PER_CHANGE, ROOMY = 16, 9, 72
LINE = 13  # the height of a line of text under the axis


class Stretch(NamedTuple):
    start: int
    end: int
    left: float
    right: float

    def x(self, when: float) -> float:
        share = (when - self.start) / (self.end - self.start) if self.end > self.start else 0.5
        return self.left + share * (self.right - self.left)


class Mark(NamedTuple):
    x: float
    label: str


def span(microseconds: int) -> str:
    seconds = microseconds / 1e6
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return duration(seconds)


class Axis:
    def __init__(self, bursts: list[Burst], left: float, right: float, lead: float) -> None:
        """`lead` is the width kept free at each end, for the first and last levels' labels."""
        self.left, self.right = left, right
        self.zero = bursts[0].start if bursts else 0
        self.length = bursts[-1].end - self.zero if bursts else 0
        self.unit, self._digits = (
            ("µs", 0) if 0 < self.length < 1000 else ("ms", 3) if self.length < 10**7 else ("s", 6)
        )
        self.magnified = False
        self._stretches: list[Stretch] = []
        x, room = left + lead, right - left - 2 * lead - CUT * (len(bursts) - 1)
        for burst, width in zip(bursts, self._widths(bursts, room), strict=True):
            self._stretches.append(Stretch(burst.start, burst.end, x, x + width))
            x += width + CUT
        self.cuts = [
            Mark(after.left - CUT / 2, span(after.start - before.end))
            for before, after in itertools.pairwise(self._stretches)
        ]
        self.ticks = [tick for index in range(len(bursts)) for tick in self._ticks(index)]

    def x(self, when: int) -> float:
        index = bisect.bisect_right(self._stretches, when, key=lambda each: each.start) - 1
        return self._stretches[index].x(when) if index >= 0 else self.left

    def _widths(self, bursts: list[Burst], room: float) -> list[float]:
        lengths = [burst.end - burst.start for burst in bursts]
        if not any(lengths):
            return [room / len(bursts) for _ in bursts]
        narrowest = max(NARROWEST, ink.width(self._label(self.length, 1000)) + 8 - CUT)
        most = min(ROOMY, room / len(bursts))
        minima = [
            max(narrowest, min(PER_CHANGE * burst.changes, most) if length else 0)
            for burst, length in zip(bursts, lengths, strict=True)
        ]
        # Widening a burst to its minimum leaves less room for the others, which may then fall below
        # their own minimum. So handle the most cramped burst first.
        scale, by_need = 0.0, sorted(zip(lengths, minima, strict=True), key=lambda b: b[0] / b[1])
        remaining = sum(lengths)
        for length, minimum in by_need:
            scale = room / remaining
            if length * scale >= minimum or length == remaining:
                break
            room, remaining = room - minimum, remaining - length
            self.magnified = self.magnified or length > 0
        return [
            max(length * scale, minimum) for length, minimum in zip(lengths, minima, strict=True)
        ]

    def _label(self, elapsed: int, step: int) -> str:
        """Formats a tick's time with as many decimals as the tick spacing `step` needs."""
        decimals = max(self._digits - len(str(step)) + 1, 0)
        return f"{elapsed / 10**self._digits:.{decimals}f}" if elapsed else "0"

    def _ticks(self, index: int) -> list[Mark]:
        """Places ticks at round times, so that their labels stay between the neighbouring cuts."""
        stretch, cuts = self._stretches[index], self.cuts
        left = cuts[index - 1].x if index else self.left
        right = cuts[index].x if index < len(cuts) else self.right
        start, end = stretch.start - self.zero, stretch.end - self.zero
        if end > start:
            scale = (stretch.right - stretch.left) / (end - start)
            # Ticks may extend a little way into the pause, but never near its middle.
            beyond = min(int(CUT / 3 / scale), 5000)
            pitch = min((stretch.right - stretch.left) / 4, 48)
            for step in (digit * 10**power for power in range(18) for digit in (1, 2, 5)):
                if step * scale >= max(ink.width(self._label(end + step, step)) + 7, pitch):
                    break
            first = -(-max(start - beyond, 0) // step) * step
            ticks = [
                Mark(stretch.x(self.zero + elapsed), self._label(elapsed, step))
                for elapsed in range(first, end + beyond + 1, step)
            ]
            if ticks := [
                tick
                for tick in ticks
                if min(tick.x - left, right - tick.x) >= ink.width(tick.label) / 2 + 3
            ]:
                return ticks
        return [Mark((stretch.left + stretch.right) / 2, self._label((start + end) // 2, 1000))]

    def grid(self, top: float, bottom: float) -> Iterator[str]:
        for tick in self.ticks:
            yield ink.line("grid", f"M{tick.x:.1f} {top}V{bottom}", ink.GRID)
        for cut in self.cuts:
            yield ink.rectangle("cut", ink.Box(cut.x - 3, top, cut.x + 3, bottom), ink.BAND)

    @property
    def height(self) -> float:
        return 4 + LINE * (1 + bool(self.cuts) + self.magnified)

    def draw(self, y: float) -> Iterator[str]:
        marks = "".join(f"M{tick.x:.1f} {y}v4" for tick in self.ticks)
        yield ink.line("axis", f"M{self.left:.1f} {y}H{self.right}{marks}", ink.INK)
        yield from (ink.break_mark("axis-break", cut.x, y, ink.INK, 5) for cut in self.cuts)
        # A burst may have room for only one tick, which does not show its scale. So print each
        # burst's length too.
        lengths = [
            Mark((each.left + each.right) / 2, span(each.end - each.start))
            for each in self._stretches
            if self.magnified and each.end > each.start
        ]
        for role, heading, colour, row in (
            ("tick", f"t ({self.unit})", ink.INK, self.ticks),
            ("pause", "pause", ink.FAINT, self.cuts),
            ("burst", "burst", ink.FAINT, lengths),
        ):
            y += LINE
            if row:
                yield ink.text("heading", self.left - 6, y + 3, heading, colour, anchor="end")
            for x, label in row:
                yield ink.text(role, x, y + 3, label, colour, anchor="middle")

"""A timing diagram, in the manner of a datasheet's power-up figure.

Rails change in bursts of milliseconds that lie seconds or hours apart. So the time axis is broken:
all bursts share one scale, and each pause between them is cut out and labelled with its length.
"""

import bisect
import itertools
from collections.abc import Iterator
from html import escape
from typing import NamedTuple

from vregd.cli.waves import UNKNOWN, Wave
from vregd.text import duration, hertz, printable

WIDTH, LEFT, RIGHT, TOP = 960, 190, 20, 34
BREAK, MARGIN = 18, 26  # the width of a cut, and of the calm on each side of a burst
PAUSE_US = 20_000  # a longer calm is cut out
MOST_BURSTS = 7
HEIGHTS = {"voltage": 30, "ceiling": 30}  # the others are 11
LABELS = {
    "enable": "EN",
    "voltage": "VOUT set",
    "ceiling": "{} max",
    "power_good": "PGOOD",
    "fault_flag": "FLAG",
    "fault": "FAULT",
}
COLOURS = {
    "enable": "#444",
    "voltage": "#0b5cad",
    "ceiling": "#7b3fb3",
    "power_good": "#1a7f37",
    "fault_flag": "#b35900",
    "fault": "#c62828",
}


class Burst(NamedTuple):
    start: int
    end: int
    x: float


class Axis:
    def __init__(self, times: list[int]) -> None:
        spans: list[list[int]] = []
        for when in times:
            if spans and when - spans[-1][1] <= PAUSE_US:
                spans[-1][1] = when
            else:
                spans.append([when, when])
        self.omitted = max(len(spans) - MOST_BURSTS, 0)
        spans = spans[self.omitted :]
        room = WIDTH - LEFT - RIGHT - len(spans) * (2 * MARGIN + BREAK) + BREAK
        self.scale = room / (sum(end - start for start, end in spans) or 1)
        self.bursts: list[Burst] = []
        x: float = LEFT + MARGIN
        for start, end in spans:
            self.bursts.append(Burst(start, end, x))
            x += (end - start) * self.scale + 2 * MARGIN + BREAK

    def x(self, when: int) -> float:
        index = bisect.bisect_right(self.bursts, when, key=lambda burst: burst.start) - 1
        if index < 0:
            return LEFT
        burst = self.bursts[index]
        return burst.x + (min(when, burst.end) - burst.start) * self.scale

    def ticks(self, burst: Burst) -> range:
        steps = (digit * 10**power for power in range(12) for digit in (1, 2, 5))
        step = next((step for step in steps if step * self.scale >= 48), 1)
        return range(0, burst.end - burst.start + 1, step)


def _text(x: float, y: float, words: str, more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {more}>{escape(printable(words))}</text>'


def _known(wave: Wave) -> Wave:
    """There is no history before the daemon's first look, so what that found extends back."""
    points = list(itertools.dropwhile(lambda point: point[1] == UNKNOWN, wave.points))
    return wave._replace(points=[(0, points[0][1]), *points[1:]] if points else [(0, UNKNOWN)])


def _draw(wave: Wave, axis: Axis, top: float, height: float) -> Iterator[str]:
    edges = [*(axis.x(when) for when, _ in wave.points), WIDTH - RIGHT]
    runs = [
        (a, b, v)
        for (a, b), (_, v) in zip(itertools.pairwise(edges), wave.points, strict=True)
        if b > LEFT
    ]
    levels = [value for _, _, value in runs if value > 0]
    low, high = min(levels, default=0), max(levels, default=0)

    def y(value: int) -> float:
        """A ramp is small beside its voltage, so the range that was used is magnified."""
        if value <= 0:
            return top + height
        return top + (0.6 * height * (high - value) / (high - low) if high > low else 0)

    path, pen_down, colour = "", False, COLOURS[wave.kind]
    for left, right, value in runs:
        if value == UNKNOWN:
            yield f'<path d="M{left:.1f} {top}H{right:.1f}v{height}H{left:.1f}z" fill="#ddd"/>'
        else:
            path += f"V{y(value):.1f}" if pen_down else f"M{left:.1f} {y(value):.1f}"
            path += f"H{right:.1f}"
            label = hertz(value) if wave.kind == "ceiling" else f"{value / 1e6:.2f} V"
            if wave.is_analogue and value and right - left >= 8 + 6 * len(label):
                yield _text(left + 3, y(value) + 11, label, f'font-size="10" fill="{colour}"')
        pen_down = value != UNKNOWN
    if path:
        yield f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="1.5"/>'


def _frame(axis: Axis, bottom: float) -> Iterator[str]:
    small = 'font-size="10" fill="#555" text-anchor="middle"'
    for burst in axis.bursts:
        for tick in axis.ticks(burst):
            x = axis.x(burst.start + tick)
            yield f'<path d="M{x:.1f} {TOP - 6}V{bottom}" stroke="#e3e3e3"/>'
            yield _text(x, bottom + 14, duration(tick / 1e6) if tick else "0", small)
    for before, after in itertools.pairwise(axis.bursts):
        x = after.x - MARGIN - BREAK / 2
        cut = f"M{x - 3:.1f} {TOP - 6}V{bottom}m6 0V{TOP - 6}"
        yield f'<path d="{cut}" stroke="#999" stroke-dasharray="3 3"/>'
        yield _text(x, TOP - 12, f"+{duration((after.start - before.end) / 1e6)}", small)
    if axis.omitted:
        yield _text(8, bottom + 14, "earlier activity is left out", 'font-size="10" fill="#555"')


def render(waves: list[Wave]) -> str:
    waves = [_known(wave) for wave in waves]
    waves = [w for w in waves if w.signal != "fault" or any(value > 0 for _, value in w.points)]
    axis = Axis(sorted({when for wave in waves for when, _ in wave.points[1:]}))
    parts, y = [], float(TOP)
    for rail, of_rail in itertools.groupby(waves, key=lambda wave: wave.rail):
        parts.append(f'<path d="M8 {y - 6}H{WIDTH - RIGHT}" stroke="#bbb"/>')
        name = rail if len(rail) <= 16 else f"{rail[:7]}…{rail[-8:]}"
        parts.append(_text(8, y + 10, name, 'font-weight="bold"'))
        for wave in of_rail:
            height = HEIGHTS.get(wave.kind, 11)
            style = f'font-size="10" text-anchor="end" fill="{COLOURS[wave.kind]}"'
            label = LABELS[wave.kind].format(wave.signal.partition(":")[2][:10])
            parts.append(_text(LEFT - 6, y + height / 2 + 4, label, style))
            parts += _draw(wave, axis, y, height)
            y += height + 7
        y += 6
    size = f'width="{WIDTH}" height="{y + 18:.0f}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {WIDTH} {y + 18:.0f}" '
            'font-family="sans-serif" font-size="12">',
            "<title>Timing diagram of the rails</title>",
            f'<rect {size} fill="#fff"/>',
            *_frame(axis, y - 6),
            *parts,
            "</svg>\n",
        ]
    )

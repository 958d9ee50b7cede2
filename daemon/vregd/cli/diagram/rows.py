"""One signal's row of a timing diagram."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from vregd.cli.diagram import ink, labels
from vregd.cli.diagram.axis import Axis
from vregd.cli.diagram.ink import Box
from vregd.cli.diagram.labels import Run
from vregd.cli.waves import UNKNOWN, Wave

NAME_SIZE, LEVEL_SIZE = 11, 9
LOGIC_SWING, OFF_SWING, RAMP_SWING = 12, 18, 40
HEADROOM = labels.HEIGHT + labels.CLEARANCE + 2
LONGEST_SCALE = 10  # the most labels on a scale
THINNEST = 3  # an unknown stretch is drawn at least this wide


class Kind(NamedTuple):
    name: str
    colour: str
    meaning: str
    # A logic signal's labels for 0 and 1, regardless of the pin's polarity.
    levels: tuple[str, ...] = ()


KINDS = {
    "enable": Kind("EN", "#424a53", "enable", ("off", "on")),
    "voltage": Kind("VOUT set", "#0b5cad", "as commanded"),
    "ceiling": Kind("max", "#7b3fb3", "clock ceiling"),
    "power_good": Kind("PGOOD", "#1a7f37", "power-good", ("bad", "good")),
    "fault_flag": Kind("FLAG", "#b35900", "the fault pin", ("clear", "set")),
    "fault": Kind("FAULT", "#c62828", "failed or latched", ("no", "yes")),
}


class Row(NamedTuple):
    elements: list[str]
    bottom: float


def name(wave: Wave) -> str:
    clock = ink.shortened(wave.signal.partition(":")[2], 90, NAME_SIZE)
    return f"{clock} {KINDS[wave.kind].name}".lstrip()


def draw(wave: Wave, axis: Axis, left: float, top: float) -> Row:
    edges = itertools.pairwise([*(axis.x(when) for when, _ in wave.points), axis.right])
    runs = [
        Run(*ends, value, rests)
        for ends, (_, value), rests in zip(edges, wave.points, labels.rests(wave), strict=True)
    ]
    kind = KINDS[wave.kind]
    elements, bottom = (_analogue if wave.is_analogue else _logic)(wave, runs, axis, top)
    title = ink.text("signal", left, (top + bottom) / 2 + 4, name(wave), kind.colour, NAME_SIZE)
    return Row([title, *elements], bottom)


def _logic(wave: Wave, runs: list[Run], axis: Axis, top: float) -> Row:
    kind, high = KINDS[wave.kind], top + 7
    heights = {0: high + LOGIC_SWING, 1: high}
    elements = list(_wave(runs, heights, _shades(runs, high, heights[0]), axis, kind.colour))
    for words, y in zip(kind.levels, heights.values(), strict=True):
        elements.append(
            ink.text("logic", axis.left - 6, y + 3, words, ink.FAINT, LEVEL_SIZE, "end")
        )
    return Row(elements, heights[0] + 7)


def _analogue(wave: Wave, runs: list[Run], axis: Axis, top: float) -> Row:
    """Draws a voltage or a ceiling.

    If labels do not fit on the wave, the row gets taller. Any that still do not fit go on a scale
    at the left.
    """
    colour, words, cuts = KINDS[wave.kind].colour, labels.names(wave), [c.x for c in axis.cuts]
    for swing in (RAMP_SWING, 1.5 * RAMP_SWING, labels.PITCH * LONGEST_SCALE):
        heights, bottom = _heights(runs, top, swing)
        shades = _shades(runs, top + HEADROOM - 6 * (len(heights) < 2), bottom - 5)
        taken = [*shades, *_strokes(runs, heights)]
        room = Box(axis.left, top, axis.right, bottom)
        placed, missed = labels.place(runs, heights, words, room, taken, cuts)
        if not missed or (swing > RAMP_SWING and labels.PITCH * len(missed) <= swing / 2):
            break
    elements = [
        *_scale(_longest_held(runs, missed), heights, words, room, colour),
        *(ink.rectangle("backing", label.box, "#fff") for label in placed),
        *_wave(runs, heights, shades, axis, colour),
    ]
    for box, each in placed:
        middle = (box.left + box.right) / 2
        elements.append(ink.text("level", middle, box.bottom - 1, each, colour, anchor="middle"))
    return Row(elements, bottom)


def _heights(runs: list[Run], top: float, swing: float) -> tuple[dict[int, float], float]:
    """Returns the y of each level, and the row's bottom.

    A ramp is small compared with the voltage, so the row is scaled to the range that was used.
    """
    levels = {run.value for run in runs if run.value > 0}
    low, high, y = min(levels, default=0), max(levels, default=0), top + HEADROOM
    heights = {level: y + swing * (high - level) / (high - low or 1) for level in levels}
    y += swing if high > low else 0
    if any(run.value == 0 for run in runs):
        heights[0] = y + (OFF_SWING if levels else 0)
        return heights, heights[0] + 5
    return heights, y + (HEADROOM if high > low else 9)


def _shades(runs: list[Run], top: float, bottom: float) -> list[Box]:
    return [
        Box(min(run.left, run.right - THINNEST), top, run.right, bottom)
        for run in runs
        if run.value == UNKNOWN
    ]


def _strokes(runs: list[Run], heights: dict[int, float]) -> Iterator[Box]:
    """Yields the boxes that the wave's line covers, with a margin, so that labels avoid them."""
    for before, run in itertools.pairwise([runs[0], *runs]):
        if run.value != UNKNOWN:
            y = heights[run.value]
            upper, lower = sorted((y, heights.get(before.value, y)))
            yield Box(run.left - 2, upper - 2, run.left + 2, lower + 2)
            yield Box(run.left, y - 2, run.right, y + 2)


def _wave(
    runs: list[Run], heights: dict[int, float], shades: list[Box], axis: Axis, colour: str
) -> Iterator[str]:
    yield from (ink.unknown("unknown", box) for box in shades)
    path, marks, pen_down = [], [], False
    for left, right, value, _ in runs:
        if value != UNKNOWN:
            y = heights[value]
            path.append(f"V{y:.1f}H{right:.1f}" if pen_down else f"M{left:.1f} {y:.1f}H{right:.1f}")
            marks += [
                ink.break_mark("break", x, y, colour) for x, _ in axis.cuts if left < x < right
            ]
        pen_down = value != UNKNOWN
    if path:
        yield ink.line("wave", "".join(path), colour, 1.5 if len(runs) < 150 else 0.8)
    yield from marks


def _longest_held(runs: list[Run], levels: set[int]) -> list[int]:
    """Picks the levels for a scale: both extremes, then the longest held. Sorted highest first."""
    held: defaultdict[int, float] = defaultdict(float)
    for run in runs:
        held[run.value] += run.right - run.left
    extremes = (min(levels, default=0), max(levels, default=0))
    ranked = sorted(levels, key=lambda level: (level in extremes, held[level]), reverse=True)
    return sorted(ranked[:LONGEST_SCALE], reverse=True)


def _scale(
    levels: list[int], heights: dict[int, float], words: dict[int, str], room: Box, colour: str
) -> Iterator[str]:
    places = labels.spread([heights[level] for level in levels], room.bottom - 6)
    for level, y in zip(levels, places, strict=True):
        guide = f"M{room.left - 8:.1f} {y:.1f}L{room.left:.1f} {heights[level]:.1f}H{room.right}"
        yield ink.line("guide", guide, ink.RULE, 0.5)
        yield ink.text("scale", room.left - 10, y + 3, words[level], colour, LEVEL_SIZE, "end")

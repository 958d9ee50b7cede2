"""Formats and places the labels of the levels of a voltage or a clock ceiling."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from vregd.cli.diagram import ink
from vregd.cli.diagram.ink import Box
from vregd.cli.waves import UNKNOWN, Wave
from vregd.text import hertz, volts

HEIGHT = 9  # the height of a label
CLEARANCE = 4  # the gap between a label and its level, which leaves room for a break mark
PITCH = 11  # the spacing of the labels on a scale
FAR = 200  # if the last level is wider than this, its label is repeated at its end
# With more steady levels than this, no label may overhang its level, because a reader could take it
# for a neighbour's label.
CROWDED = 24


class Run(NamedTuple):
    """A stretch at one level."""

    left: float
    right: float
    value: int
    rests: bool  # the level is steady, not an intermediate step of a ramp


class Label(NamedTuple):
    box: Box
    words: str


def names(wave: Wave) -> dict[int, str]:
    """Returns the label of each level.

    A level on a grid such as 12.5 mV is shown exactly. Other levels are rounded, unless two of them
    would then get the same label.
    """
    exact, grid, rounding = (hertz, 10**5, -5) if wave.kind == "ceiling" else (volts, 50, -3)
    levels = {value for _, value in wave.points if value > 0}
    shown = {v: v if v % grid == 0 else round(v, rounding) or v for v in levels}
    for digits in range(rounding + 1, 1):
        uses = Counter(shown.values())
        shown |= {v: round(v, digits) for v in levels if uses[shown[v]] > 1 and shown[v] != v}
    return {0: "off"} | {level: exact(value) for level, value in shown.items()}


def rests(wave: Wave) -> list[bool]:
    """Says for each point whether it is a steady level, as opposed to a step of a ramp.

    A step's voltage lies between those of its neighbours, and it lasts about as long as one of
    them.
    """
    points = wave.points
    resting = [True] * len(points)
    for index in range(1, len(points) - 1 if wave.kind == "voltage" else 0):
        (before, u), (start, v), (end, w) = points[index - 1 : index + 2]
        if 0 < u < v < w or u > v > w > 0:
            following = points[index + 2][0] - end if index + 2 < len(points) else start - before
            resting[index] = end - start > max(4 * min(start - before, following), 5000)
    return resting


def place(
    runs: list[Run],
    heights: dict[int, float],
    words: dict[int, str],
    room: Box,
    taken: list[Box],
    cuts: list[float],
) -> tuple[list[Label], set[int]]:
    """Returns the labels that fit on the wave, and the steady levels whose labels do not fit."""
    labels: list[Label] = []
    missed: set[int] = set()
    known = [run for run in runs if run.value != UNKNOWN]
    may_overhang = sum(run.rests for run in known) <= CROWDED
    if (last := runs[-1]).value != UNKNOWN and last.right - last.left > FAR:
        known.append(last._replace(left=last.right - ink.width(words[last.value]) - 5, rests=False))
    # Label the narrowest steady levels first, because they have the fewest possible positions.
    for run in sorted(known, key=lambda run: (not run.rests, run.right - run.left)):
        width = ink.width(words[run.value])
        reach = Box(run.left - width, room.top, run.right + width, room.bottom)
        places = list(_places(run, heights[run.value], width, run.rests and may_overhang))
        places.sort(key=lambda box: any(box.left - 3 < x < box.right + 3 for x in cuts))
        near = [box for box in taken if box.meets(reach)] if places else []
        for box in places:
            if room.holds(box) and not any(box.meets(other) for other in near):
                labels.append(Label(box, words[run.value]))
                taken = [*taken, Box(box.left - 5, box.top - 1, box.right + 5, box.bottom + 1)]
                break
        else:
            if run.rests and run.value:
                missed.add(run.value)
    return labels, missed


def _places(run: Run, y: float, width: float, may_overhang: bool) -> Iterator[Box]:
    """Yields a label's possible positions, best first: above the level, and near its start."""
    lefts = [run.left + offset for offset in range(3, int(run.right - run.left - width), 3)]
    if may_overhang and run.value and len(lefts) < 4:
        middle = (run.left + run.right - width) / 2
        slack = int(width + run.right - run.left) // 2 - 1
        lefts += [middle + offset for offset in sorted(range(-slack, slack + 1), key=abs)]
    for left in lefts:
        yield Box(left, y - CLEARANCE - HEIGHT, left + width, y - CLEARANCE)
        yield Box(left, y + CLEARANCE, left + width, y + CLEARANCE + HEIGHT)


def spread(wanted: list[float], bottom: float) -> list[float]:
    """Returns increasing, non-overlapping label positions, each close to its wanted position."""
    places: list[float] = []
    for y in wanted:
        places.append(max(y, places[-1] + PITCH) if places else y)
    return [min(y, bottom - PITCH * (len(places) - 1 - n)) for n, y in enumerate(places)]

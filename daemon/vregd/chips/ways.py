"""Finds a path between two voltages, on a part that allows only some transitions.

The ramp planner and the configuration loader both use these pure functions, so they agree.
"""

import heapq
from collections.abc import Iterable, Iterator

#: Pairs of an old and a new voltage.
Moves = Iterable[tuple[int, int]]
Window = tuple[int, int]


def outside(voltage: int, window: Window) -> int:
    """How far `voltage` lies outside the window, or 0 if it is inside."""
    return max(window[0] - voltage, voltage - window[1], 0)


def find(start: int, goal: int, moves: Moves, within: Window) -> list[int] | None:
    """The voltage after each write, or None.

    Prefers the path that dips least, then the shortest.
    """
    found = _search(start, min(start, goal), moves, within)
    return next((way[1:] for way in found if way[-1] == goal), None)


def reach(start: int, moves: Moves, within: Window) -> set[int]:
    """Every goal to which `find` has a path."""
    return {way[-1] for way in _search(start, start, moves, within)}


def _search(start: int, floor: int, moves: Moves, within: Window) -> Iterator[list[int]]:
    """Yield the best path to each reachable voltage.

    No step leaves the window. A step from outside it never moves further away, or overshoots it.
    """
    onward: dict[int, list[int]] = {}
    for old, new in moves:
        if min(old, within[0]) <= new <= max(old, within[1]):
            onward.setdefault(old, []).append(new)
    ways = [(-floor, 0, [start])]
    reached = set()
    while ways:
        dip, length, way = heapq.heappop(ways)
        if (here := way[-1]) not in reached:
            reached.add(here)
            yield way
            for there in onward.get(here, ()):
                if there not in reached:
                    heapq.heappush(ways, (max(dip, -there), length + 1, [*way, there]))

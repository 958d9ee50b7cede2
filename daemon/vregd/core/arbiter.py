"""Pure functions that compute target voltages from requests, holds, couplings and dropouts.

Limits and holds have the highest priority, then couplings, then requests.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from vregd.chips.part import Grid
from vregd.config.model import RailConfig
from vregd.core.ramp import Level
from vregd.core.wanted import Hold
from vregd.errors import Conflict, Holder
from vregd.text import quoted, volts

#: The lowest and the highest voltage that a rail may be at.
Span = tuple[int, int]


class Link(NamedTuple):
    """`rail` may lie at most `spread` below `other`. A negative `spread` keeps it above `other`."""

    rail: str
    other: str
    spread: int


def links(configs: Mapping[str, RailConfig]) -> list[Link]:
    """Return the links for all of a board's couplings and dropouts."""
    found = []
    for name, config in configs.items():
        if coupled := config.coupled:
            if coupled.min_offset is not None:
                found.append(Link(name, coupled.rail, -coupled.min_offset))
            if coupled.max_offset is not None:
                found.append(Link(coupled.rail, name, coupled.max_offset))
        if config.dropout and config.supply and configs[config.supply].part.control:
            found.append(Link(config.supply, name, -config.dropout))
    return found


class Demand(NamedTuple):
    """Everything that constrains one rail's voltage, apart from other rails."""

    grid: Grid
    low: int  # the configured limits
    high: int
    request: Level
    holds: tuple[Hold, ...] = ()

    def window(self) -> Span:
        low, high = self.low, self.high
        for hold in self.holds:
            if hold.floor > low:
                low = hold.floor
            if 0 < hold.ceiling < high:
                high = hold.ceiling
        return low, high

    def target(self) -> Level:
        """The standing request, brought inside the window."""
        low, high = self.window()
        if self.request.voltage < low:
            return Level(self.grid.up(low))
        return Level(self.grid.down(high)) if self.request.voltage > high else self.request


def bounds(floor: int, ceiling: int) -> str:
    if floor and ceiling:
        return f"between {volts(floor)} and {volts(ceiling)}"
    if floor or ceiling:
        return f"at {volts(floor or ceiling)} or {'more' if floor else 'less'}"
    return "on"


def describe(hold: Hold) -> str:
    where = bounds(hold.floor, hold.ceiling)
    return f"held {where} by uid {hold.uid}, pid {hold.pid} for {quoted(hold.reason, 256)}"


def holder(name: str, hold: Hold) -> Holder:
    return Holder(name, hold.id, hold.floor, hold.ceiling, hold.reason, hold.uid, hold.pid)


def obstacle(holds: Sequence[Hold], low: int, high: int) -> Hold | None:
    """Return a hold that excludes every voltage from `low` to `high`, if there is one."""
    for hold in holds:
        if hold.floor > high or 0 < hold.ceiling < low:
            return hold
    return None


def attainable(demands: Mapping[str, Demand], links: Sequence[Link]) -> dict[str, Demand]:
    """Return the demands, with each request lowered to what the coupled rails' ceilings allow."""
    highs = {name: demand.window()[1] for name, demand in demands.items()}
    lowered = True
    while lowered:
        lowered = False
        for name, other, spread in links:
            if name in highs and other in highs:
                demand = demands[other]
                room = max(demand.grid.down(highs[name] + spread), demand.window()[0])
                if room < highs[other]:
                    highs[other], lowered = room, True
    return {
        name: demand._replace(request=Level(demand.grid.down(highs[name])))
        if demand.target().voltage > highs[name]
        else demand
        for name, demand in demands.items()
    }


def targets(
    demands: Mapping[str, Demand], links: Sequence[Link]
) -> tuple[dict[str, Level], Conflict | None]:
    """Return the lowest levels that meet every demand. A coupling only ever raises a rail.

    If a rail's ceiling keeps it from rising far enough, the rail stays at that ceiling, and a
    Conflict is returned with the levels.
    """
    levels = {name: demand.target() for name, demand in demands.items()}
    conflict, raised = None, True
    while raised:
        raised = False
        for name, other, spread in links:
            if name not in levels or other not in levels:
                continue
            demand, least = demands[name], levels[other].voltage - spread
            if levels[name].voltage >= least:
                continue
            needed, most = demand.grid.up(least), demand.grid.down(demand.window()[1])
            if needed > most and not conflict:
                hold = obstacle(demand.holds, needed, needed)
                limit = describe(hold) if hold else f"limited to {volts(demand.high)}"
                conflict = Conflict(
                    f"{other} at {volts(levels[other].voltage)} needs the coupled rail {name} at "
                    f"{volts(needed)}, but that is {limit}",
                    holder(name, hold) if hold else None,
                )
            if min(needed, most) > levels[name].voltage:
                levels[name], raised = Level(min(needed, most)), True
    return levels, conflict


@functools.lru_cache(maxsize=128)  # each coupled rail asks at each of its events
def solve(demands: tuple[tuple[str, Demand], ...], links: tuple[Link, ...]) -> Mapping[str, Level]:
    """Return each rail's target, after lowering its request to what the other rails allow."""
    return targets(attainable(dict(demands), links), links)[0]


def room(name: str, spans: Mapping[str, Span], links: Sequence[Link]) -> Span:
    """Return the range that keeps a rail's links, wherever the others are in their spans."""
    lows = [spans[k.other][1] - k.spread for k in links if k.rail == name and k.other in spans]
    highs = [spans[k.rail][0] + k.spread for k in links if k.other == name and k.rail in spans]
    return max(lows, default=0), min(highs, default=2**32)


def stride(here: Level, goal: Level, grid: Grid, within: Span) -> Level:
    """Return the level closest to `goal` that breaks no link further than it already is."""
    low, high = within
    if goal.voltage > max(high, here.voltage):
        return Level(grid.down(high)) if grid.down(high) > here.voltage else here
    if goal.voltage < min(low, here.voltage):
        return Level(grid.up(low)) if grid.up(low) < here.voltage else here
    return goal


def route(
    start: Mapping[str, Level],
    goals: Mapping[str, Level],
    grids: Mapping[str, Grid],
    links: Sequence[Link],
) -> Iterator[tuple[str, Level]]:
    """Yield the moves, one rail at a time, that bring the rails closest to their goals."""
    at, moved = dict(start), True
    while moved:
        moved = False
        for name, goal in goals.items():
            spans = {other: (level.voltage, level.voltage) for other, level in at.items()}
            level = stride(at[name], goal, grids[name], room(name, spans, links))
            if level != at[name]:
                at[name], moved = level, True
                yield name, level

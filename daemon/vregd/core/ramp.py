"""Pure functions that plan a ramp: the writes that take a rail from one voltage to another."""

import functools
from math import ceil
from typing import NamedTuple

from vregd.chips import ways
from vregd.chips.part import Control
from vregd.config.model import Directed, RailConfig
from vregd.errors import Conflict
from vregd.text import volts


class Level(NamedTuple):
    """Where a chip regulates: at a code of its own, or wherever its resistor divider says."""

    voltage: int
    internal: bool = True

    @property
    def setpoint(self) -> int | None:
        return self.voltage if self.internal else None


class Step(NamedTuple):
    level: Level
    wait_us: int  # before the next write, and before any reply


class Pace(NamedTuple):
    """How fast a rail may move."""

    max_step: int
    slew_rate: Directed  # µV/s
    settling_time: Directed

    @classmethod
    def of(cls, config: RailConfig, chip_rate: int | None = None) -> "Pace":
        """Return the configured pace, slowed to the chip's own slew rate if that is lower."""
        rates = Directed._make(min(rate, chip_rate or rate) for rate in config.slew_rate)
        return cls(config.max_step, rates, config.settling_time)

    def slewing_us(self, change: int) -> int:
        return -(-abs(change) * 1_000_000 // int(self.slew_rate.of(change)))

    def settling_us(self, change: int) -> int:
        """Return the settling time that follows the slewing, if this change ends a move."""
        return ceil(round(self.settling_time.of(change) * 1e6, 3)) if change else 0

    def move_us(self, change: int) -> int:
        return self.slewing_us(change) + self.settling_us(change)

    def longest_step_us(self) -> int:
        """Return the longest wait that one step can need, in either direction."""
        return max(self.move_us(self.max_step), self.move_us(-self.max_step))


def next_voltage(voltage: int, goal: int, control: Control, max_step: int) -> int:
    """Return the furthest step toward `goal` whose power-good window contains the old voltage."""
    if not control.good_window:
        reach = control.grid.up(voltage - max_step), control.grid.down(voltage + max_step)
        return min(max(goal, reach[0]), reach[1])
    low, high = control.good_window
    if goal > voltage:
        most = min(voltage + max_step, voltage * 100 // low)
        if not control.readable:  # a write with an unknown outcome may have to be taken back
            most = min(most, voltage * high // 100)
        return min(goal, control.grid.down(most))
    return max(goal, control.grid.up(max(voltage - max_step, -(-voltage * 100 // high))))


def is_one_step(old: int, new: int, control: Control, max_step: int) -> bool:
    window = control.good_window
    is_good = not window or window[0] * new <= 100 * old <= window[1] * new
    is_possible = not control.moves or (old, new) in control.moves
    return abs(new - old) <= max_step and is_good and is_possible


def _way(
    start: int, goal: int, control: Control, max_step: int, within: tuple[int, int]
) -> list[int]:
    """Find a path for a part that allows only some transitions, such as one with select lines."""
    moves = (move for move in control.moves if is_one_step(*move, control, max_step))
    if (way := ways.find(start, goal, moves, within)) is not None:
        return way
    raise Conflict(
        f"its select lines cannot get from {volts(start)} to {volts(goal)} without leaving "
        f"{volts(within[0])} to {volts(within[1])}"
    )


@functools.lru_cache(maxsize=128)  # a governor makes the same few moves again and again
def plan(
    start: Level, goal: Level, control: Control, pace: Pace, within: tuple[int, int] = (0, 2**32)
) -> tuple[Step, ...]:
    """Return the steps from `start` to `goal`.

    A change of mode passes through the code that is closest to the divider's voltage. Raises
    Conflict if the part's `moves` offer no path that stays inside `within`.
    """
    if start == goal:
        return ()
    voltage = start.voltage if start.internal else control.grid.nearest(start.voltage)
    last = control.grid.nearest(goal.voltage)
    levels = [] if start.internal else [Level(voltage)]
    if control.moves:
        levels += map(Level, _way(voltage, last, control, pace.max_step, within))
        voltage = last
    while voltage != last:
        voltage = next_voltage(voltage, last, control, pace.max_step)
        levels.append(Level(voltage))
    if not goal.internal:
        levels.append(goal)
    *steps, (end, wait_us) = (
        Step(new, pace.slewing_us(new.voltage - old.voltage))
        for old, new in zip([start, *levels], levels, strict=False)
    )
    settling_us = pace.settling_us(goal.voltage - start.voltage)
    if control.moves and steps:  # its last write may go the other way
        settling_us = max(settling_us, pace.settling_us(end.voltage - steps[-1].level.voltage))
    return (*steps, Step(end, wait_us + settling_us))

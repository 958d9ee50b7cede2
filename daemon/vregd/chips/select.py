"""Any regulator whose voltage is chosen by the levels of one or more GPIO lines.

Lines change one after another, so the output passes through every pattern in between. Each write
therefore flips only one line, and the caller plans the sequence of states with chips/ways.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

from vregd.chips import fixed
from vregd.chips.part import Control, Grid, Options, Readout
from vregd.errors import IO, Unavailable
from vregd.hardware import EnableLine
from vregd.text import volts

#: The loader adds the `control`, which depends on the board's states.
PART = fixed.PART._replace(name="gpio-select")


@dataclass(frozen=True)
class Table:
    """Bit i of a pattern is the logical level of line i."""

    states: tuple[tuple[int, int], ...]  # voltages, rising, each with its pattern
    active_low: tuple[bool, ...]  # for each line

    def __call__(self, lines: Sequence[EnableLine]) -> "SelectDriver":
        return SelectDriver(self, lines)

    @cached_property
    def moves(self) -> frozenset[tuple[int, int]]:
        """The pairs of voltages whose patterns differ in one line."""
        pairs = permutations(self.states, 2)
        return frozenset((old, new) for (old, a), (new, b) in pairs if (a ^ b).bit_count() == 1)

    def spell(self, pattern: int) -> str:
        """Format a pattern as the configuration would write it, such as 0b01."""
        return f"0b{pattern:0{len(self.active_low)}b}"

    def control(self) -> Control:
        moves = self.moves if len(self.active_low) > 1 else frozenset()
        grid = Grid.of(voltage for voltage, _ in self.states)
        return Control(self, grid, moves=moves, abandoned=grid.lowest)  # released lines may float


class SelectDriver:
    def __init__(self, table: Table, lines: Sequence[EnableLine]) -> None:
        self._table = table
        self._lines = lines
        self._patterns = dict(table.states)
        self._voltages = {pattern: voltage for voltage, pattern in table.states}

    def read(self) -> Readout:
        return Readout(self._voltages[self._pattern()])

    def holds(self, setpoint: int | None) -> bool:
        return self.read().setpoint == setpoint

    def set_voltage(self, setpoint: int | None) -> None:
        if setpoint is None or setpoint not in self._patterns:
            raise ValueError(f"the select lines have no state for {setpoint} µV")
        old, new = self._pattern(), self._patterns[setpoint]
        if (old ^ new).bit_count() > 1:
            raise IO(
                f"the select lines are at {volts(self._voltages[old])}, more than one line "
                f"from {volts(setpoint)}; look for something else that drives them"
            )
        if old != new:
            index = (old ^ new).bit_length() - 1
            self._lines[index].drive(bool(new >> index & 1) != self._table.active_low[index])

    def configure(self, options: Options) -> None:
        self._pattern()

    def set_enable_bit(self, on: bool) -> None:
        pass

    def _pattern(self) -> int:
        lines = zip(self._lines, self._table.active_low, strict=True)
        pattern = sum((line.read() != low) << index for index, (line, low) in enumerate(lines))
        if pattern not in self._voltages:
            raise Unavailable(
                f"the select lines are at {self._table.spell(pattern)}, which is no state; "
                "add it to states, or check the order and the polarity of select_gpios"
            )
        return pattern

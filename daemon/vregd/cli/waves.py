"""A signal over time, as input to the SVG and VCD renderers."""

from typing import NamedTuple

UNKNOWN = -1


class Wave(NamedTuple):
    rail: str
    signal: str
    points: list[tuple[int, int]]  # at least one (time in microseconds, value)

    @property
    def kind(self) -> str:
        return self.signal.partition(":")[0]

    @property
    def is_analogue(self) -> bool:
        return self.kind in ("voltage", "ceiling")

"""A signal over time, as the renderers take it."""

from typing import NamedTuple

UNKNOWN = -1


class Wave(NamedTuple):
    rail: str
    signal: str
    points: list[tuple[int, int]]  # microseconds and value, at least one

    @property
    def kind(self) -> str:
        return self.signal.partition(":")[0]

    @property
    def is_analogue(self) -> bool:
        return self.kind in ("voltage", "ceiling")

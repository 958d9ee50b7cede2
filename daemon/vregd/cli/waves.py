"""A signal over time, as the renderers take it."""

from typing import NamedTuple

SIGNALS = ("enable", "voltage", "power_good", "fault_flag", "fault")
UNKNOWN = -1


class Wave(NamedTuple):
    rail: str
    signal: str
    points: list[tuple[int, int]]  # microseconds and value, at least one

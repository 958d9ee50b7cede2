"""Selects what a timing diagram shows of a trace: the bursts of activity, and the waves."""

import bisect
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from vregd.cli.waves import UNKNOWN, Wave

PAUSE_US = 20_000  # a longer pause is cut out
SLOWEST_STEP_US = 1_000_000
# Within this time of its start, the daemon has read every device that answers.
INITIAL_READ_US = 1_000_000
MOST_BURSTS = 7
ALWAYS = -(2**63)  # the time of a wave's first point


class Burst(NamedTuple):
    start: int
    end: int
    changes: int  # how many times a signal went from one known level to another


class Scene(NamedTuple):
    waves: list[Wave]
    bursts: list[Burst]
    left_out: list[Burst]


def compose(waves: list[Wave], since: int | None) -> Scene:
    """Selects everything from `since` on, or the latest bursts if `since` is None."""
    waves = _extend_initial_readings([_without_empty_unknowns(wave) for wave in waves])
    if since is not None:
        waves = [_from(wave, since) for wave in waves]
    waves = [wave for wave in waves if _needs_row(wave)]
    bursts = _bursts(waves)
    if since is not None:
        bursts = _joined(bursts)
    left_out, bursts = bursts[:-MOST_BURSTS], bursts[-MOST_BURSTS:]
    if left_out:
        waves = [_from(wave, bursts[0].start) for wave in waves]
        waves = [wave for wave in waves if _needs_row(wave) or len(wave.points) > 1]
    return Scene(waves, bursts, left_out)


def _needs_row(wave: Wave) -> bool:
    """Every rail has a FAULT signal, but it gets a row only if the rail had a fault."""
    return wave.signal != "fault" or any(value > 0 for _, value in wave.points)


def _without_empty_unknowns(wave: Wave) -> Wave:
    """Removes the zero-length unknown stretches that backdated readings leave."""
    points: list[tuple[int, int]] = []
    for when, value in wave.points:
        if points and points[-1] == (when, UNKNOWN):
            points.pop()
        if not points or points[-1][1] != value:
            points.append((when, value))
    return wave._replace(points=points)


def _known_changes(wave: Wave) -> Iterator[int]:
    for (_, old), (when, new) in itertools.pairwise(wave.points):
        if UNKNOWN not in (old, new):
            yield when


def _extend_initial_readings(waves: list[Wave]) -> list[Wave]:
    """Extends the daemon's initial readings back to the left edge of the diagram.

    A wave whose first reading came later starts as unknown.
    """
    began = min((wave.points[0][0] for wave in waves), default=0)
    looked = min([began + INITIAL_READ_US, *(when for w in waves for when in _known_changes(w))])
    extended = []
    for wave in waves:
        points = wave.points[wave.points[0][1] == UNKNOWN :]
        found = points.pop(0)[1] if points and points[0][0] <= looked else UNKNOWN
        extended.append(wave._replace(points=[(ALWAYS, found), *points]))
    return extended


def _from(wave: Wave, since: int) -> Wave:
    first = max(bisect.bisect_left(wave.points, since, key=lambda point: point[0]), 1)
    return wave._replace(points=[(ALWAYS, wave.points[first - 1][1]), *wave.points[first:]])


def _slow_ramps(wave: Wave) -> Iterator[tuple[int, int]]:
    """Finds evenly spaced steps in one direction, which stay one burst even if they are slow."""
    points = wave.points
    for (a, u), (b, v), (c, w) in zip(points[1:], points[2:], points[3:], strict=False):
        shorter, longer = sorted((b - a, c - b))
        if (0 < u < v < w or u > v > w > 0) and longer <= min(1.5 * shorter, SLOWEST_STEP_US):
            yield a, c


def _bursts(waves: list[Wave]) -> list[Burst]:
    known = {when for wave in waves for when in _known_changes(wave)}
    moments = {when for wave in waves for when, _ in wave.points[1:]}
    busy = [Burst(when, when, when in known) for when in moments]
    busy += [Burst(*span, 0) for w in waves if w.kind == "voltage" for span in _slow_ramps(w)]
    return _merged(sorted(busy), PAUSE_US)


def _merged(bursts: list[Burst], pause: int) -> list[Burst]:
    merged = bursts[:1]
    for burst in bursts[1:]:
        start, end, changes = merged[-1]
        if burst.start - end <= pause:
            merged[-1] = Burst(start, max(end, burst.end), changes + burst.changes)
        else:
            merged.append(burst)
    return merged


def _joined(bursts: list[Burst]) -> list[Burst]:
    """If there are too many bursts, merges them so that only the longest pauses are cut out."""
    if len(bursts) <= MOST_BURSTS:
        return bursts
    pauses = sorted(after.start - before.end for before, after in itertools.pairwise(bursts))
    return _merged(bursts, 3 * pauses[-MOST_BURSTS])

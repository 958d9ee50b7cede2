"""Checks that a gpio-select rail can reach each of its states by changing one line at a time."""

from bisect import bisect_left
from collections.abc import Collection, Iterable
from itertools import pairwise

from vregd.chips import ways
from vregd.chips.part import Control
from vregd.chips.select import Table
from vregd.config.section import Section
from vregd.text import volts

Moves = Collection[tuple[int, int]]


def _table(rail: Section) -> Table:
    lines = rail.values["select_gpios"]
    return Table(rail.values["states"], tuple(line.active_low for line in lines))


def control(rail: Section) -> Control | None:
    table, count = _table(rail), len(rail.values["select_gpios"])
    voltage, pattern = max(table.states, key=lambda state: state[1])
    if pattern >> count:
        cause = (
            f"the pattern of {volts(voltage)}, {pattern}, takes {pattern.bit_length()} lines, "
            f"but select_gpios has {count}"
        )
        rail.reject("states", cause, "bit i of a pattern is line i: check both keys")
        return None
    if not table.moves:
        _report_gap(rail, table, [table.states[0][0]], [voltage for voltage, _ in table.states[1:]])
        return None
    return table.control()


def check(rail: Section, low: int, high: int) -> None:
    """Also stores `least_step`, the smallest max_step that reaches every state in the limits."""
    table, limits = _table(rail), (low, high)
    inside = [voltage for voltage, _ in table.states if low <= voltage <= high]

    def reach(step: int) -> set[int]:
        return ways.reach(inside[0], _up_to(table.moves, step), limits)

    reached = reach(high - low)
    if len(reached) < len(inside):
        _report_gap(rail, table, reached, [voltage for voltage in inside if voltage not in reached])
        return
    # Even with only one state within the limits, the rail needs a step size to get there.
    sizes = sorted({abs(old - new) for old, new in table.moves if old in reached})
    enough = bisect_left(sizes, len(inside), key=lambda size: len(reach(size)))
    least = rail.values["least_step"] = sizes[enough] if sizes else table.control().grid.step
    if (step := rail.values.get("max_step", least)) >= least:
        _advise_detour(rail, inside, _up_to(table.moves, step), limits)
        _advise_stranded(rail, table, step, limits)


def _up_to(moves: Moves, step: int) -> Moves:
    return {(old, new) for old, new in moves if abs(old - new) <= step}


def _report_gap(rail: Section, table: Table, near: Iterable[int], far: Collection[int]) -> None:
    """Reports the pattern that blocks the route from the `near` states to the `far` states.

    It considers the pair of states, one from each side, that differ in the fewest lines.
    """
    patterns = dict(table.states)
    voltages = {pattern: voltage for voltage, pattern in table.states}
    _, old, new = min(((patterns[a] ^ patterns[b]).bit_count(), a, b) for a in near for b in far)
    differing = patterns[old] ^ patterns[new]
    firsts = [patterns[old] ^ 1 << i for i in range(differing.bit_length()) if differing >> i & 1]
    between = next((pattern for pattern in firsts if pattern in voltages), firsts[0])
    if between in voltages:
        what = f"gives {volts(voltages[between])}, outside the limits"
        fix = "widen the limits if the load can take that"
    else:
        what, fix = "is no state", "add it to states with the voltage that it gives"
    cause = (
        f"lines change one at a time, so the way from {volts(old)} to {volts(new)} "
        f"passes {table.spell(between)}, which {what}"
    )
    rail.error("states", cause, f"{fix}, or narrow the limits to leave one of the two out")


def _advise_detour(rail: Section, inside: list[int], moves: Moves, limits: ways.Window) -> None:
    for old, new in pairwise(inside):
        if (old, new) in moves:
            continue
        passed = (ways.find(old, new, moves, limits) or [])[:-1]
        cause = (
            f"lines change one at a time, so the way from {volts(old)} to {volts(new)} "
            f"passes {' and '.join(map(volts, passed))}"
        )
        fix = "narrow the limits, or expect a Conflict while a hold or a coupling forbids that"
        rail.warn("states", cause, fix)
        return


def _advise_stranded(rail: Section, table: Table, step: int, limits: ways.Window) -> None:
    def is_stranded(voltage: int, moves: Moves) -> bool:
        return ways.find(voltage, limits[0], moves, limits) is None

    allowed = _up_to(table.moves, step)
    for voltage, _ in table.states:
        if ways.outside(voltage, limits) and is_stranded(voltage, allowed):
            cause = f"if it is found at {volts(voltage)}, the daemon has no way into the limits"
            if is_stranded(voltage, table.moves):
                cause += " that never moves away from them"
                rail.warn("states", cause, "add the patterns in between, or widen the limits")
            else:
                rail.warn("max_step", f"{cause} in steps of {volts(step)}", "allow a larger step")
            return

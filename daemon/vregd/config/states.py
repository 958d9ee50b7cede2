"""The states of a gpio-select rail: whether changing one line at a time leads to each of them."""

from collections.abc import Collection, Iterable
from itertools import pairwise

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
    """Leaves `least_step`, the least max_step that leads to every state within the limits."""
    table = _table(rail)
    inside = [voltage for voltage, _ in table.states if low <= voltage <= high]
    moves = _within(table.moves, low, high)
    reached = _reach(inside[:1], moves)
    if len(reached) < len(inside):
        _report_gap(rail, table, reached, [voltage for voltage in inside if voltage not in reached])
        return
    # A rail with one state to stay in still has to get there.
    sizes = {abs(old - new) for old, new in moves or table.moves if old in reached}
    least = next(
        (s for s in sorted(sizes) if len(_reach(inside[:1], _up_to(moves, s))) == len(inside)),
        table.control().grid.step,
    )
    rail.values["least_step"] = least
    if (step := rail.values.get("max_step", least)) >= least:
        _advise_detour(rail, inside, _up_to(moves, step))
        _advise_stranded(rail, table, inside, step)


def _within(moves: Moves, low: int, high: int) -> Moves:
    return [(old, new) for old, new in moves if low <= old <= high and low <= new <= high]


def _up_to(moves: Moves, step: int) -> Moves:
    return [(old, new) for old, new in moves if abs(old - new) <= step]


def _reach(starts: Iterable[int], moves: Moves) -> dict[int, int]:
    """The voltages that the moves lead to, each with the one before it on a shortest way."""
    onward: dict[int, list[int]] = {}
    for old, new in sorted(moves):
        onward.setdefault(old, []).append(new)
    before = {start: start for start in starts}
    queue = list(before)
    for old in queue:
        for new in onward.get(old, ()):
            if new not in before:
                before[new] = old
                queue.append(new)
    return before


def _report_gap(rail: Section, table: Table, near: Iterable[int], far: Collection[int]) -> None:
    """Names a pattern between the two states, one of each side, that differ in the fewest lines."""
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


def _advise_detour(rail: Section, inside: list[int], moves: Moves) -> None:
    for old, new in pairwise(inside):
        if (old, new) in moves:
            continue
        before, passed = _reach([old], moves), [new]
        while before[passed[-1]] != old:
            passed.append(before[passed[-1]])
        cause = (
            f"lines change one at a time, so the way from {volts(old)} to {volts(new)} "
            f"passes {' and '.join(map(volts, reversed(passed[1:])))}"
        )
        fix = "narrow the limits, or expect a Conflict while a hold or a coupling forbids that"
        rail.warn("states", cause, fix)
        return


def _advise_stranded(rail: Section, table: Table, inside: list[int], step: int) -> None:
    reached = _reach(inside, _up_to(table.moves, step))
    if stranded := [voltage for voltage, _ in table.states if voltage not in reached]:
        cause = f"if it is found at {volts(stranded[0])}, the daemon has no way into the limits"
        if stranded[0] in _reach(inside, table.moves):
            rail.warn("max_step", f"{cause} in steps of {volts(step)}", "allow a larger step")
        else:
            rail.warn("states", cause, "add the patterns in between")

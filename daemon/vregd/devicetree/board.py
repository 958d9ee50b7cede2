"""Builds the configuration's tables from a tree, for a given set of regulators to take."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from vregd.config import quantity
from vregd.devicetree import bindings, clocks, consumers, fragment, pins, sleep, ties
from vregd.devicetree.bindings import MAXIMUM, MINIMUM, Draft
from vregd.devicetree.document import Table, listed, volts
from vregd.devicetree.lines import Lines
from vregd.devicetree.nodes import BadTree, CannotTake, Node, Tree
from vregd.devicetree.regulators import LONGEST_LOCATOR, Regulator, supplies, unique
from vregd.text import megahertz

INTRO = (
    'Imported from the device tree. Compare this file with the schematic, and run "vregctl check".'
)
KERNEL_NOTE = (
    'vregd only watches a rail with chip = "kernel". The kernel still drives that rail, and '
    "applies every property of its device-tree node."
)
HANDOVER = (
    'vregd drives the other rails, so the kernel must release them. "vregctl import --fragment" '
    "writes a device-tree fragment that makes the kernel do so."
)


class Refusals(Exception):
    """Some regulators cannot be taken. `causes` gives the reason for each."""

    def __init__(self, causes: Mapping[Regulator, str]) -> None:
        self.causes = causes


class Description(NamedTuple):
    tables: list[Table]
    #: For each table's path, the regulator to blame if the loader finds an error in that table.
    owners: dict[tuple[str, ...], Regulator]
    handover: fragment.Handover

    @property
    def rails(self) -> list[Table]:
        return [table for table in self.tables if table.path[:1] == ("rail",)]


def describe(
    tree: Tree,
    lines: Lines,
    regulators: list[Regulator],
    take: list[Regulator],
    left: Mapping[Regulator, str],
) -> Description:
    """`left` gives the reason for each regulator that was refused earlier. Raises Refusals."""
    drafts = {regulator: Draft(regulator, tree, lines) for regulator in take}
    by_node = {regulator.node: regulator for regulator in regulators}
    found, causes = {}, {}
    for regulator, draft in drafts.items():
        try:
            bindings.translate(draft)
            ties.check(draft, by_node)
            _check_pins(draft)
            if draft.is_adjustable:
                consumers.check_adjustable(draft)
            found[regulator] = clocks.find(tree, regulator, draft.range[1], draft.is_adjustable)
        except CannotTake as error:
            causes[regulator] = str(error)
    causes |= ties.left_behind(tree, {each: drafts[each] for each in found}, by_node)
    if causes := causes or ties.couple(drafts, by_node):
        raise Refusals(causes)

    kept_on = {each: user for user in take for each in user.inputs if each not in drafts}
    _set_boot_states(regulators, drafts, kept_on)
    profile = Table(("profile", sleep.NAME), about=[sleep.ABOUT])
    for regulator, draft in drafts.items():
        try:
            if setting := sleep.setting(draft):
                profile.put(regulator.name, setting)
        except CannotTake as error:
            causes[regulator] = str(error)
        _finish(draft, found[regulator])
    if causes:
        raise Refusals(causes)

    model = tree.root.string("model") or tree.root.string("compatible")
    about = [
        *([model, ""] if model else []),
        INTRO,
        KERNEL_NOTE,
        *(["", HANDOVER] if drafts else []),
    ]
    top = Table((), {"sleep_profile": sleep.NAME} if profile.keys else {}, about)
    rails = {
        each: drafts[each].table if each in drafts else _kernel_rail(each, left, kept_on)
        for each in regulators
    }
    owners = {table.path: regulator for regulator, table in rails.items()}
    tables = [top, *_buses(tree, drafts.values(), owners), *rails.values()]
    tables += _clocks(found, owners)
    needs = {each: [max(c.points.values()) for c in found[each].clocks] for each in take}
    handover = fragment.Handover(
        taken=take,
        kept_on=[each for each in kept_on if "regulator-always-on" not in each.node],
        unreachable=[point for each in take for point in found[each].unreachable],
        boot_voltages={each: max(voltages) for each, voltages in needs.items() if voltages},
        fixed={each: d.range[0] for each, d in drafts.items() if d.range[0] == d.range[1]},
        regulator_nodes={above for each in regulators for above in each.node.lineage()},
        switched=[each for each in take if drafts[each].has_switch],
        on_pwm=[each for each in take if "pwm" in drafts[each].table.keys],
    )
    return Description([*tables, profile] if profile.keys else tables, owners, handover)


def _check_pins(draft: Draft) -> None:
    chip = draft.regulator.chip
    if state := pins.default_property(chip):
        draft.mark_read(state, "pinctrl-names", node=chip)
        if pins.drives_a_level(draft.tree, chip):
            draft.table.dropped.append(f"{state}, which would drive a pin until the daemon starts")
        else:
            draft.table.about.append(
                f"The fragment moves this regulator's {state} to the pin controller."
            )


def _set_boot_states(
    regulators: list[Regulator], drafts: Mapping[Regulator, Draft], kept_on: Iterable[Regulator]
) -> None:
    """Sets `always_on` and `initial` on the taken rails.

    The kernel turns on a regulator's supplies along with the regulator. The daemon needs the keys
    on each of those supplies.
    """
    always_on = {each: "" for each in regulators if "regulator-always-on" in each.node}
    at_boot = {each: "" for each in regulators if "regulator-boot-on" in each.node}
    for regulator, draft in drafts.items():
        draft.mark_read("regulator-always-on", "regulator-boot-on")
        if draft.has("enable-at-boot"):
            at_boot[regulator] = ""
        if any(clocks.is_cpu(use.node) for use in regulator.uses):
            always_on.setdefault(regulator, "This rail feeds a CPU.")
    always_on = _propagate(dict.fromkeys(kept_on, "") | always_on, drafts, "is always on")
    at_boot = _propagate(at_boot, drafts, "is on from boot")

    for regulator, draft in drafts.items():
        if regulator in always_on and (draft.has_switch or "regulator-always-on" in regulator.node):
            draft.table.put("always_on", True, always_on[regulator])
        if not draft.has_switch:
            continue
        if regulator in always_on or regulator in at_boot:
            draft.table.put("initial", "on", "" if regulator in always_on else at_boot[regulator])
        elif users := [use.node.name for use in regulator.uses if use.node.is_enabled]:
            draft.table.about.append(
                f"The kernel turned this rail on for {listed(users)}. vregd does not, unless a "
                'power manager holds the rail or you add initial = "on".'
            )


def _propagate(
    reasons: dict[Regulator, str], drafts: Mapping[Regulator, Draft], state: str
) -> dict[Regulator, str]:
    """Adds each regulator that those in `reasons` need or share an enable line with.

    Each value in `reasons` is the comment that explains why the regulator is on.
    """
    pending = list(reasons)
    for regulator in pending:
        line = drafts[regulator].enable if regulator in drafts else None
        same_line = [
            r for r, d in drafts.items() if line and d.enable and d.enable.place == line.place
        ]
        links = dict.fromkeys(same_line, "shares its enable line with")
        for each in regulator.inputs:
            links[each] = "feeds" if each is regulator.supply else "may feed"
        for each, verb in links.items():
            if each not in reasons:
                reasons[each] = f"This rail {verb} {regulator.name}, which {state}."
                pending.append(each)
    return reasons


def _finish(draft: Draft, findings: clocks.Findings) -> None:
    regulator, table = draft.regulator, draft.table
    table.about += findings.remarks
    feeds_cpu = any(clocks.is_cpu(use.node) for use in regulator.uses)
    if draft.range[0] < draft.range[1] and not findings.clocks and (feeds_cpu or not draft.selects):
        table.about.append(
            "No clock is configured for this rail, so vregd cannot slow the load down before it "
            "lowers the voltage. Narrow min_voltage and max_voltage to a range in which the load "
            "always works."
        )
    _add_supply(table, regulator)
    for node in {regulator.node, regulator.chip}:
        for name in supplies(node):
            if regulator.supply and draft.tree.target(node, name) is regulator.supply.node:
                draft.mark_read(name, node=node)
    table.dropped += draft.unread()


def _add_supply(table: Table, regulator: Regulator) -> None:
    if regulator.supply:
        table.put("supply", regulator.supply.name)
    elif regulator.supply_note:
        table.about.append(regulator.supply_note)


def _kernel_rail(
    regulator: Regulator, left: Mapping[Regulator, str], kept_on: Mapping[Regulator, Regulator]
) -> Table:
    node = regulator.node
    if len(regulator.locator) > LONGEST_LOCATOR:
        raise BadTree(
            f"the path {node} is longer than {LONGEST_LOCATOR} characters; give that node a unique "
            "regulator-name"
        )
    table = Table(("rail", regulator.name), {"chip": "kernel", "regulator": regulator.locator})
    if regulator in left:
        table.about.append(f"Left to the kernel: {left[regulator]}.")
    if "regulator-name" not in node and {"regulator-fixed", "regulator-gpio"} & {*node.compatible}:
        table.about.append("Linux may refuse this node, because it has no regulator-name.")
    _add_supply(table, regulator)

    given = {"min_voltage": MINIMUM, "max_voltage": MAXIMUM}
    try:
        limits = {key: node.number(name) or 0 for key, name in given.items() if name in node}
    except CannotTake:
        limits = dict.fromkeys(given, 0)
    span = [quantity.VOLTAGE.low, *limits.values(), quantity.VOLTAGE.high]
    if span == sorted(span):
        table.keys |= {key: volts(limit) for key, limit in limits.items()}
    else:
        table.dropped.append("its limits, which are not a valid voltage range")

    if "regulator-always-on" in node:
        table.put("always_on", True)
    elif regulator in kept_on:
        table.put(
            "always_on",
            True,
            f"The fragment keeps this rail on, because {kept_on[regulator].name} may need it.",
        )
    return table


def _buses(
    tree: Tree, drafts: Iterable[Draft], owners: dict[tuple[str, ...], Regulator]
) -> Iterable[Table]:
    tables: dict[Node, Table] = {}
    names: set[str] = set()
    for draft in drafts:
        if bus := draft.bus:
            if bus not in tables:
                name = unique(tree.alias(bus) or bus.name.replace("@", "_at_"), names)
                tables[bus] = Table(("bus", name), {"path": bus.path})
                owners["bus", name] = draft.regulator
            draft.table.put("bus", tables[bus].path[1])
    return tables.values()


def _clocks(
    found: Mapping[Regulator, clocks.Findings], owners: dict[tuple[str, ...], Regulator]
) -> Iterator[Table]:
    names: set[str] = set()
    every = [(clock, rail) for rail, findings in found.items() for clock in findings.clocks]
    for clock, regulator in sorted(
        every, key=lambda each: ("devfreq" in each[0].keys, each[0].name)
    ):
        path = "clock", unique(clock.name, names)
        owners[path] = regulator
        boot = (
            "Until the daemon starts, the kernel may choose any operating point, so the "
            f"bootloader must leave {regulator.name} at {volts(max(clock.points.values()))} or "
            "more."
        )
        keys = {"rail": regulator.name, **clock.keys}
        yield Table(path, keys, [" ".join([*clock.remarks, boot])])
        points = {megahertz(hertz): volts(needed) for hertz, needed in clock.points.items()}
        yield Table((*path, "points"), points)

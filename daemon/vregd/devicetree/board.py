"""A tree as a configuration, for a given set of regulators that the daemon is to drive."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from vregd.config import quantity
from vregd.devicetree import bindings, clocks, fragment, sleep
from vregd.devicetree.bindings import MAXIMUM, MINIMUM, Draft
from vregd.devicetree.document import Table, listed, megahertz, millivolts, volts
from vregd.devicetree.lines import Lines
from vregd.devicetree.nodes import Node, Tree, Unclear
from vregd.devicetree.regulators import Regulator, supplies, unique

INTRO = 'Imported from the device tree. Compare it with the schematic, and run "vregctl check".'
HANDOVER = (
    'The kernel must let go of each rail whose chip is not "kernel". The fragment that "vregctl '
    'import --fragment" writes makes it do so.'
)


class Refusals(Exception):
    """These cannot be taken, each for its cause."""

    def __init__(self, causes: Mapping[Regulator, str]) -> None:
        self.causes = causes


class Description(NamedTuple):
    tables: list[Table]
    #: By each table's path, the regulator to blame if the table has an error.
    owners: dict[tuple[str, ...], Regulator]
    handover: fragment.Handover


def describe(
    tree: Tree,
    lines: Lines,
    regulators: list[Regulator],
    take: list[Regulator],
    left: Mapping[Regulator, str],
) -> Description:
    """`left` says why others were not taken. Raises Refusals."""
    drafts = {regulator: Draft(regulator, tree, lines) for regulator in take}
    by_node = {regulator.node: regulator for regulator in regulators}
    found, causes = {}, {}
    for regulator, draft in drafts.items():
        try:
            bindings.translate(draft)
            _check_lines(draft, drafts, by_node)
            found[regulator] = clocks.find(tree, regulator, draft.range[1], draft.is_adjustable)
        except Unclear as error:
            causes[regulator] = str(error)
    causes = causes or dict(_couple(drafts, by_node))
    if causes:
        raise Refusals(causes)

    kept_on = {each: user for user in take for each in user.inputs if each not in drafts}
    _switch_on(regulators, drafts, kept_on)
    profile = Table(("profile", sleep.NAME), about=[sleep.ABOUT])
    for regulator, draft in drafts.items():
        if setting := sleep.setting(draft):
            profile.put(regulator.name, setting)
        _finish(draft, found[regulator].remarks)

    model = tree.root.string("model") or tree.root.string("compatible")
    about = [*([model, ""] if model else []), INTRO, *(["", HANDOVER] if drafts else [])]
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
        switched=[each for each in take if drafts[each].has_switch],
        on_pwm=[each for each in take if "pwm" in drafts[each].table.keys],
    )
    return Description([*tables, profile] if profile.keys else tables, owners, handover)


def _check_lines(
    draft: Draft, drafts: Mapping[Regulator, Draft], by_node: Mapping[Node, Regulator]
) -> None:
    """A line has one owner, so the kernel must let go of it altogether."""
    for line in filter(None, (draft.enable, *draft.selects)):
        for user in draft.lines.users.get(line.place, ()):
            if user not in by_node:
                raise Unclear(f"the kernel uses its line for {user} too")
            if by_node[user] not in drafts:
                raise Unclear(f"it shares a line with {by_node[user].name}, which the kernel keeps")


def _couple(
    drafts: Mapping[Regulator, Draft], by_node: Mapping[Node, Regulator]
) -> Iterator[tuple[Regulator, str]]:
    """A rail's table has room for one coupling, which binds both rails."""
    pairs: dict[frozenset[Regulator], int] = {}
    for kept in (each for each in by_node.values() if each not in drafts):
        # The kernel would never again move a regulator whose partner is missing.
        raw = kept.node.properties.get("regulator-coupled-with", b"")
        phandles = {raw[at : at + 4] for at in range(0, len(raw), 4)}
        for regulator in drafts if raw else ():
            if regulator.node.phandle in phandles:
                yield regulator, f"it is coupled with {kept.name}, which is not taken with it"
    for regulator, draft in drafts.items():
        try:
            draft.has(name := "regulator-coupled-with")
            others = [by_node.get(node) for node, _ in draft.tree.references(draft.node, name)]
            spreads = draft.cells("regulator-coupled-max-spread")
            if len(spreads) < len(others):
                raise Unclear("the tree gives no regulator-coupled-max-spread for a coupling")
            for other, spread in zip(others, spreads, strict=False):
                if other is None or other not in drafts or other is regulator:
                    whose = other.name if other else "a regulator"
                    raise Unclear(f"it is coupled with {whose}, which is not taken with it")
                pair = frozenset((regulator, other))
                pairs[pair] = min(spread, pairs.get(pair, spread))
        except Unclear as error:
            yield regulator, str(error)

    order = list(drafts)
    while pairs:
        # A rail with one coupling left takes that, and so leaves room for the others.
        free = [each for each in order if "coupled" not in drafts[each].table.keys]
        wanting = [(each, [pair for pair in pairs if each in pair]) for each in reversed(free)]
        options = [(each, own) for each, own in wanting if own]
        if not options:
            yield from (
                (each, "it has more couplings than vregd can keep") for each in next(iter(pairs))
            )
            return
        regulator, (pair, *_) = min(options, key=lambda option: len(option[1]))
        (other,) = pair - {regulator}
        coupling = {"with": other.name, "max_spread": millivolts(pairs.pop(pair))}
        drafts[regulator].table.put("coupled", coupling)


def _switch_on(
    regulators: list[Regulator], drafts: Mapping[Regulator, Draft], kept_on: Iterable[Regulator]
) -> None:
    """The kernel turns a regulator's supplies on with it. The daemon is told of each."""
    forever = {each: "" for each in regulators if "regulator-always-on" in each.node}
    at_boot = {each: "" for each in regulators if "regulator-boot-on" in each.node}
    for regulator, draft in drafts.items():
        draft.has("regulator-always-on"), draft.has("regulator-boot-on")
        if draft.has("enable-at-boot"):
            at_boot[regulator] = ""
        if any(clocks.is_cpu(use.node) for use in regulator.uses):
            forever.setdefault(regulator, "It feeds a CPU.")
    forever = _spread(dict.fromkeys(kept_on, "") | forever, drafts, "is always on")
    at_boot = _spread(at_boot, drafts, "is on from boot")

    for regulator, draft in drafts.items():
        if regulator in forever and (draft.has_switch or "regulator-always-on" in regulator.node):
            draft.table.put("always_on", True, forever[regulator])
        if not draft.has_switch:
            continue
        if regulator in forever or regulator in at_boot:
            draft.table.put("initial", "on", "" if regulator in forever else at_boot[regulator])
        elif users := [use.node.name for use in regulator.uses if use.node.is_enabled]:
            draft.table.about.append(
                f"The kernel turned this on for {listed(users)}. Now nothing does, unless a power "
                'manager holds it or you add initial = "on".'
            )


def _spread(
    reasons: dict[Regulator, str], drafts: Mapping[Regulator, Draft], state: str
) -> dict[Regulator, str]:
    """Adds all that these need or share a switch with, each with the reason."""
    pending = list(reasons)
    for regulator in pending:
        line = drafts[regulator].enable if regulator in drafts else None
        mates = [r for r, d in drafts.items() if line and d.enable and d.enable.place == line.place]
        links = dict.fromkeys(mates, "shares its line with")
        for each in regulator.inputs:
            links[each] = "feeds" if each is regulator.supply else "may feed"
        for each, verb in links.items():
            if each not in reasons:
                reasons[each] = f"It {verb} {regulator.name}, which {state}."
                pending.append(each)
    return reasons


def _finish(draft: Draft, remarks: list[str]) -> None:
    regulator, table = draft.regulator, draft.table
    table.about += remarks
    _add_supply(table, regulator)
    for node in {regulator.node, regulator.chip}:
        for name in supplies(node):
            if regulator.supply and draft.tree.target(node, name) is regulator.supply.node:
                draft.has(name, node)
    if state := fragment.default_pin_state(regulator.chip):
        draft.has(state, regulator.chip), draft.has("pinctrl-names", regulator.chip)
        table.dropped.append(f"{state}, which the fragment hands to the pin controller")
    table.dropped += draft.unread()


def _add_supply(table: Table, regulator: Regulator) -> None:
    if regulator.supply:
        table.put("supply", regulator.supply.name)
    elif regulator.doubt:
        table.about.append(regulator.doubt)


def _kernel_rail(
    regulator: Regulator, left: Mapping[Regulator, str], kept_on: Mapping[Regulator, Regulator]
) -> Table:
    node = regulator.node
    table = Table(("rail", regulator.name), {"chip": "kernel", "regulator": regulator.locator})
    if regulator in left:
        table.about.append(f"Left to the kernel: {left[regulator]}.")
    if "regulator-name" not in node and {"regulator-fixed", "regulator-gpio"} & {*node.compatible}:
        table.about.append("Linux may refuse this node, because it has no regulator-name.")
    _add_supply(table, regulator)

    given = {"min_voltage": MINIMUM, "max_voltage": MAXIMUM}
    raw = {key: node.properties[name] for key, name in given.items() if name in node}
    limits = {key: int.from_bytes(value) if len(value) == 4 else 0 for key, value in raw.items()}
    span = [quantity.VOLTAGE.low, *limits.values(), quantity.VOLTAGE.high]
    if span == sorted(span):
        table.keys |= {key: volts(limit) for key, limit in limits.items()}
    else:
        table.dropped.append("its limits, which are no range of voltages")

    if "regulator-always-on" in node:
        table.put("always_on", True)
    elif regulator in kept_on:
        table.put("always_on", True, f"The fragment keeps it on for {kept_on[regulator].name}.")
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
            "Until the daemon starts, the kernel may choose any point, so the bootloader must "
            f"leave {regulator.name} at {volts(max(clock.points.values()))} or more."
        )
        keys = {"rail": regulator.name, **clock.keys}
        yield Table(path, keys, [" ".join([*clock.remarks, boot])])
        points = {megahertz(hertz): volts(needed) for hertz, needed in clock.points.items()}
        yield Table((*path, "points"), points)

"""Finds the regulators in a tree, names their rails, and works out the supply of each."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import NamedTuple

from vregd import names
from vregd.config.keys import LONGEST_NAME
from vregd.config.loader import MOST_TABLES
from vregd.devicetree import pmics
from vregd.devicetree.nodes import BadTree, Node, Tree
from vregd.text import printable

#: Despite their names, these bindings are consumers of a regulator.
CONSUMERS = {"regulator-output", "regulator-haptic", "regulator-led", "regulator-poweroff"}
#: A child of a `regulators` node is not a regulator if it has a property that ends in one of these.
#: It is a pin state, or an extra phase of another regulator.
NO_OUTPUT = ("pins", "pinmux", "qcom,saw-slave")
LONGEST_LOCATOR = 255  # characters; the loader's limit for the key `regulator`


class Use(NamedTuple):
    """A `*-supply` property."""

    node: Node
    property: str


@dataclass(eq=False)
class Regulator:
    node: Node  # the node with the regulator-* properties
    name: str = ""  # the name of its rail
    locator: str = ""  # the name or path by which the daemon finds it in sysfs
    supply: "Regulator | None" = None
    supply_note: str = ""  # why `supply` is None although the tree names a supply
    #: Every regulator that this regulator needs. If its supply is unknown, every candidate.
    inputs: list["Regulator"] = field(default_factory=list)
    feeds: list["Regulator"] = field(default_factory=list)  # the regulators that it supplies
    uses: list[Use] = field(default_factory=list)

    @property
    def chip(self) -> Node:
        """The node that its driver binds to."""
        return next((n for n in self.node.lineage() if n.compatible and n.parent), self.node)


def supplies(node: Node) -> list[str]:
    return sorted(name for name in node.properties if name.endswith("-supply"))


def find(tree: Tree) -> list[Regulator]:
    """Returns the enabled regulators, each followed by those that it feeds. Raises BadTree."""
    uses: dict[Node | None, list[Use]] = {}
    for node in tree.nodes:
        for name in supplies(node):
            uses.setdefault(tree.target(node, name), []).append(Use(node, name))
    found = {
        node: Regulator(node, uses=uses.get(node, []))
        for node in tree.nodes
        if _is_regulator(node, node in uses) and node.is_enabled
    }
    if not found:
        raise BadTree("the tree has no regulator; describe the board from its schematic")
    if len(found) > MOST_TABLES:
        raise BadTree(f"the tree has more than {MOST_TABLES} regulators; disable some")
    _name(list(found.values()))
    # Connect first the regulators that name their own supply. If a supply inferred from a PMIC's
    # wiring then makes a loop, the inferred supply is the one that is dropped.
    for regulator in sorted(found.values(), key=lambda each: not supplies(each.node)):
        _connect(regulator, tree, found)
    return _ordered(list(found.values()))


def _is_regulator(node: Node, is_supply: bool) -> bool:
    parent, compatible = node.parent, node.compatible
    if not parent or node.name.startswith("regulator-state-") or CONSUMERS & {*compatible}:
        return False
    if parent.parent is None and node.name in ("__symbols__", "__overrides__", "aliases"):
        return False
    if any(name.startswith("regulator-") for name in node.properties):
        return True
    if is_supply:  # a USB PHY also refers to a charger's input with a *-supply property
        return not any(each.endswith("-power-supply") for each in compatible)
    if compatible:
        return node.kind.partition("-")[0] == "regulator" and not node.children
    owner = next(
        (each.compatible for each in parent.lineage() if each.parent and each.compatible), []
    )
    in_list = parent.kind.startswith("regulators") or any(
        each.endswith("-regulators") for each in parent.compatible
    )
    is_other = any(name.endswith(NO_OUTPUT) for name in node.properties)
    return in_list and bool(owner) and "simple-bus" not in owner and not is_other


def _name(regulators: list[Regulator]) -> None:
    given = {each: each.node.string("regulator-name") or "" for each in regulators}
    # If the tree gives no name, the driver picks one, usually the node's name. That name could
    # collide with another regulator's regulator-name.
    driver_names = {each.node.kind.casefold() for each, name in given.items() if not name}
    repeats = Counter(name.strip() for name in given.values())
    for regulator, name in given.items():
        is_plain = name == name.strip() and name.isprintable() and len(name) <= LONGEST_LOCATOR
        is_unique = repeats[name] == 1 and name.casefold() not in driver_names | {"regulator-dummy"}
        by_name = name and is_plain and is_unique and not name.startswith("/")
        regulator.locator = name if by_name else regulator.node.path

    taken: set[str] = set()
    for regulator in sorted(regulators, key=lambda each: each.locator != given[each]):
        regulator.name = unique(given[regulator].strip() or _unnamed(regulator), taken)


def _unnamed(regulator: Regulator) -> str:
    node, chip = regulator.node, regulator.chip
    part = next(iter(chip.compatible), "").rpartition(",")[2].removesuffix("-regulators")
    if node is chip:
        return part if node.kind == "regulator" and part else node.kind.removeprefix("regulator-")
    return f"{part}_{node.kind}"


def unique(wanted: str, taken: set[str]) -> str:
    """Returns a valid, unused table name that is close to `wanted`, and adds it to `taken`."""

    def candidates() -> Iterator[str]:
        for suffix in (f"_{number}" if number > 1 else "" for number in count(1)):
            stem = printable(wanted[:LONGEST_NAME]).encode()[: LONGEST_NAME - len(suffix)]
            yield (stem.decode(errors="ignore").strip() or "unnamed") + suffix

    name = next(each for each in candidates() if names.escape(each) not in taken)
    taken.add(names.escape(name))  # two rails must not share a D-Bus object path either
    return name


def _connect(regulator: Regulator, tree: Tree, found: dict[Node, Regulator]) -> None:
    node = regulator.node
    offered = dict.fromkeys(supplies(node), node)
    is_own = bool(offered)
    if is_own:
        usual = [name for name in ("pwm-supply", "vin-supply") if name in offered]
        chosen = next(iter(usual or offered)) if usual or len(offered) == 1 else None
    else:
        # Some drivers bind to the `regulators` node, while its parent names the inputs.
        is_list = regulator.chip.kind.startswith("regulators")
        top = (regulator.chip.parent if is_list else None) or regulator.chip
        for holder in takewhile(lambda each: each is not top.parent, node.lineage()):
            offered = dict.fromkeys(supplies(holder), holder) | offered
        chosen = pmics.input_of(node, offered) if offered else None

    def feeder(name: str) -> Regulator | None:
        target = tree.target(offered[name], name)
        return found.get(target) if target else None

    needed = [name for name in offered if is_own or chosen in (None, name)]
    regulator.inputs = list(dict.fromkeys(filter(None, map(feeder, needed))))
    if chosen is None and offered:
        regulator.supply_note = (
            "The tree does not say which of the chip's supplies feeds this rail."
        )
    elif chosen in offered and not (supply := feeder(chosen)):
        regulator.supply_note = f"This rail's {chosen} is disabled, or is not a regulator."
    elif chosen in offered:
        regulator.supply = supply
        if loop := _loop(regulator):
            if is_own:
                raise BadTree(f"its supplies make a loop: {loop}; mend {chosen} of {node}")
            regulator.supply, regulator.supply_note = (
                None,
                f"This rail's {chosen} would make a loop: {loop}.",
            )


def _loop(start: Regulator) -> str:
    chain = [start]
    while (supply := chain[-1].supply) and supply is not start:
        chain.append(supply)
    feeders = ", which is fed by ".join(each.name for each in (*chain[1:], start))
    return f"{start.name} is fed by {feeders}" if supply else ""


def _ordered(regulators: list[Regulator]) -> list[Regulator]:
    for regulator in regulators:
        if regulator.supply:
            regulator.supply.feeds.append(regulator)
    # The board's inputs, which feed other rails, come first. Outputs whose supply is unknown come
    # last.
    roots = [each for each in regulators if not each.supply]
    pending = sorted(roots, key=lambda each: (bool(each.supply_note), not each.feeds))[::-1]
    ordered = []
    while pending:
        ordered.append(pending.pop())
        pending += reversed(ordered[-1].feeds)
    return ordered

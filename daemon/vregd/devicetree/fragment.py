"""Writes the .dtsi fragment that makes the kernel release the regulators that the daemon takes."""

import re
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from vregd.devicetree import consumers, pins
from vregd.devicetree.document import WIDTH, wrapped
from vregd.devicetree.nodes import BadTree, CannotTake, Node, Tree
from vregd.devicetree.regulators import Regulator, Use

SIGNATURE = "Hands regulators over to vregd."
INTRO = (
    f"{SIGNATURE} Include this at the end of the .dts that the kernel boots "
    "with, and install it together with the vregd.toml of the same import."
)
#: The characters that dtc accepts in a name, except those that open a comment or matter to cpp.
_PLAIN = re.compile(r"[\w,.+@/-]+", re.ASCII)


class Handover(NamedTuple):
    taken: list[Regulator]
    kept_on: list[Regulator]  # kernel regulators that would be turned off as unused
    unreachable: list[Node]  # operating points that need more than their rail's limit
    boot_voltages: dict[Regulator, int]  # the least voltage for its clocks before vregd starts
    fixed: dict[Regulator, int]  # the voltage of each taken rail that has only one
    regulator_nodes: set[Node]  # the nodes of all regulators, and their ancestors
    switched: list[Regulator]  # taken rails with a switch, which the kernel no longer turns on
    on_pwm: list[Regulator]

    def cut(self) -> Iterator[tuple[Regulator, Use]]:
        """Yields each reference to a taken regulator from a node that stays with the kernel."""
        leaving = {regulator.chip for regulator in self.taken}
        for regulator in self.taken:
            for use in regulator.uses:
                if leaving.isdisjoint(use.node.lineage()):
                    yield regulator, use

    def needs_stand_in(self, regulator: Regulator, use: Use) -> bool:
        return regulator in self.fixed and consumers.reads_voltage(use, self.regulator_nodes)


def write(tree: Tree, handover: Handover) -> str:
    """Returns the text of the fragment. Raises BadTree."""
    disable = ['status = "disabled";']
    names = _name_stand_ins(tree, handover)
    stand_ins = [line for each in names for line in _stand_in(names[each], handover.fixed[each])]
    cuts = _supply_changes(handover, names)
    try:
        hogs = _pin_changes(tree, handover)
    except CannotTake as error:
        raise BadTree(f"{error}; mend the tree") from None
    sections = {
        "vregd drives these regulators.": {each.chip: disable for each in handover.taken},
        "Stand-ins with no pins, for the drivers that must know their supply's voltage.": (
            {tree.root: stand_ins} if stand_ins else {}
        ),
        "A driver would wait for ever for a supply that is disabled.": cuts,
        "These feed vregd's rails. The kernel would turn them off as unused.": {
            each.node: ["regulator-always-on;"] for each in handover.kept_on
        },
        "The pin settings of the disabled nodes. Their controller now applies them itself.": hogs,
        "These operating points need more voltage than their rail's limit.": dict.fromkeys(
            handover.unreachable, disable
        ),
    }
    blocks = ["\n".join(["/*", *(f" * {line}" for line in wrapped(INTRO, WIDTH - 20)), " */"])]
    for reason, changes in sections.items():
        for number, (node, statements) in enumerate(changes.items()):
            comment = [] if number else [f"/* {reason} */"]
            body = [f"\t{statement}" for statement in statements]
            blocks.append("\n".join([*comment, f"{_reference(node)} {{", *body, "};"]))
    return "\n\n".join(blocks) + "\n"


def _name_stand_ins(tree: Tree, handover: Handover) -> dict[Regulator, str]:
    names: dict[Regulator, str] = {}
    for regulator, use in handover.cut():
        if regulator not in names and handover.needs_stand_in(regulator, use):
            stem = "vregd-" + re.sub("[^a-z0-9]+", "-", regulator.name.lower()).strip("-")
            taken = {*tree.root.children, *names.values()}
            numbered = (stem if n == 1 else f"{stem}-{n}" for n in count(1))
            names[regulator] = next(each for each in numbered if each not in taken)
    return names


def _stand_in(name: str, voltage: int) -> list[str]:
    return [
        f"{name} {{",
        '\tcompatible = "regulator-fixed";',
        f'\tregulator-name = "{name}";',
        f"\tregulator-min-microvolt = <{voltage}>;",
        f"\tregulator-max-microvolt = <{voltage}>;",
        "\tregulator-always-on;",
        "};",
    ]


def _supply_changes(handover: Handover, stand_ins: dict[Regulator, str]) -> dict[Node, list[str]]:
    cuts: dict[Node, list[str]] = {}
    for regulator, use in handover.cut():
        name, changes = _checked_name(use.property), cuts.setdefault(use.node, [])
        if handover.needs_stand_in(regulator, use):
            changes.append(f"{name} = <&{{/{stand_ins[regulator]}}}>;")
        elif name == consumers.SIGNAL:
            gone = name, *consumers.low_signal_modes(use.node)
            changes += [
                *(f"/delete-property/ {_checked_name(each)};" for each in gone),
                "no-1-8-v;",
            ]
        else:
            changes.append(f"/delete-property/ {name};")
    return cuts


def _pin_changes(tree: Tree, handover: Handover) -> dict[Node, list[str]]:
    moved: dict[Node, list[Node]] = {}
    for regulator in handover.taken:
        if not pins.drives_a_level(tree, regulator.chip):
            for state in pins.default_states(tree, regulator.chip):
                moved.setdefault(pins.controller_of(state), []).append(state)

    changes = {}
    for controller, states in moved.items():
        names, statements = controller.strings("pinctrl-names"), []
        if "default" not in names:
            names.append("default")
            statements.append(
                "pinctrl-names = " + ", ".join(f'"{_checked_name(n)}"' for n in names) + ";"
            )
        name = f"pinctrl-{names.index('default')}"
        own = [state for state, _ in tree.references(controller, name)]
        every = ",\n\t\t    ".join(f"<{_reference(each)}>" for each in dict.fromkeys(own + states))
        changes[controller] = [*statements, f"{name} = {every};"]
    return changes


def _reference(node: Node) -> str:
    """Refers to a node by its path, which works whether or not the source has a label for it."""
    return f"&{{{_checked_name(node.path)}}}" if node.parent else "/"


def _checked_name(name: str) -> str:
    if not _PLAIN.fullmatch(name):
        raise BadTree(f"{name!a} cannot be written in a .dtsi; rename it in the tree")
    return name

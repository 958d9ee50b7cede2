"""The change to a device tree that makes the kernel let go of the daemon's regulators."""

import re
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from vregd.devicetree import consumers, pins
from vregd.devicetree.document import WIDTH, wrapped
from vregd.devicetree.nodes import BadTree, Node, Tree, Unclear
from vregd.devicetree.regulators import Regulator, Use

SIGNATURE = "Hands regulators over to vregd."
INTRO = (
    f"{SIGNATURE} Include this at the end of the .dts that the kernel boots "
    "with, and install it together with the vregd.toml of the same import."
)
#: What dtc takes in a name, less what would open a comment or mean something to cpp.
_PLAIN = re.compile(r"[\w,.+@/-]+", re.ASCII)


class Handover(NamedTuple):
    taken: list[Regulator]
    kept_on: list[Regulator]  # the kernel's, which would seem unused
    unreachable: list[Node]  # operating points
    boot_voltages: dict[Regulator, int]  # what their clocks need until the daemon starts
    fixed: dict[Regulator, int]  # those that have one voltage
    regulator_nodes: set[Node]  # of all regulators, with the nodes above them
    switched: list[Regulator]  # they stay as the bootloader left them until then
    on_pwm: list[Regulator]

    def cut(self) -> Iterator[tuple[Regulator, Use]]:
        """The references to the taken regulators, from all nodes that stay with the kernel."""
        leaving = {regulator.chip for regulator in self.taken}
        for regulator in self.taken:
            for use in regulator.uses:
                if leaving.isdisjoint(use.node.lineage()):
                    yield regulator, use

    def needs_stand_in(self, regulator: Regulator, use: Use) -> bool:
        return regulator in self.fixed and consumers.reads_voltage(use, self.regulator_nodes)


def write(tree: Tree, handover: Handover) -> str:
    """Raises BadTree."""
    disable = ['status = "disabled";']
    names = _name_stand_ins(tree, handover)
    stand_ins = [line for each in names for line in _stand_in(names[each], handover.fixed[each])]
    cuts = _cuts(handover, names)
    try:
        hogs = _pins(tree, handover)
    except Unclear as error:
        raise BadTree(f"{error}; mend the tree") from None
    sections = {
        "vregd drives these.": {each.chip: disable for each in handover.taken},
        "Stand-ins with no pins, for the drivers that must know their supply's voltage.": (
            {tree.root: stand_ins} if stand_ins else {}
        ),
        "A driver would wait for ever for a supply that is disabled.": cuts,
        "These feed rails of vregd. The kernel would turn them off as unused.": {
            each.node: ["regulator-always-on;"] for each in handover.kept_on
        },
        "The pin settings of the disabled nodes. Their controller now applies them itself.": hogs,
        "Their rail cannot carry these, and the kernel can no longer see that.": dict.fromkeys(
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


def _cuts(handover: Handover, stand_ins: dict[Regulator, str]) -> dict[Node, list[str]]:
    cuts: dict[Node, list[str]] = {}
    for regulator, use in handover.cut():
        name, changes = _plain(use.property), cuts.setdefault(use.node, [])
        if handover.needs_stand_in(regulator, use):
            changes.append(f"{name} = <&{{/{stand_ins[regulator]}}}>;")
        elif name == consumers.SIGNAL:
            gone = name, *consumers.low_signal_modes(use.node)
            changes += [*(f"/delete-property/ {_plain(each)};" for each in gone), "no-1-8-v;"]
        else:
            changes.append(f"/delete-property/ {name};")
    return cuts


def _pins(tree: Tree, handover: Handover) -> dict[Node, list[str]]:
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
            statements.append("pinctrl-names = " + ", ".join(f'"{_plain(n)}"' for n in names) + ";")
        name = f"pinctrl-{names.index('default')}"
        own = [state for state, _ in tree.references(controller, name)]
        every = ",\n\t\t    ".join(f"<{_reference(each)}>" for each in dict.fromkeys(own + states))
        changes[controller] = [*statements, f"{name} = {every};"]
    return changes


def _reference(node: Node) -> str:
    """By path, which works with or without the source's labels."""
    return f"&{{{_plain(node.path)}}}" if node.parent else "/"


def _plain(name: str) -> str:
    if not _PLAIN.fullmatch(name):
        raise BadTree(f"{name!a} cannot be written in a .dtsi; rename it in the tree")
    return name

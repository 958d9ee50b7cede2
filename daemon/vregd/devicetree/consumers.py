"""Finds the devices whose drivers must read or set the voltage of their supply.

If the tree names no supply, the kernel gives a driver a dummy regulator. Most drivers work with the
dummy, but the drivers here do not.
"""

from collections.abc import Iterator

from vregd.devicetree import clocks
from vregd.devicetree.bindings import MINIMUM, Draft
from vregd.devicetree.document import volts
from vregd.devicetree.nodes import CannotTake, Node
from vregd.devicetree.regulators import Regulator, Use

#: An MMC host offers a card only the voltages of its CARD supply. SIGNAL sets the I/O level.
CARD, SIGNAL = "vmmc-supply", "vqmmc-supply"
LEAST_CARD_VOLTAGE = 2_700_000  # the signal level at which every card starts
#: These drivers know their own voltage. Any other regulator may be a plain switch, whose driver
#: asks its supply for the voltage.
SELF_SUFFICIENT = {"regulator-fixed", "regulator-gpio", "pwm-regulator"}


def reads_voltage(use: Use, regulators: set[Node]) -> bool:
    """Whether the driver behind this `*-supply` property needs to know the supply's voltage.

    `regulators` holds the regulator nodes and their ancestors, because a PMIC names its inputs in
    an ancestor of its outputs.
    """
    node = use.node
    if node in regulators:
        return not (SELF_SUFFICIENT & {*node.compatible} and MINIMUM in node)
    is_converter = "#io-channel-cells" in node or "vref" in use.property
    return use.property in (CARD, SIGNAL) or is_converter or _sets_up_pads(node)


def _sets_up_pads(node: Node) -> bool:
    """Whether the node's driver configures I/O pads for their supply's voltage.

    A wrong setting can damage the pads.
    """
    return any(each.endswith(("io-voltage-domain", "-pinctrl")) for each in node.compatible)


def check_adjustable(draft: Draft) -> None:
    """Raises CannotTake if a kernel driver must track or set this rail's voltage.

    Also sets `default_voltage` on the signal supply of an MMC host.
    """
    if draft.range[0] == draft.range[1]:
        return
    for feeder, use in _uses_below(draft.regulator):
        node, is_direct = use.node, feeder is draft.regulator
        if _sets_up_pads(node):
            raise CannotTake(
                f"the driver of {node} must track this rail's voltage, or the I/O pads may "
                "be damaged"
            )
        if is_direct and use.property in (CARD, "ctrl-supply"):
            raise CannotTake(f"{node} does not work unless it can set its {use.property}")
        if not is_direct and (clocks.is_cpu(node) or clocks.has_points(node)):
            raise CannotTake(
                f"it feeds {node} through {feeder.name}, so vregd cannot limit that device's "
                "clock to suit the voltage"
            )
        if is_direct and use.property == SIGNAL and draft.range[1] >= LEAST_CARD_VOLTAGE:
            remark = (
                f"Cards start at this signal voltage. The fragment stops {node.name} from "
                "switching to 1.8 V."
            )
            draft.table.put("default_voltage", volts(draft.range[1]), remark)


def _uses_below(regulator: Regulator) -> Iterator[tuple[Regulator, Use]]:
    below = [regulator]
    for each in below:
        yield from ((each, use) for use in each.uses if use.node.is_enabled)
        below += [lower for lower in each.feeds if lower not in below]


def low_signal_modes(host: Node) -> list[str]:
    """Returns the MMC host's properties that let a card switch to 1.8 V signalling.

    Some hosts would not notice that the rail has stayed at the higher voltage.
    """
    return [n for n in sorted(host.properties) if n.startswith("sd-uhs-") or n.endswith("-1_8v")]

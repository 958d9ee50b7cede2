"""Converts the `regulator-state-mem` nodes of the taken rails into the sleep profile."""

from typing import Any

from vregd.devicetree.bindings import Draft
from vregd.devicetree.document import volts

NAME = "sleep"
ABOUT = (
    "This profile comes from the regulator-state-mem nodes. The daemon applies it before the "
    "kernel suspends any device. Remove any setting that the CPU, the memory or the disk cannot "
    "tolerate while still running."
)


def setting(draft: Draft) -> str | dict[str, Any] | None:
    """Returns the rail's setting in the profile, if it has one. Raises CannotTake.

    The draft must already have its switch and its `always_on`.
    """
    state = draft.node.children.get("regulator-state-mem")
    if state is None:
        return None
    can_switch = draft.has_switch and "always_on" not in draft.table.keys
    stays_on = draft.has("regulator-on-in-suspend", state)
    if not stays_on and draft.has("regulator-off-in-suspend", state):
        if can_switch:
            return "off"
        why = "the rail is always on" if draft.has_switch else "the rail has no switch"
        draft.table.dropped.append(f"regulator-off-in-suspend, because {why}")
        return None

    voltage = draft.number("regulator-suspend-microvolt", state)
    voltage = voltage or draft.number("regulator-suspend-min-microvolt", state)
    if voltage and draft.is_adjustable:
        level = volts(voltage)
        return {"voltage": level, "enabled": True} if stays_on and can_switch else level
    if voltage and voltage != draft.range[0]:
        draft.table.dropped.append(
            f"its suspend voltage of {volts(voltage)}, because the rail's voltage is fixed"
        )
    return "on" if stays_on and can_switch else None

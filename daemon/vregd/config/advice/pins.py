"""Warnings about how a rail's EN is driven, and about an order that the daemon cannot enforce."""

from vregd.chips.part import Part
from vregd.config import lines
from vregd.config.rail import has_switch, how_to_switch, is_kernel_rail
from vregd.config.section import Section
from vregd.config.tree import Tree


def advise(rail: Section, part: Part, tree: Tree) -> None:
    if "enable_gpio" in rail.values:
        _drive(rail, part)
    if rail.values.get("software_enable") and not part.bit_overrides_en:
        _enable_bit(rail, tree)
    if is_kernel_rail(rail):
        _kernels_supply(rail, tree)
    _after(rail, tree)
    _start_delay(rail, tree)


def _drive(rail: Section, part: Part) -> None:
    enable, written = rail.values["enable_gpio"], rail.given["enable_gpio"][0]
    state = "off" if enable.active_low else "on"
    if enable.drive == "push-pull":
        # If push-pull harms the part, direct drive is already an error. Warn only of an inverter.
        if part.push_pull_advice and enable.active_low == part.push_pull_harms:
            rail.warn("enable_gpio", part.push_pull_advice, "check the schematic")
    elif enable.bias == "pull-down":
        cause = f"open-drain drive cannot beat a pull-down, so the rail may never turn {state}"
        other = "" if part.push_pull_advice else ', or write drive = "push-pull"'
        rail.warn("enable_gpio", cause, f"remove the bias{other}")
    elif not part.enable_floats_high and not (isinstance(written, dict) and "drive" in written):
        rail.warn(
            "enable_gpio",
            f"drive is open-drain by default, so the rail cannot turn {state} without a pull-up",
            'in the line\'s table, write drive = "push-pull", or "open-drain" if there is one',
        )


def _enable_bit(rail: Section, tree: Tree) -> None:
    """EN is tied high and a reset may set the enable bit, so the rail may start unasked."""
    values, supply = rail.values, tree.rails.get(rail.values.get("supply", ""))
    if not supply or values.get("always_on") or values.get("supply_feeds") == "power-stage":
        return
    switch = tree.nearest_switch(supply.name)
    if is_kernel_rail(supply) and not supply.values.get("always_on"):
        switch = supply.name
    if switch and switch != rail.name:
        cause = f"{switch} can be turned off, and when it returns the chip may come on by itself"
        fix = f"wire EN to an enable_gpio, or make {switch} always_on"
        rail.warn("software_enable", cause, fix)


def _kernels_supply(rail: Section, tree: Tree) -> None:
    supply = rail.values.get("supply", "")
    if supply not in tree.rails or not (switch := tree.nearest_switch(supply)):
        return
    for key in ("initial", "on_shutdown"):
        if owner := tree.with_value(switch, key, "off"):
            cause = f"it feeds {rail.name}, which the kernel owns, and stays on while that is on"
            tree.rails[owner].warn(key, cause, "remove the key, unless the kernel turns that off")


def _after(rail: Section, tree: Tree) -> None:
    if has_switch(rail) or rail.values.get("always_on"):
        return
    # The rail's supply and enabler, and the rails that they need, start before it anyway.
    earlier = {name for upper in tree.feeders(rail.name) for name in (upper, *tree.above[upper])}
    if loose := [n for n in rail.values.get("after", ()) if n in tree.rails and n not in earlier]:
        fix = f'add enable_gpio, or write enabled_by = "{loose[0]}" instead if that drives its EN'
        if "enabled_by" in rail.values:
            fix = how_to_switch(rail)
        rail.warn("after", "the daemon cannot hold back a rail with no enable", fix)


def _start_delay(rail: Section, tree: Tree) -> None:
    if not rail.values.get("start_delay"):
        return
    if line := tree.shared.get(rail.name):
        waits, subject = bool(line.needs or line.starts_after), "its shared enable line"
    else:
        waits, subject = bool(lines.needs(rail) or rail.values.get("starts_after")), "the rail"
    if not waits:
        cause = f"{subject} waits for no other rail, so there is nothing to count this from"
        rail.warn("start_delay", cause, "name that rail in supply or after, or remove the key")

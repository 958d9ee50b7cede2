"""Tries a profile against the board: what it asks of each rail, and what follows for the others.

A profile that works only while certain rails are off gets a warning, not an error.
"""

from collections.abc import Iterable

from vregd.config import couplings, limits
from vregd.config.model import Setting
from vregd.config.rail import has_switch, is_kernel_rail
from vregd.config.section import Section
from vregd.config.tree import Tree
from vregd.text import volts

MOST_NAMES = 8  # in one message

#: Maps each rail that goes off under a profile to the rail whose "off" setting causes that.
Down = dict[str, str]


def check(profile: Section, tree: Tree, links: couplings.Links, for_sleep: bool) -> None:
    asked: dict[str, int] = {}
    for name, setting in list(profile.values.items()):
        if is_kernel_rail(tree.rails[name]):
            cause = "a kernel driver owns the rail, so the daemon only watches it"
            profile.reject(name, cause, "leave it out")
            continue
        if setting.enabled is False:
            _check_off(profile, tree, name)
        if "part" in tree.rails[name].values and (
            voltage := _check_setting(profile, tree.rails[name], setting)
        ):
            asked[name] = voltage
    down = _taken_down(profile, tree)
    _check_lines(profile, tree)
    _check_needs(profile, tree, down)
    _check_dependants(profile, tree, down, for_sleep)
    _check_voltages(profile, tree, links, asked, down)


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - MOST_NAMES} more" * (len(every) > MOST_NAMES)
    return ", ".join(every[:MOST_NAMES]) + more


def _enabled(profile: Section, name: str) -> bool | None:
    setting: Setting = profile.values.get(name, Setting())
    return setting.enabled


def _check_setting(profile: Section, rail: Section, setting: Setting) -> int | None:
    """Returns the voltage that the setting asks for, if it asks for a valid one."""
    name, values = rail.name, rail.values
    part, low, high = values["part"], values.get("min_voltage"), values.get("max_voltage")
    voltage = setting.voltage
    if setting.eco_mode is not None and "eco_mode" not in part.options:
        profile.error(name, f"software cannot set this {part.name} part's eco mode", "leave it out")
    if not part.control:
        if voltage or setting.regulation_mode:
            fix = 'give only "on" or "off"' if has_switch(rail) else "leave it out"
            profile.error(name, "the rail's voltage is fixed", fix)
        return None
    if setting.regulation_mode and not part.control.has_divider:
        cause = f"a {part.name} part has no divider mode"
        profile.error(name, cause, "leave regulation_mode out")
        return None
    if setting.regulation_mode == "external":
        if voltage:
            profile.error(name, "in external mode the divider sets the voltage", "give only one")
        voltage = values.get("external_voltage")
    elif voltage:
        profile.values[name] = setting._replace(voltage=part.control.grid.up(voltage))
    if not (voltage and low and high):
        return None
    if problem := limits.outside(rail, voltage, "the rail's limits", rounds=bool(setting.voltage)):
        profile.error(name, *problem)
        return None
    return int(profile.values[name].voltage or part.control.grid.nearest(voltage))


def _check_off(profile: Section, tree: Tree, name: str) -> None:
    rail, fix = tree.rails[name], "leave it out"
    if always_on := tree.with_value(name, "always_on", True):
        why = "is" if always_on == name else f"shares its enable line with {always_on}, which is"
        profile.error(name, f"the rail {why} always_on, so it cannot be turned off", fix)
    elif not has_switch(rail):
        enabler = rail.values.get("enabled_by")
        why = f"is enabled by {enabler}" if enabler else "has no enable line"
        if switch := tree.nearest_switch(name):
            done = _enabled(profile, switch) is False
            fix += f": it goes off with {switch}" if done else f", and turn off {switch} instead"
        profile.error(name, f"the rail {why}, so it cannot be turned off by itself", fix)


def _taken_down(profile: Section, tree: Tree) -> Down:
    off = [n for n in profile.values if _enabled(profile, n) is False and tree.can_switch_off(n)]
    down = {name: name for name in off}
    for name in off:
        for other in tree.on_line(name):
            down.setdefault(other, name)
    for name in tree.above if down else ():
        if not has_switch(tree.rails[name]) and not is_kernel_rail(tree.rails[name]):
            for feeder in tree.feeders(name):
                if feeder in down:
                    down.setdefault(name, down[feeder])
    return down


def _check_lines(profile: Section, tree: Tree) -> None:
    for members in dict.fromkeys(tree.on_line(n) for n in profile.values if n in tree.shared):
        on, off, omitted = (
            [name for name in members if _enabled(profile, name) is enabled]
            for enabled in (True, False, None)
        )
        if on and off:
            cause = f"it shares its enable line with {off[0]}, which this turns off"
            profile.error(on[0], cause, "turn both on, or both off")
        elif omitted and (on or off) and tree.can_switch_off(members[0]):
            state = "on" if on else "off"
            cause = f"its enable line also turns {state} {_listed(omitted)}, which this leaves out"
            profile.warn((on or off)[0], cause, f"turn each rail of the line {state} here")


def _check_needs(profile: Section, tree: Tree, down: Down) -> None:
    for name in profile.values:
        if _enabled(profile, name) and down.get(name) not in tree.on_line(name):
            # Prefer to report a rail that the profile itself names, which is clearer.
            clashes = ((down[upper] != upper, upper) for upper in tree.above[name] & down.keys())
            if clash := min(clashes, default=None):
                indirect, upper = clash
                how = f"goes off with {down[upper]}, which " * indirect
                cause = f"it needs {upper}, which {how}this turns off"
                profile.error(name, cause, "change one of them")


def _check_dependants(profile: Section, tree: Tree, down: Down, for_sleep: bool) -> None:
    left: dict[str, list[str]] = {}
    stuck: dict[str, list[str]] = {}
    kernels: dict[str, list[str]] = {}
    for name, above in tree.above.items() if down else ():
        rail = tree.rails[name]
        if name in down or _enabled(profile, name) is not None:
            continue
        if tree.can_switch_off(name) and (uppers := above & down.keys()):
            nearest = max(uppers, key=lambda upper: (len(tree.above[upper]), upper))
            left.setdefault(down[nearest], []).append(name)
        elif is_kernel_rail(rail) and rail.values.get("supply") in down:
            kernels.setdefault(down[rail.values["supply"]], []).append(name)
        elif not has_switch(rail) and not rail.values.get("always_on"):
            for upper in down.keys() & rail.values.get("after", ()):
                stuck.setdefault(down[upper], []).append(name)

    outcome = "both stay on while the system sleeps" if for_sleep else "the profile is refused"
    for name, lowers in left.items():
        cause = (
            f"it is needed by {_listed(lowers)}, which this leaves out: if that is on, {outcome}"
        )
        profile.warn(name, cause, f"turn off {_listed(lowers)} here too")
    for name, lowers in kernels.items():
        cause = f"it feeds {_listed(lowers)}, which the kernel owns: if that is on, {outcome}"
        profile.warn(name, cause, "leave it out, unless the kernel has turned that off by then")
    for name, lowers in sorted(stuck.items()):
        cause = f"it is needed by {_listed(lowers)}, which nothing can turn off, so {outcome}"
        fix = f"leave it out, or if it drives the EN of {lowers[0]}, use enabled_by, not after"
        profile.warn(name, cause, fix)


def _check_voltages(
    profile: Section, tree: Tree, links: couplings.Links, asked: dict[str, int], down: Down
) -> None:
    if not asked or not links:
        return
    raised, beyond = couplings.settle(asked, links, tree.rails, down)
    if beyond:
        link, seen = beyond.link, {beyond.link.follower}
        first = link.leader  # walk back to the start of the chain of links
        while first in raised and first not in seen:
            seen.add(first)
            first = raised[first].link.leader
        if first in asked:  # otherwise couplings.check has reported the board's own problem
            limit = tree.rails[link.follower].values["max_voltage"]
            cause = (
                f"{volts(asked[first])} cannot be reached while {link.follower} is on: "
                f"{link.source} would take that to {volts(beyond.voltage)}, "
                f"above its max_voltage, {volts(limit)}"
            )
            profile.warn(first, cause, "ask for less, or check the limits")
        return
    for name, voltage in asked.items():
        if name in raised:
            link, least = raised[name]
            cause = (
                f"while {link.leader} is on, {link.source} raises it "
                f"from {volts(voltage)} to at least {volts(least)}"
            )
            profile.warn(name, cause, f"write {volts(least)}, unless that is intended")

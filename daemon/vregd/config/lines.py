"""Checks GPIO lines that rails share. A shared enable line becomes a node of the power tree."""

from collections.abc import Mapping
from typing import NamedTuple

from vregd.chips import fixed
from vregd.chips.part import Components, Timing
from vregd.config.model import RailConfig
from vregd.config.rail import daemon_latches, has_switch
from vregd.config.section import Section

KEYS = ("enable_gpio", "power_good_gpio", "fault_gpio")
SETTINGS = ("active_low", "bias", "drive")


class Shared(NamedTuple):
    """A shared enable line. It waits for every rail that any of its own rails waits for."""

    name: str
    rails: tuple[str, ...]
    needs: tuple[str, ...]
    starts_after: tuple[str, ...]


def needs(rail: Section) -> list[tuple[str, str]]:
    """The rails that this rail needs, as (key, rail name) pairs."""
    feeders = [(key, rail.values[key]) for key in ("supply", "enabled_by") if key in rail.values]
    return feeders + [("after", name) for name in rail.values.get("after", ())]


def check(rails: Mapping[str, Section]) -> dict[str, Shared]:
    """Returns a map from each rail on a shared enable line to that line."""
    users: dict[str, list[tuple[str, Section]]] = {}
    for rail in rails.values():
        for key in KEYS:
            if spec := rail.values.get(key):
                _join(users.setdefault(spec.identity, []), key, rail)
    _check_select_lines(rails, users)
    shared: dict[str, Shared] = {}
    for identity, (first, *others) in users.items():
        if first[0] == "enable_gpio" and others:
            line = _share(identity, [rail for _, rail in (first, *others)], rails)
            shared |= dict.fromkeys(line.rails, line)
    return shared


def _check_select_lines(
    rails: Mapping[str, Section], users: Mapping[str, list[tuple[str, Section]]]
) -> None:
    taken = {line: f"the {key} of {rail.name}" for line, ((key, rail), *_) in users.items()}
    for rail in rails.values():
        for spec in rail.values.get("select_gpios", ()):
            if spec.identity in taken:
                cause = f"the line {spec.identity} is {taken[spec.identity]} already"
                rail.error("select_gpios", cause, "a select line has one use: check the schematic")
            taken.setdefault(spec.identity, f"a select line of {rail.name}")


def _join(users: list[tuple[str, Section]], key: str, rail: Section) -> None:
    spec, (its_key, first) = rail.values[key], users[0] if users else (key, rail)
    if its_key != key:
        cause = f"the line {spec.identity} is the {its_key} of {first.name} already"
        fix = "check the schematic"
        if first is not rail and {key, its_key} == {"enable_gpio", "power_good_gpio"}:
            leader, follower = (first, rail) if key == "enable_gpio" else (rail, first)
            fix = (
                f"if the power-good of {leader.name} drives the EN of {follower.name}, "
                f'give {follower.name} enabled_by = "{leader.name}" in place of enable_gpio'
            )
        rail.error(key, cause, fix)
    elif differing := [s for s in SETTINGS if getattr(spec, s) != getattr(first.values[key], s)]:
        cause = f"{first.name} has the line {spec.identity} too, with other settings"
        rail.error(key, cause, f"give both the same {' and '.join(differing)}")
    else:
        users.append((key, rail))


def _share(identity: str, members: list[Section], rails: Mapping[str, Section]) -> Shared:
    inside = _switched_with(members, rails)
    outer: dict[str, dict[str, None]] = {"needs": {}, "starts_after": {}}
    waiting = list(members)  # grows by the switchless rails that lie between two members
    for rail in waiting:
        order = [("starts_after", name) for name in rail.values.get("starts_after", ())]
        for key, name in needs(rail) + order:
            if name in inside and (key == "supply" or rail not in members):
                waiting += [rails[name]] if rails[name] not in waiting else []
            elif name in inside and name != rail.name:  # tree.order reports a self-reference
                cause = f"{name} is switched by the same line, so it cannot come on first"
                rail.error(key, cause, "leave it out")
            elif name in rails and name not in inside:
                outer[key if key == "starts_after" else "needs"][name] = None
    _check_agreement(members)
    name = f"the enable line {identity}"
    while name in rails:
        name += "'"
    names = tuple(rail.name for rail in members)
    return Shared(name, names, tuple(outer["needs"]), tuple(outer["starts_after"]))


def _switched_with(members: list[Section], rails: Mapping[str, Section]) -> set[str]:
    """The rails on a line, plus the rails with no switch that come on with them."""
    found, count = {rail.name for rail in members}, 0
    while count != len(found):
        count = len(found)
        found |= {
            name
            for name, rail in rails.items()
            if not has_switch(rail) and any(k != "after" and n in found for k, n in needs(rail))
        }
    return found


def _check_agreement(members: list[Section]) -> None:
    always_on = next((rail for rail in members if rail.values.get("always_on")), None)
    initially_on = next((rail for rail in members if rail.values.get("initial") == "on"), None)
    for rail in members:
        # If the rail itself is always_on, rail.check has already reported these keys.
        for key in () if rail.values.get("always_on") else _keys_that_turn_off(rail):
            if always_on:
                cause = f"{always_on.name} has the same enable line, and is always_on"
                rail.error(key, cause, f"remove this, or the always_on of {always_on.name}")
            elif initially_on and key == "initial":
                cause = f'{initially_on.name} has the same enable line, and initial = "on"'
                rail.error(key, cause, "give both the same")


def _keys_that_turn_off(rail: Section) -> list[str]:
    """The rail's keys that can make the daemon turn it off."""
    values, part = rail.values, rail.values.get("part")
    keys = [key for key in ("initial", "on_shutdown") if values.get(key) == "off"]
    limits = ("hiccup_timeout", "hiccup_limit", "critical_temperature", "critical_current")
    keys += [key for key in limits if key in values]
    if part and daemon_latches(rail, part):
        keys.append("fault_response")
    return keys


def add_nodes(
    rails: Mapping[str, RailConfig], shared: Mapping[str, Shared]
) -> dict[str, RailConfig]:
    """Returns the rails in order, with each shared line's node just before its first rail."""
    nodes: dict[str, RailConfig] = {}
    for name, rail in rails.items():
        line = shared.get(name)
        if line and line.name not in nodes:
            nodes[line.name] = _node(line, [rails[member] for member in line.rails])
        nodes[name] = rail._replace(shared_line=line.name, initial="keep") if line else rail
    return nodes


def _node(line: Shared, members: list[RailConfig]) -> RailConfig:
    """A shared line's node. The rails keep their min_off_time, discharge_time, pins and sensors."""
    return RailConfig(
        line.name,
        fixed.PART,
        Components(),
        Timing(None, 0.0, 0.0),
        external_voltage=0,
        min_voltage=0,
        max_voltage=0,
        startup_timeout=min(rail.startup_timeout for rail in members),
        min_off_time=0.0,
        debounce=0.0,
        options={},
        always_on=any(rail.always_on for rail in members),
        initial=next((rail.initial for rail in members if rail.initial != "keep"), "keep"),
        enable_gpio=members[0].enable_gpio,
        after=line.needs,
        starts_after=line.starts_after,
        start_delay=max(rail.start_delay for rail in members),
        poll_interval=min(rail.poll_interval for rail in members),
    )

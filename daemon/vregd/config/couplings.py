"""Checks that the bounds which `coupled` and `dropout` put on voltages can all be met."""

from collections.abc import Collection, Mapping
from math import gcd
from typing import NamedTuple

from vregd.config import divider
from vregd.config.model import Coupling
from vregd.config.rail import is_kernel_rail
from vregd.config.section import Section
from vregd.config.supplies import has_limits, is_adjustable
from vregd.config.tree import Rails
from vregd.text import quoted, suggest, volts


class Link(NamedTuple):
    """While both are on, `follower` is kept at or above the voltage of `leader` plus `offset`."""

    leader: str
    follower: str
    offset: int
    owner: str  # the rail whose table asks for it
    key: str

    @property
    def source(self) -> str:
        return f"the {'dropout' if self.key == 'dropout' else 'coupling'} of {self.owner}"


#: The links, grouped by the name of their leader.
Links = Mapping[str, list[Link]]


class Raised(NamedTuple):
    link: Link  # the link that last raised the rail
    voltage: int


def check(rails: Rails) -> Links:
    found: list[Link] = []
    for rail in rails.values():
        found += _coupling(rail, rails) + _dropout(rail, rails)
    if _check_room(found, rails):
        _check_limits(found, rails)
    for link in found:
        _check_start(link, rails)
        _check_suspend(link, rails)
    return _by_leader(found)


def _by_leader(links: list[Link]) -> Links:
    grouped: dict[str, list[Link]] = {}
    for link in links:
        grouped.setdefault(link.leader, []).append(link)
    return grouped


def settle(
    asked: Mapping[str, int], links: Links, rails: Rails, off: Collection[str] = ()
) -> tuple[dict[str, Raised], Raised | None]:
    """Starts each rail at its `asked` voltage, or else its lower limit, and applies the links.

    Returns the rails that the links raise, and the first raise past a rail's upper limit, if any.
    Such a raise ends the search.
    """
    raised: dict[str, Raised] = {}

    def voltage(name: str) -> int:
        if name in raised:
            return raised[name].voltage
        return int(asked.get(name, rails[name].values["min_voltage"]))

    pending = dict.fromkeys(name for name in links if name not in off)
    while pending:
        leader, _ = pending.popitem()
        for link in links.get(leader, ()):
            values, least = rails[link.follower].values, voltage(leader) + link.offset
            if link.follower not in off and least > voltage(link.follower):
                raised[link.follower] = Raised(link, values["part"].control.grid.up(least))
                if voltage(link.follower) > values["max_voltage"]:
                    return raised, raised[link.follower]
                pending[link.follower] = None
    return raised, None


def _dropout(rail: Section, rails: Rails) -> list[Link]:
    supply = rails.get(rail.values.get("supply", ""))
    if "dropout" in rail.values and has_limits(rail) and supply and is_adjustable(supply):
        link = Link(rail.name, supply.name, rail.values["dropout"], rail.name, "dropout")
        return [] if supply is rail else [link]
    return []


def _coupling(rail: Section, rails: Rails) -> list[Link]:
    coupled, part = rail.values.get("coupled"), rail.values.get("part")
    if not coupled or not part:
        return []
    other = rails.get(coupled.rail)
    if other is None or other is rail:
        others = [name for name in rails if name != rail.name]
        cause = f"there is no other rail {quoted(coupled.rail)}"
        rail.error("coupled", cause, suggest(coupled.rail, others))
    elif "part" in other.values and not other.values["part"].control:
        fix = "use min_voltage and max_voltage to stay close to it"
        why = "is the kernel's to set" if is_kernel_rail(other) else "is fixed"
        rail.error("coupled", f"the voltage of {other.name} {why}", fix)
    elif "part" in other.values:
        return _offsets(rail, other, coupled)
    return []


def _common_step(*pair: Section) -> int:
    """The greatest common divisor of all differences between the two rails' grid voltages."""
    first, *others = (v for rail in pair for v in rail.values["part"].control.grid.voltages)
    return gcd(*(voltage - first for voltage in others))


def _room(*pair: Section) -> int:
    """How far apart two offsets must be, so that one of the rails can always take its next step.

    With equal grids, one step is enough. With different grids it takes more, since each rail
    could otherwise be just short of the room for its own step.
    """
    return int(sum(rail.values["least_step"] for rail in pair)) - _common_step(*pair)


def _offsets(rail: Section, other: Section, coupled: Coupling) -> list[Link]:
    low, high = coupled.min_offset, coupled.max_offset
    step, room = _common_step(rail, other), _room(rail, other)
    low, high = low and low + -low % step, high and high - high % step
    if low is not None and high is not None and high - low < room:
        cause = "this leaves no room for a step, and the two rails can only move in turns"
        spread = -(-room // (2 * step)) * step
        apart = "that far" if spread == room else volts(room)
        fix = f"give a max_spread of {volts(spread)} or more, or offsets at least {apart} apart"
        rail.error("coupled", cause, fix)
        return []
    rail.values["coupled"] = Coupling(coupled.rail, low, high)
    if not (has_limits(rail) and has_limits(other)):
        return []
    own, its = rail.values, other.values
    least, most = own["min_voltage"] - its["max_voltage"], own["max_voltage"] - its["min_voltage"]
    if (high is not None and least > high) or (low is not None and most < low):
        cause = f"the limits keep it from lying that close to, or that far from, {other.name}"
        rail.error("coupled", cause, "widen the coupling or the limits")
        return []
    links = [] if low is None else [Link(other.name, rail.name, low, rail.name, "coupled")]
    return links + (
        [] if high is None else [Link(rail.name, other.name, -high, rail.name, "coupled")]
    )


def _check_room(links: list[Link], rails: Rails) -> bool:
    """Two keys that bind the same pair of rails must leave room for a step between them."""
    seen: dict[tuple[str, str], list[Link]] = {}
    for link in links:
        for back in seen.get((link.follower, link.leader), ()):
            if link.offset + back.offset > -_room(rails[link.leader], rails[link.follower]):
                cause = f"together with {back.source}, this leaves no room for a step"
                rails[link.owner].error(link.key, cause, "widen or remove one of the two")
                return False
        seen.setdefault((link.leader, link.follower), []).append(link)
    return True


def _check_limits(links: list[Link], rails: Rails) -> None:
    """Each link fits the limits of its own two rails, but a chain of links may not."""
    # A chain of max_spread links is only a warning, so that existing files keep loading.
    spreads = [k for k in links if k.key == "coupled" and _is_spread(rails[k.owner])]
    for some, report in ((spreads, Section.warn), (links, Section.error)):
        if beyond := settle({}, _by_leader(some), rails)[1]:
            link = beyond.link
            cause = (
                f"with all the rails on that are linked to it, {link.follower} would have to lie "
                f"above its max_voltage, {volts(rails[link.follower].values['max_voltage'])}"
            )
            report(rails[link.owner], link.key, cause, "check their offsets, dropouts and limits")
            return


def _is_spread(rail: Section) -> bool:
    written = rail.given["coupled"][0]
    return isinstance(written, dict) and "max_spread" in written


def _check_start(link: Link, rails: Rails) -> None:
    """Checks the link at the divider and boot voltages, which apply until the first write."""
    leader, follower = rails[link.leader].values, rails[link.follower].values
    # A divider's voltage counts as the nearest grid voltage, so allow half a step.
    control = follower["part"].control
    slack = control.grid.step // 2 if control.has_divider else 0
    for key, when in (("external_voltage", "on the dividers"), ("boot_voltage", "after boot")):
        lead, follow = (each.get(key, each.get("external_voltage")) for each in (leader, follower))
        if lead and follow and lead + link.offset - follow > slack:
            cause = (
                f"{when}, {link.leader} is at {volts(lead)} and {link.follower} at "
                f"{volts(follow)}, but this asks for {volts(lead + link.offset)} or more"
            )
            what = key if key == "boot_voltage" else divider.key_of(rails[link.follower])
            fix = f"check {what}, or make sure that the board can start like that"
            rails[link.owner].warn(link.key, cause, fix)
            return


def _check_suspend(link: Link, rails: Rails) -> None:
    """Checks the link while suspend stops a PWM. Assumes the best case for a rail with no PWM."""
    leader, follower = rails[link.leader].values, rails[link.follower].values
    lead, follow = (v["part"].control and v["part"].control.asleep for v in (leader, follower))
    if lead is None and follow is None:
        return
    least = (leader["min_voltage"] if lead is None else lead) + link.offset
    if least > (most := follower["max_voltage"] if follow is None else follow):
        cause = (
            f"while system suspend stops the PWM, this asks for at least {volts(least)} "
            f"from {link.follower}, which {'is limited to' if follow is None else 'is at'} "
            f"{volts(most)}"
        )
        fix = "make sure that the board can take that, or do not let the system suspend"
        rails[link.owner].warn(link.key, cause, fix)

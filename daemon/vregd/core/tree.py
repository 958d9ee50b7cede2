"""The power tree: joins rails as their configuration says, and keeps each informed of the others.

A rail sums up its state for its direct neighbours alone, and a change travels on only as far as it
alters a summary. So no question about the tree needs a walk through it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from math import inf

from vregd.core import doubt
from vregd.core.arbiter import links_of
from vregd.core.known import FAULT, OFF, ON, STARTING, STARVED, STOPPING, UNKNOWN, Feed
from vregd.core.rail import Above, Below, Rail

_NOTHING_ABOVE = Above()
_FEEDS = {STARTING: Feed.RISING, STOPPING: Feed.FALLING, FAULT: Feed.FAILED, STARVED: Feed.FAILED}


def link(rails: Mapping[str, Rail]) -> None:
    """`rails` is in power-up order."""
    for position, rail in enumerate(rails.values()):
        config = rail.config
        rail.position, rail.dependants, rail.group, rail.links = position, [], [rail], []
        rail.below, rail.outlook, rail.stance = Below(), None, None
        rail.supply = rails[config.supply] if config.supply else None
        rail.needs = [rails[name] for name in config.needs]
        for need in rail.needs:
            need.dependants.append(rail)
    for rail in rails.values():
        for new in links_of(rail.config):
            one, other = rails[new.rail], rails[new.other]
            group = sorted({*one.group, *other.group}, key=lambda member: member.position)
            links = list(dict.fromkeys([*one.links, *other.links, new]))
            for member in group:
                member.group, member.links = group, links


def inform(rails: Mapping[str, Rail]) -> None:
    """After `link`: go through the tree once each way, so that no summary of the old one counts."""
    for rail in reversed(list(rails.values())):
        _tell_needs(rail)
    for rail in rails.values():
        rail.touch()
        spread_change(rail)


def upward(rails: Iterable[Rail], go_on: Callable[[Rail], bool]) -> list[Rail]:
    """The rails and what they need, going past only those for which `go_on` is true."""
    return sorted(_walk(rails, lambda r: r.needs if go_on(r) else ()), key=lambda r: r.position)


def fed_by(supply: Rail) -> Iterator[Rail]:
    """A rail and all that it feeds, directly or not."""
    return _walk([supply], lambda rail: [d for d in rail.dependants if d.supply is rail])


def downward(rails: Iterable[Rail]) -> Iterator[Rail]:
    return _walk(rails, lambda rail: rail.dependants)


def _walk(rails: Iterable[Rail], onward: Callable[[Rail], Iterable[Rail]]) -> Iterator[Rail]:
    found = list(rails)
    seen = set(found)
    for rail in found:
        yield rail
        for other in onward(rail):
            if other not in seen:
                seen.add(other)
                found.append(other)


def spread_change(rail: Rail) -> None:
    """Bring a rail up to date with its neighbours, and them with it."""
    agenda = rail.agenda
    if (above := _gather(rail) if rail.needs else _NOTHING_ABOVE) != rail.above:
        rail.above = above
        agenda.touched[rail] = None
        agenda.stir(rail)
        rail.notify()
    if (above.culprit or rail.wanted.latch) and rail.phase not in (OFF, UNKNOWN):
        _suffer(rail)
    if rail.dependants and (outlook := _outlook(rail)) != rail.outlook:
        rail.outlook = outlook
        agenda.unspread.update(dict.fromkeys(rail.dependants))
    if rail.needs:
        _tell_needs(rail)


def _gather(rail: Rail) -> Above:
    culprit = leaving = None
    for need in rail.needs:
        if outlook := need.outlook:
            culprit, leaving = culprit or outlook.culprit, leaving or outlook.leaving
    if rail.supply and (outlook := rail.supply.outlook):
        return Above(outlook.feed, culprit, leaving, outlook.shaky, outlook.polled_supply)
    return Above(Feed.UP, culprit, leaving)


def _suffer(rail: Rail) -> None:
    """A fault marks its victims at once, so they go down even if it ends a moment later."""
    culprit = rail if rail.wanted.latch else rail.above.culprit
    if rail.can_switch_off and not rail.victim_of:
        rail.victim_of = culprit
        rail.touch()
    starver = rail.above.culprit
    if starver and rail.above.feed is Feed.FAILED and rail.phase in (STARTING, ON, FAULT):
        rail.fed_until = _last_good(rail.supply)
        doubt.suspect_restart(rail, rail.fed_until)
        doubt.probe(rail, rail.fed_until)
        doubt.expect_silence(rail)
        rail.parked = False
        rail.enter(STARVED, starver.as_cause())


def _last_good(supply: Rail | None) -> float:
    """When a failed chain of supplies is last known to have regulated."""
    if supply and supply.phase is STARVED:
        return supply.fed_until
    return supply.pin.fell_at if supply and supply.pin and supply.pin.dropped else -inf


def _outlook(rail: Rail) -> Above:
    above, phase = rail.above, rail.phase
    if phase is OFF:
        coming = rail.preparing or (above.feed is Feed.COMING and not rail.can_switch_off)
        feed = Feed.COMING if coming else Feed.DOWN
    elif phase is UNKNOWN:
        feed = _feed_of_unreachable(rail) if rail.error else Feed.UNSEEN
    elif phase is ON:
        feed = Feed.FALLING if rail.is_giving_way else above.feed
    else:
        feed = _FEEDS[phase]
    failed = phase is FAULT or (rail.wanted.latch and phase is not UNKNOWN)
    culprit = rail if failed else rail.victim_of or above.culprit
    if phase is STARVED and not culprit:  # it has yet to notice that its supply is back
        feed = Feed.RISING
    leaving = None if rail.can_switch_off else above.leaving
    if rail.should_stop and phase is not OFF:
        leaving = rail
    return Above(
        feed,
        culprit,
        leaving,
        rail.shaky,
        rail if rail.polled_witness else above.polled_supply,
    )


def _feed_of_unreachable(rail: Rail) -> Feed:
    """The pins of the parts that it feeds float up if it is off, so they cannot be left to say."""
    if rail.unpowered or (rail.switched is False and rail.adopted):
        return Feed.DOWN
    good = rail.pin.good if rail.pin else None
    was_switching = rail.switched is not True and rail.switched_at
    return rail.above.feed if good or (good is None and not was_switching) else Feed.LOST


def _tell_needs(rail: Rail) -> None:
    below, runs = rail.below, rail.phase is not OFF
    stays = runs and rail.can_switch_off and rail.should_run and not rail.victim_of
    stance = (
        # One that is on by a request of its own keeps its needs on, and holds add nothing to that.
        rail.held and not (stays and rail.wanted.enabled is True),
        bool(below.staying) or stays or (rail.will_not_stop and not rail.victim_of),
        bool(below.running) or (runs and rail.switch_works and not _is_cut_off(rail)),
        _is_exposed(rail),
    )
    if stance == rail.stance:
        return
    rail.stance = stance
    for need in rail.needs:
        sets = need.below.holding, need.below.staying, need.below.running, need.below.exposed
        flags = (*stance[:3], stance[3] and need is rail.supply)
        for members, flag in zip(sets, flags, strict=True):
            was_empty = not members
            if flag:
                members[rail] = None
            else:
                members.pop(rail, None)
            if was_empty != (not members):
                need.touch()


def _is_cut_off(rail: Rail) -> bool:
    """It is being stopped, and all that remains is to ask its chip. No pin waits for that."""
    chip = rail.chip
    bit_is_clear = chip is None or chip.bit is False
    is_open = rail.switch_on is False and bit_is_clear
    return rail.phase is STOPPING and is_open and not rail.pin


def _is_exposed(rail: Rail) -> bool:
    if rail.ramping and rail.chip and not rail.chip.stuck:
        return True  # a write from before the power cycle is still on its way
    if rail.phase is UNKNOWN:
        return not rail.error
    if rail.can_switch_off:
        return bool(rail.switch and rail.switch.on and not rail.switch.lost)
    return bool(rail.below.exposed)

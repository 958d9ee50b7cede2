"""The power tree: links the rails as configured, and passes each rail's state to its neighbours.

A rail sends a summary of its state to its direct neighbours only, and a change propagates only as
far as it alters a summary. So a rail can decide what to do without walking the tree.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from math import inf

from vregd.core import arbiter, doubt, ties, witnesses
from vregd.core.known import FAULT, OFF, ON, STARTING, STARVED, STOPPING, UNKNOWN, Feed
from vregd.core.rail import Rail
from vregd.core.summary import Above, Below

_NOTHING_ABOVE = Above()
_FEEDS = {STARTING: Feed.RISING, STOPPING: Feed.FALLING, FAULT: Feed.FAILED, STARVED: Feed.FAILED}


def link(rails: Mapping[str, Rail]) -> None:
    """Connect the rails as their configuration says. `rails` must be in power-up order."""
    for position, rail in enumerate(rails.values()):
        config = rail.config
        rail.position, rail.dependants, rail.group, rail.links = position, [], [rail], ()
        rail.below, rail.sent_down, rail.sent_up = Below(), None, None
        rail.supply = rails[config.supply] if config.supply else None
        rail.enabler = rails[config.enabler] if config.enabler else None
        rail.feeders = [feeder for feeder in (rail.supply, rail.enabler) if feeder]
        rail.switcher, rail.members = rails[config.shared_line or rail.name], []
        if config.shared_line:
            rail.switcher.members.append(rail)
        rail.leaders = [rails[name] for name in config.starts_after if not config.shared_line]
        rail.needs = [rails[name] for name in config.needs]
        for need in rail.needs:
            need.dependants.append(rail)
    for new in arbiter.links({name: rail.config for name, rail in rails.items()}):
        one, other = rails[new.rail], rails[new.other]
        group = sorted({*one.group, *other.group}, key=_position)
        links = tuple(dict.fromkeys([*one.links, *other.links, new]))
        for member in group:
            member.group, member.links = group, links
    for rail in rails.values():
        near = {name for link in rail.links if rail.name in link[:2] for name in link[:2]}
        rail.linked = [r for r in rail.group if r.name in near and r.chip and r is not rail]
    ties.link(rails.values())


def _position(rail: Rail) -> int:
    return rail.position


def inform(rails: Mapping[str, Rail]) -> None:
    """After `link`, recompute every summary, in one pass up the tree and one pass down."""
    for rail in reversed(list(rails.values())):
        _tell_needs(rail)
    for rail in rails.values():
        rail.touch()
        propagate(rail)


def upward(rails: Iterable[Rail], go_on: Callable[[Rail], bool]) -> list[Rail]:
    """The rails and what they need, going past only those for which `go_on` is true."""
    return sorted(_walk(rails, lambda r: r.needs if go_on(r) else ()), key=_position)


def fed_by(feeder: Rail) -> Iterator[Rail]:
    """A rail and all that it feeds or enables, directly or not."""
    return _walk([feeder], lambda rail: [d for d in rail.dependants if rail in d.feeders])


def feeding(rail: Rail) -> Iterator[Rail]:
    """A rail and all that feed or enable it, directly or not."""
    return _walk([rail], lambda each: each.feeders)


def followers(rails: Collection[Rail]) -> list[Rail]:
    """Return the rails with no switch that go off with these rails, in power-up order."""

    def onward(rail: Rail) -> list[Rail]:
        fed = [d for d in rail.dependants if rail in d.feeders and not d.switcher.config.has_switch]
        return rail.members + fed

    return sorted(set(_walk(rails, onward)).difference(rails), key=_position)


def with_followers(rails: Collection[Rail]) -> list[Rail]:
    """The rails, and those that come on with them."""
    found = dict.fromkeys(rails)
    for rail in followers([rail for rail in rails if rail.phase is OFF]):
        if all(feeder in found or feeder.phase is not OFF for feeder in rail.feeders):
            found[rail] = None
    return list(found)


def downward(rails: Iterable[Rail]) -> Iterator[Rail]:
    return _walk(rails, lambda rail: rail.dependants)


def branch(rail: Rail) -> list[Rail]:
    """A rail, all that need it and all that share a switch with those, in power-up order."""
    return sorted(_walk([rail], lambda each: (each.switcher, *each.dependants)), key=_position)


def connected(rails: Iterable[Rail]) -> list[Rail]:
    """The rails and all that are joined to them in any way, in power-up order."""
    return sorted(_walk(rails, lambda r: (*r.needs, *r.dependants, *r.group)), key=_position)


def _walk(rails: Iterable[Rail], onward: Callable[[Rail], Iterable[Rail]]) -> Iterator[Rail]:
    found = list(rails)
    seen = set(found)
    for rail in found:
        yield rail
        for other in onward(rail):
            if other not in seen:
                seen.add(other)
                found.append(other)


def propagate(rail: Rail) -> None:
    """Update the rail's view of its neighbours, and send them its own summaries."""
    agenda = rail.agenda
    if (above := _gather(rail) if rail.needs else _NOTHING_ABOVE) != rail.above:
        rail.above = above
        agenda.touched[rail] = None
        agenda.schedule(rail)
        rail.notify()
    if (above.culprit or rail.wanted.latch) and rail.phase not in (OFF, UNKNOWN):
        _mark_victim(rail)
    if rail.tied:
        ties.update(rail)
    if rail.dependants and (sent_down := _summary_for_dependants(rail)) != rail.sent_down:
        rail.sent_down = sent_down
        agenda.unpropagated.update(dict.fromkeys(rail.dependants))
    for member in rail.members:  # their latch, errors and record depend on the line's
        agenda.touched[member] = None
        agenda.schedule(member)
        member.notify()
    if rail.needs or rail.leaders:
        _tell_needs(rail)


def _gather(rail: Rail) -> Above:
    culprit = leaving = None
    for need in rail.needs:
        if sent_down := need.sent_down:
            culprit = culprit or sent_down.culprit
            # Of two that are leaving, the one that came on later goes first.
            leaving = max(filter(None, (leaving, sent_down.leaving)), key=_position, default=None)
    supply = (rail.supply and rail.supply.sent_down) or _NOTHING_ABOVE
    enabler = (rail.enabler and rail.enabler.sent_down) or _NOTHING_ABOVE
    feed = min(supply.feed, enabler.feed, key=lambda feed: feed.value)
    polled = tuple(dict.fromkeys((*supply.polled, *enabler.polled)))
    suspect = supply.suspect or enabler.suspect
    return Above(feed, culprit, leaving, suspect, polled, supply.feed, enabler.feed)


def _mark_victim(rail: Rail) -> None:
    """Mark the rail as a fault's victim at once, so that it goes off even if the fault is brief."""
    culprit = rail if rail.wanted.latch else rail.above.culprit
    if rail.phase is FAULT and culprit in rail.tied and not rail.above.leaving:
        return  # they share one fault, and their pin can show its end only while both are on
    if rail.can_switch_off and not rail.victim_of:
        rail.victim_of = culprit
        rail.touch()
    starver = rail.above.culprit
    if starver and rail.above.feed is Feed.FAILED and rail.phase in (STARTING, ON, FAULT):
        rail.fed_until = _last_good(rail.feeder)
        doubt.suspect_restart(rail, rail.fed_until)
        doubt.probe(rail, rail.fed_until)
        doubt.expect_silence(rail)
        rail.parked = False
        rail.enter(STARVED, starver.as_cause())


def _last_good(feeder: Rail) -> float:
    """When a failed chain of feeders is last known to have regulated."""
    if feeder.phase is STARVED:
        return feeder.fed_until
    return feeder.pin.fell_at if feeder.pin and feeder.pin.dropped else -inf


def _summary_for_dependants(rail: Rail) -> Above:
    above, phase = rail.above, rail.phase
    if phase is OFF:
        coming = rail.preparing or (above.feed is Feed.COMING and not rail.can_switch_off)
        feed = Feed.COMING if coming else Feed.DOWN
    elif phase is UNKNOWN:
        feed = _feed_of_unreachable(rail) if rail.error else Feed.UNSEEN
    elif phase is ON:
        feed = Feed.LEAVING if rail.is_stopping_for_fault else above.feed
        feed = Feed.FALLING if above.gate.is_down and not rail.unpowered else feed
    elif phase is STARTING and rail.error and not (rail.pin and not rail.pin.lost):
        feed = Feed.LOST  # nothing can show the end of its start
    else:
        feed = Feed.LEAVING if rail.will_not_stop else _FEEDS[phase]
    failed = phase is FAULT or (rail.wanted.latch and phase is not UNKNOWN)
    is_off_by_kernel = rail.watch and phase is OFF and not (rail.cut_off or rail.switch_on)
    culprit = rail if failed or is_off_by_kernel else rail.victim_of or above.culprit
    if phase is STARVED and not culprit:  # it has yet to notice that its supply is back
        feed = Feed.RISING
    leaving = rail if rail.should_stop else None if rail.can_switch_off else above.leaving
    return Above(
        feed,
        culprit,
        None if phase is OFF else leaving,
        phase is not OFF and rail.suspect,
        (rail,) if witnesses.polled(rail) else above.polled,
    )


def _feed_of_unreachable(rail: Rail) -> Feed:
    """Estimate whether a rail that cannot be reached is feeding its dependants.

    Their own power-good pins cannot tell, because those float high if this rail is off.
    """
    if rail.cut_off or (rail.switched is False and rail.adopted):
        return Feed.DOWN
    good = rail.pin.good if rail.pin else None
    was_switching = rail.switched is not True and rail.switched_at
    return rail.above.feed if good or (good is None and not was_switching) else Feed.LOST


def _tell_needs(rail: Rail) -> None:
    below, runs = rail.below, rail.phase is not OFF
    stays = runs and rail.can_switch_off and rail.should_run and not rail.victim_of
    stays = stays or (runs and rail.watch is not None and not rail.above.culprit)
    running = bool(below.running) or rail.discharging
    running = running or (_is_awaited(rail) if runs else _may_have_started_itself(rail))
    # A shared line may have been found on, while the supply of one of its rails is off.
    is_complete = not any(member.phase is OFF and member.held for member in rail.members)
    sent_up = (
        # A rail that is on by its own request keeps its needs on anyway, so its holds do not count.
        rail.held and not (stays and rail.wanted.enabled is True and is_complete),
        bool(below.staying) or stays or (rail.will_not_stop and not rail.victim_of),
        running,
        _is_exposed(rail),
        rail.discharging or (running and rail.should_stop and not rail.will_not_stop),
        bool(below.trailing) and not rail.config.has_switch,  # so its feeders must wait for it
    )
    if sent_up == rail.sent_up:
        return
    rail.sent_up = holding, staying, running, exposed, departing, trailed = sent_up
    for upper in dict.fromkeys((*rail.needs, *rail.leaders)):
        needs, feeds, its = upper in rail.needs, upper in rail.feeders, upper.below
        keeps = needs and rail.switcher in (rail, upper)  # a shared line keeps the rest on for it
        for members, flag in (
            (its.holding, holding and keeps),
            (its.staying, staying and keeps),
            (its.running, running and needs),
            (its.exposed, exposed and feeds),
            (its.trailing, (departing and upper in rail.leaders) or (trailed and feeds)),
        ):
            was_empty = not members
            if flag:
                members[rail] = None
            else:
                members.pop(rail, None)
            if was_empty != (not members):
                upper.touch()


def _is_awaited(rail: Rail) -> bool:
    """Whether the rails that this running rail needs must wait for it to go off."""
    is_cut = rail.cut_off or rail.above.feed is Feed.FALLING
    follows = is_cut and not rail.config.has_switch and not rail.will_not_stop
    if not (rail.switch_works or follows):
        return False
    # If the stop only awaits the chip's confirmation, a slow bus must not delay other rails.
    chip = rail.chip
    is_open = (rail.switch_on is False or follows) and (chip is None or chip.bit is False)
    only_asks = rail.phase is STOPPING and is_open and rail.has_status and not rail.pin
    return not only_asks or rail.config.discharge_time > 0


def _may_have_started_itself(rail: Rail) -> bool:
    """Whether the rail may have come on with its supply, by an enable bit not yet cleared."""
    chip, supply = rail.output, rail.supply
    if not rail.config.reset_may_enable or chip.bit is False or not rail.switch_works:
        return False
    is_silent = chip.error and (not supply or chip.read_at >= supply.since)
    return rail.above.feed is Feed.UP and not is_silent


def _is_exposed(rail: Rail) -> bool:
    """Whether powering the rail now could harm it, or start it out of order."""
    if rail.ramping and rail.chip and not rail.chip.stuck:
        return True  # a write from before the power cycle is still on its way
    if rail.phase is UNKNOWN:
        return not rail.error
    if rail.can_switch_off:
        return bool(rail.switch and rail.switch.on and not rail.switch.lost)
    return bool(rail.below.exposed) and rail.above.feed is not Feed.DOWN

"""Computes a rail's target voltage, alone and together with the rails that it is coupled with."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from vregd.core import arbiter, enables, tree
from vregd.core.arbiter import Demand, Link, Span
from vregd.core.known import FAULT, OFF, ON, STARTING, STARVED, STOPPING, UNKNOWN, Chip, Feed
from vregd.core.rail import Rail
from vregd.core.ramp import Level
from vregd.core.wanted import Wanted
from vregd.errors import Conflict, Unavailable, VregError
from vregd.text import volts


def boot_level(rail: Rail, chip: Chip) -> Level:
    """Return the level that the next boot expects, raised to support the clocks' lowest points."""
    config = rail.config
    found = (
        chip.divider if chip.control.has_divider else Level(chip.found_at or chip.on_grid.voltage)
    )
    boot = Level(config.boot_voltage) if config.boot_voltage else found
    least = max((clock.points[0][1] for clock in config.clocks), default=0)
    return boot if boot.voltage >= least else Level(chip.control.grid.up(least))


def demand(rail: Rail, chip: Chip, wanted: Wanted) -> Demand:
    config, request = rail.config, wanted.request or chip.level
    if request != chip.level or chip.assumed:  # an off-grid level can be kept, but not written
        request = chip.reachable(request)
    low, high = config.min_voltage, config.max_voltage
    if not wanted.for_boot:
        return Demand(chip.control.grid, low, high, request, wanted.holds)
    own = Demand(chip.control.grid, low, high, request, wanted.holds).target()
    own, boot = chip.on_grid if rail.parked else own, boot_level(rail, chip)
    if config.on_shutdown == "restore" or (config.on_shutdown == "raise" and own < boot):
        own = own if config.on_shutdown == "raise" and own.voltage == boot.voltage else boot
    # The next boot needs its voltage, whatever the ceilings say. A running clock needs its floor.
    holds = tuple(h._replace(ceiling=0) if rail.agenda.shutting_down else h for h in wanted.holds)
    return Demand(chip.control.grid, min(low, own.voltage), max(high, own.voltage), own, holds)


def outputs(rails: Iterable[Rail]) -> dict[Rail, Chip]:
    return {rail: rail.output for rail in rails}


def binds(rail: Rail) -> bool:
    """Whether the rail may be regulating. Only such a rail constrains its coupled rails."""
    if rail.phase is UNKNOWN:
        return not rail.cut_off
    if rail.phase is FAULT:  # with no pin, a chip that is silent cannot say that it is back
        silent = rail.readable and not rail.pin and bool(rail.output.error)
        return silent and not (rail.switch and rail.switch.readback_differs)
    return rail.phase in (STARTING, ON, STOPPING) or enables.stop_trouble(rail) is not None


def _claims_room(rail: Rail) -> bool:
    """Whether the coupled rails must be high enough for this rail, now or when it starts."""
    if rail.phase is OFF and not rail.config.has_switch and rail.above.feed is Feed.COMING:
        return True
    # A rail that is down cannot recover unless its supply leaves room for its dropout. If its
    # enable line is stuck low it cannot recover anyway.
    switch = rail.switcher.switch
    is_down = rail.phase in (FAULT, STARVED) and not (switch and switch.readback_differs)
    awaits_input = rail.config.dropout is not None and is_down
    return rail.preparing or awaits_input or binds(rail)


def shortfall(rail: Rail) -> str:
    """Describe how the supply is too low for the rail's dropout, or return "" if it is not."""
    supply, dropout = rail.supply, rail.config.dropout
    if not supply or not supply.chip or not dropout:
        return ""
    has, needs = min(supply.chip.places).voltage, max(rail.output.places).voltage + dropout
    if has >= needs:
        return ""
    return (
        f"its supply, {supply.name}, is at {volts(has)}, and its dropout takes {volts(needs)}; "
        f"set {supply.name} to that or more"
    )


def lasting_shortfall(rail: Rail) -> str:
    """Like `shortfall`, but "" while the supply may still be on its way up."""
    supply = rail.supply
    return shortfall(rail) if supply and (supply.settled or supply.obstacle or supply.error) else ""


def _entering(rail: Rail, chip: Chip) -> Demand:
    """Return the demand of a rail that is about to start, at the voltage that its chip has."""
    grid = chip.control.grid
    return Demand(grid, 0, grid.highest, max(chip.places))


def goals_of(rail: Rail, proposed: Mapping[Rail, Wanted]) -> Mapping[str, Level]:
    """Return the targets of the rail, and of the coupled rails that constrain it now."""
    demands = []
    for member in rail.group:
        if member is rail or _claims_room(member):
            chip, wanted = member.output, proposed.get(member, member.wanted)
            its = _entering(member, chip) if member.phase is OFF else demand(member, chip, wanted)
            demands.append((member.name, its))
    return arbiter.solve(tuple(demands), rail.links)


def target(rail: Rail, chip: Chip) -> Level:
    """Return the rail's target level. It does not apply while the rail is parked."""
    return goals_of(rail, {})[rail.name] if rail.links else demand(rail, chip, rail.wanted).target()


def raised_for(rail: Rail) -> list[Rail]:
    """Return the coupled or supplied rails that keep this rail above its own request."""
    chip = rail.chip
    if not chip or not rail.links or rail.phase is not ON or rail.parked:
        return []
    goals, own = goals_of(rail, {}), demand(rail, chip, rail.wanted).target().voltage
    least = {
        link.other: chip.control.grid.up(goals[link.other].voltage - link.spread)
        for link in rail.links
        if link.rail == rail.name and link.other in goals
    }
    return [r for r in rail.group if own < goals[rail.name].voltage <= least.get(r.name, 0)]


def check_coupling(proposed: Mapping[Rail, Wanted], starting: Iterable[Rail] = ()) -> None:
    """Raise Conflict unless all the coupled rails can be satisfied after these changes.

    A rail that should run counts even while it is down, because it must have room when it returns.
    A request that a ceiling already lowers counts at the lowered value, so that it blocks no other
    call.
    """
    starting = set(starting)
    for first in {rail.group[0]: None for rail in (*proposed, *starting) if rail.links}:
        _check_group(outputs(first.group), first.links, proposed, starting)


def check_divider(rail: Rail) -> None:
    """Raise Conflict if other rails keep this one above its divider's voltage."""
    divider = rail.output.divider
    goal = goals_of(rail, {rail: rail.wanted._replace(request=divider)})[rail.name]
    if goal.voltage > divider.voltage:
        raise Conflict(
            f"{rail.name}: external mode gives {volts(divider.voltage)}, and the rails that depend "
            f"on its voltage keep it at {volts(goal.voltage)}; lower those or turn them off first"
        )


def _check_group(
    chips: Mapping[Rail, Chip],
    links: Sequence[Link],
    proposed: Mapping[Rail, Wanted],
    starting: Collection[Rail],
) -> None:
    now = {r.name: demand(r, chip, r.wanted) for r, chip in chips.items() if _counts(r, {})}
    now, then = arbiter.attainable(now, links), {}
    outcomes: list[dict[str, Demand]] = []
    for rail, chip in chips.items():
        wanted = proposed.get(rail, rail.wanted)
        if rail in starting or _counts(rail, proposed):
            grid, low, high, request, holds = demand(rail, chip, wanted)
            if rail.name in now and wanted.request == rail.wanted.request:
                request = now[rail.name].request
            # A change that is under way may yet be taken back, so its old window counts too.
            older = [hold for hold in rail.standing.holds if hold not in rail.wanted.holds]
            then[rail.name] = Demand(grid, low, high, request, (*holds, *older))
            if older:  # each window by itself may let the rail rise further than both together
                kept = (hold for hold in holds if all(hold.id != old.id for old in older))
                for alone in (*kept, *older), holds:
                    outcomes.append({rail.name: Demand(grid, low, high, request, alone)})
    for outcome in *outcomes, {}:
        if conflict := arbiter.targets(then | outcome, links)[1]:
            raise conflict

    def lack_of_room(rail: Rail, demands: Mapping[str, Demand]) -> Conflict | None:
        """What keeps the rails that run from making room for this one to start."""
        first = [r for r in chips if binds(r) or (r in starting and r.position < rail.position)]
        running = {r.name: demands[r.name] for r in first if r.name in demands}
        return arbiter.targets({**running, rail.name: _entering(rail, chips[rail])}, links)[1]

    for rail in chips:
        if rail.name in then and rail.phase is OFF and (rail.config.has_switch or rail in starting):
            conflict = lack_of_room(rail, then)
            if conflict and (rail in starting or not lack_of_room(rail, now)):
                raise conflict


def _counts(rail: Rail, proposed: Mapping[Rail, Wanted]) -> bool:
    rail = rail.switcher
    wanted = proposed.get(rail, rail.wanted)
    if not rail.config.has_switch:
        if not rail.cut_off or rail.held or wanted.holds:
            return True
        return all(_counts(each, proposed) for each in tree.feeding(rail) if each.config.has_switch)
    unseen = rail.phase is UNKNOWN and (wanted.enabled is None or rail.error)
    runs_anyway = unseen or (rail.phase is not OFF and rail.below.staying)
    kept_on = runs_anyway and not rail.cut_off and rail not in proposed
    return bool(wanted.enabled or wanted.starting or wanted.holds or rail.below.holding or kept_on)


def spans_of(rail: Rail) -> dict[str, Span]:
    return {
        member.name: (min(chip.places).voltage, max(chip.places).voltage)
        for member, chip in outputs(rail.group).items()
        if binds(member)
    }


def partners(rail: Rail) -> list[Rail]:
    """Return the adjustable rails that may be regulating and are linked to this one.

    The link may be direct, or pass through other such rails.
    """
    found = [rail]
    for member in found:
        found += [other for other in member.linked if other not in found and binds(other)]
    return found[1:]


def neighbours(rail: Rail) -> list[Rail]:
    """Return the rail's partners, and the rails that would be partners if found to regulate."""
    if not rail.links:
        return []
    near = {other for member in (rail, *partners(rail)) for other in member.linked} - {rail}
    return [m for m in rail.group if m in near and (m.phase is not OFF or binds(m))]


def unpark(rail: Rail) -> None:
    """Let the rail and its partners move to their targets."""
    for member in (rail, *partners(rail)):
        if member.parked:
            member.parked = False
            member.touch()


def unreachable_partner(rail: Rail) -> VregError | None:
    for partner in partners(rail):
        if error := partner.error or enables.stop_trouble(partner):
            return Unavailable(
                f"{rail.name}: cannot move while the coupled rail {partner.name} is "
                f"unavailable ({error})"
            )
        if partner.will_not_stop:
            return partner.obstacle
    return None


def is_uncertain(rail: Rail) -> bool:
    """Whether a rail that binds may be on the move, or somewhere else than it was left."""
    chip = rail.chip
    if rail.awaits_supply and rail.above.feed is Feed.UP:
        return False  # it waits for its supply to rise
    if rail.phase is not ON or rail.above.feed is not Feed.UP or rail.suspect or rail.ramping:
        return True
    return chip is not None and (
        chip.suspected_at is not None or chip.guessed or chip.error is not None
    )


def others_have_settled(rail: Rail) -> bool:
    """Whether the wait after each partner's last write is over.

    A halted ramp leaves one pending.
    """
    return not any(rail.wait_until(partner.output.ready_at) for partner in partners(rail))


def has_room_to_start(rail: Rail) -> bool:
    """Whether the coupled rails lie high enough for this one to come on. If not, they rise."""
    if any(map(is_uncertain, partners(rail))) or not others_have_settled(rail):
        return False
    return max(rail.output.places).voltage <= arbiter.room(rail.name, spans_of(rail), rail.links)[1]


def start_conflict(rails: Iterable[Rail]) -> Conflict | None:
    """Return the conflict that keeps coupled rails from making room for these to start, if any."""
    try:
        check_coupling({}, rails)
    except Conflict as conflict:
        return conflict
    return None

"""The part of `decide` that changes a rail's voltage: it orders the next ramp toward the target."""

from itertools import pairwise
from math import inf

from vregd.chips import ways
from vregd.core import arbiter, clocks, ramp
from vregd.core.known import UNKNOWN, Chip
from vregd.core.orders import Ramp
from vregd.core.rail import Rail
from vregd.core.ramp import Level, Step
from vregd.core.voltage import (
    binds,
    boot_level,
    demand,
    goals_of,
    is_uncertain,
    others_have_settled,
    outputs,
    partners,
    spans_of,
    target,
    unpark,
    unreachable_partner,
)
from vregd.core.wanted import Change, Wanted, changed
from vregd.errors import Conflict


def approach(rail: Rail, chip: Chip) -> bool:
    """Order the next ramp toward the target, if possible.

    Return True if the rail is at its target.
    """
    if (
        rail.parked
        and rail.wanted.for_boot
        and demand(rail, chip, rail.wanted).target() != chip.on_grid
    ):
        rail.parked = False
        rail.touch()
    goal = chip.level if rail.parked else target(rail, chip)
    if rail.ramping:
        if goal != chip.aim:
            rail.halt(chip)
        return False
    if rail.parked or (goal == chip.level and not chip.pending and not chip.assumed):
        chip.aim = None
        return True
    stride = goal
    if rail.links:
        # A partner that has not been read may turn out to be off. Until it is read, do not unpark
        # the rails that are coupled only through it.
        if not any(partner.phase is UNKNOWN for partner in partners(rail)):
            unpark(rail)
        if any(partner.ramping for partner in partners(rail) if not partner.error):
            return False
        if not others_have_settled(rail):
            return False
        if not chip.pending and not chip.assumed and (stride := _stride(rail, chip)) == chip.level:
            return False
    if chip.unrecorded and not rail.wait_until(chip.polled_at + rail.config.poll_interval):
        chip.unrecorded = None  # try the record again
    if chip.unrecorded and goal.voltage < chip.level.voltage:
        rail.obstacle = chip.unrecorded
    else:
        _give_ramp(rail, chip, goal, stride)
    return False


def _stride(rail: Rail, chip: Chip) -> Level:
    """Return how far a coupled rail may move now. Coupled rails move one at a time."""
    rail.obstacle = unreachable_partner(rail)
    others = outputs(partners(rail))
    if rail.obstacle or any(map(is_uncertain, others)):
        return chip.level
    goals, spans = goals_of(rail, {}), spans_of(rail)

    def stride(member: Rail, its: Chip) -> Level:
        within = arbiter.room(member.name, spans, rail.links)
        return arbiter.stride(its.level, goals[member.name], its.control.grid, within)

    if (own := stride(rail, chip)) == chip.level:
        move_errors = (its.unrecorded or its.move_error for its in others.values())
        rail.obstacle = next(filter(None, move_errors), None)
        if not rail.obstacle and not any(
            partner.victim_of or its.pending or its.assumed or stride(partner, its) != its.level
            for partner, its in others.items()
        ):
            rail.obstacle = Conflict(
                f"{rail.name}: its couplings and the holds leave it no room to move; widen one"
            )
    return own


def _give_ramp(rail: Rail, chip: Chip, goal: Level, stride: Level) -> None:
    config = rail.config
    start: Level | None = chip.level
    if first := _first_step(rail, chip, goal):
        start = None if chip.assumed else next(p for p in chip.places if p != first.level)
        # The first step's wait can be long, and coupled rails and clocks must be checked again
        # after it. So on such a rail that step is an order of its own.
        is_alone = rail.links or rail.clocks
        steps = (first,) if is_alone else (first, *_plan(rail, chip, first.level, goal))
    else:
        try:
            steps = _plan(rail, chip, chip.level, stride)
        except Conflict as conflict:
            rail.obstacle = chip.move_error = conflict
            return
    if (rail.clocks and not clocks.allow_ramp(rail, chip, steps, goal)) or chip.order:
        return
    # Leave an enable bit that was already set. If the enable line is miswired, the bit may be all
    # that keeps the chip on.
    by_pin = rail.has_en and rail.switch_on is True and not rail.switcher.config.always_on
    sets_bit = config.part.bit_overrides_en and by_pin and chip.bit is not True
    watch_end = rail.readable and not rail.pin
    repeats = chip.pending is not None
    rail.give(chip, Ramp(start, steps, chip.ready_at, repeats, chip.guessed, sets_bit, watch_end))
    chip.aim, rail.lowering_to, rail.clocks_awaited_since = goal, 0, inf
    if start is None and rail.readable:  # a write-only chip's step record has this wait
        chip.long_wait = steps[0].wait_us / 1e6
        rail.touch()
    if config.part.bit_overrides_en and rail.has_en and not chip.bit:  # a VOUT write may set it
        chip.bit = None


def _plan(rail: Rail, chip: Chip, start: Level, goal: Level) -> tuple[Step, ...]:
    if not chip.control.moves:
        return ramp.plan(start, goal, chip.control, rail.pace)
    # The path may overshoot the goal. Only holds that are already granted limit the overshoot.
    low, high = demand(rail, chip, rail.standing).window()
    least, most = arbiter.room(rail.name, spans_of(rail), rail.links)
    within = min(max(low, least), goal.voltage), max(min(high, most), goal.voltage)
    try:
        steps = ramp.plan(start, goal, chip.control, rail.pace, within)
    except Conflict as conflict:
        bounding = (h for h in rail.standing.holds if low == h.floor or high == h.ceiling)
        holder = next((arbiter.holder(rail.name, hold) for hold in bounding), None)
        raise Conflict(
            f"{rail.name}: {conflict}; widen the holds or the coupling", holder
        ) from None
    # A path that begins outside the couplings stops where it comes closest to them, until the
    # coupled rails have made more room.
    for (here, _), (there, _) in pairwise(steps):
        if ways.outside(there.voltage, (least, most)) > ways.outside(here.voltage, (least, most)):
            return _plan(rail, chip, start, here)
    return steps


def _first_step(rail: Rail, chip: Chip, goal: Level) -> Step | None:
    """Return the write that puts the chip at a known voltage, or None if its voltage is known."""
    if not chip.assumed and not chip.pending:
        return None
    config, grid = rail.config, chip.control.grid
    low, high = demand(rail, chip, rail.wanted).window()
    near = {m.name: (m.output.level.voltage,) * 2 for m in rail.group if binds(m)}
    least, most = arbiter.room(rail.name, near, rail.links)
    low, high = max(low, least), min(high, max(most, goal.voltage))

    if chip.assumed:
        voltage = grid.nearest(chip.level.voltage)
        voltage = min(voltage, grid.down(high)) if chip.guessed else voltage
        if rail.readable:  # an unsure readout does not justify leaving the window
            voltage = grid.nearest(min(max(voltage, grid.up(low)), grid.down(high)))
        # The chip may be anywhere, so the wait is as long as the longest move could take.
        places = [config.min_voltage, config.max_voltage]
        places += (place.voltage for place in (*chip.places, boot_level(rail, chip)))
        # A readable chip is in doubt only about the state that it was found in, which may be
        # anywhere on its grid.
        places += (grid.lowest, grid.highest) if rail.readable else (chip.divider.voltage,)
        return Step(Level(voltage), max(rail.pace.move_us(voltage - place) for place in places))

    assert chip.pending
    here, there = chip.level, chip.pending.level
    if not here.internal or not there.internal:  # the two differ by less than a code
        level = here if here.internal else there
    elif there < here:
        level = there if goal <= there and (there.voltage >= low or here.voltage > high) else here
    else:
        reversible = ramp.is_one_step(there.voltage, here.voltage, chip.control, 2**32)
        level = here if there.voltage > min(high, most) and reversible else there
    wait_us = max(rail.pace.move_us(level.voltage - place.voltage) for place in (here, there))
    return Step(level, max(wait_us, chip.pending.wait_us))


def check_way(rail: Rail, change: Change) -> None:
    """Raise Conflict if the holds leave a rail with select lines no path to its new target.

    Coupled rails are not checked here. Their room depends on how their partners move, so a conflict
    shows only during the move.
    """
    chip, moves = rail.output, change.requests.request or change.hold
    if moves and chip.control.moves and chip.found_at and not rail.links:
        wanted = changed(rail.wanted, change, settled=False)
        _plan(rail, chip, chip.level, demand(rail, chip, wanted).target())


def preview(rail: Rail, chip: Chip, wanted: Wanted) -> list[Step]:
    """Return the writes that the daemon would make to this rail if `wanted` applied to it."""
    if error := unreachable_partner(rail):
        raise error
    goals = goals_of(rail, {rail: wanted})
    first = _first_step(rail, chip, goals[rail.name])
    steps, here = ([first], first.level) if first else ([], chip.level)
    chips = {member.name: its for member, its in outputs(rail.group).items() if binds(member)}
    start = {name: its.level for name, its in chips.items()} | {rail.name: here}
    grids = {name: its.control.grid for name, its in chips.items()}
    for name, level in arbiter.route(start, {n: goals[n] for n in chips}, grids, rail.links):
        if name == rail.name:
            steps += _plan(rail, chip, here, level)
            here = level
    return steps

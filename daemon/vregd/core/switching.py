"""The checks and the aims of calls that turn rails on or off."""

from collections.abc import Collection, Sequence

from vregd.core import aims, approach, faults, kernel, tree, voltage
from vregd.core.aims import Aim
from vregd.core.goals import Plan
from vregd.core.known import OFF, ON, UNKNOWN
from vregd.core.rail import Rail
from vregd.core.wanted import Change, changed
from vregd.errors import Conflict, NotPermitted, NotSupported, VregError


def to_start(rails: Collection[Rail]) -> list[Rail]:
    """Return the rails and what they need, in power-up order, up to the first that will stay on."""
    return tree.upward(rails, lambda rail: rail.phase is not ON or rail.above.leaving is not None)


def check_start(chain: Sequence[Rail]) -> None:
    for rail in chain:
        error = faults.trouble(rail) if rail.latch else None
        if error := error or (faults.overstressed(rail) if rail.phase is OFF else None):
            raise error


def start_plan(rail: Rail, change: Change, actor: str) -> Plan:
    """Plan a change that needs the rail on. If it fails, the rails started for it go off again."""
    chain = to_start([rail])
    check_start(chain)
    approach.check_way(rail, change)
    voltage.check_coupling(
        {rail: changed(rail.wanted, change, settled=False)}, tree.with_followers(chain)
    )

    def explain(errors: Sequence[VregError], undoing: Sequence[VregError]) -> VregError:
        error = errors[0]
        if str(error).startswith(f"{rail.name}: "):
            return error
        return error.reworded(f"{rail.name} cannot start: {error}")

    return Plan(
        {**start_aims(chain), rail: aims.regulating},
        {rail: change},
        commit=lambda: name_actor(rail, actor, on=True),
        recheck=[*chain, *voltage.neighbours(rail)],
        requires=chain,
        restores=[member for member in tree.with_followers(chain) if member.phase is OFF],
        explain=explain,
    )


def start_aims(chain: Sequence[Rail]) -> dict[Rail, Aim]:
    """Return the aims for a start. Other rails on a shared line are waited for, but may fail."""
    mates = [member for rail in chain if rail.phase is OFF for member in rail.members]
    return dict.fromkeys(mates, aims.at_rest) | dict.fromkeys(chain, aims.started)


def stop_aims(rails: Collection[Rail]) -> dict[Rail, Aim]:
    """Return the aims for turning off these rails, and those that go off as a result."""
    switchers = list(dict.fromkeys(rail.switcher for rail in rails))
    return release_aims(switchers) | dict.fromkeys(
        (*switchers, *tree.followers(switchers)), aims.off
    )


def name_actor(rail: Rail, actor: str, on: bool) -> None:
    """Note who asked for the coming switch, for its event, if the rail needs switching."""
    rail = rail.switcher
    if (rail.phase is OFF) == on:
        rail.actor = actor
    if rail.phase is UNKNOWN:  # switch it as asked, whatever state it is found in
        rail.switched = None


def check_switch(rail: Rail) -> None:
    switcher = rail.switcher
    kernel.refuse_change(rail)
    if rail.config.always_on:
        raise NotPermitted(f"{rail.name}: is always_on, so the daemon never turns it off")
    if keeper := next((other for other in switcher.members if other.config.always_on), None):
        raise NotPermitted(
            f"{rail.name}: shares its enable line with {keeper.name}, which is always_on"
        )
    if switcher.config.has_switch:
        return
    if rail.enabler or (rail.supply and rail.supply.switcher.can_switch_off):
        enabler = first_enabler(rail) if rail.enabler else rail.feeders[0]
        fix = "; disable that" if enabler.switcher.can_switch_off else ", which stays on"
        raise NotSupported(f"{rail.name}: has no switch, and follows {enabler.name}{fix}")
    keys = "enable_gpio or software_enable" if rail.config.part.has_enable_bit else "enable_gpio"
    raise NotSupported(f"{rail.name}: has no {keys} to turn it off by")


def first_enabler(rail: Rail) -> Rail:
    """The rail at the head of a chain of enabled_by."""
    while rail.config.enabled_by and rail.enabler:
        rail = rail.enabler
    return rail


def check_stop(rail: Rail, leaving: frozenset[Rail] = frozenset()) -> None:
    check_switch(rail)
    switcher = rail.switcher
    if switcher.phase is OFF and not switcher.should_run:
        return
    user = aims.user(switcher, leaving)
    lowers = [lower for upper in (switcher, *switcher.members) for lower in upper.dependants]
    for lower in [lower for lower in lowers if not lower.config.has_switch]:
        if lower.phase is not OFF and switcher not in tree.feeding(lower):
            user = user or Conflict(
                f"{lower.name} needs it, and has no switch (is it enabled_by this rail?)"
            )
    if user:
        others = [other.name for other in switcher.members if other is not rail]
        shared = f"shares its enable line with {', '.join(others)}, and that " if others else ""
        raise user.reworded(f"{rail.name}: {shared}must stay on, for {user}")


def release_aims(rails: Collection[Rail]) -> dict[Rail, Aim]:
    """Return aims for the needed rails that may be on only for the sake of these rails."""
    named = set(rails)
    above = tree.upward(rails, lambda rail: rail in named or not rail.stays_on)
    temporary = [rail for rail in above if not rail.stays_on]
    return dict.fromkeys(
        (*temporary, *tree.followers([r for r in temporary if r.can_switch_off])), aims.released
    )

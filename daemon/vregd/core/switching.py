"""The checks and the aims of calls that turn rails on or off."""

from collections.abc import Collection, Sequence

from vregd.core import aims, faults, tree, voltage
from vregd.core.aims import Aim
from vregd.core.goals import Plan
from vregd.core.known import OFF, ON, UNKNOWN
from vregd.core.rail import Rail
from vregd.core.wanted import Change, changed
from vregd.errors import Conflict, NotPermitted, NotSupported, VregError


def to_start(rails: Collection[Rail]) -> list[Rail]:
    """The rails and what they need, as far up as they are not on to stay, in power-up order."""
    return tree.upward(rails, lambda rail: rail.phase is not ON or rail.above.leaving is not None)


def check_start(chain: Sequence[Rail]) -> None:
    for rail in chain:
        error = faults.trouble(rail) if rail.wanted.latch else None
        if error := error or (faults.too_hot(rail) if rail.phase is OFF else None):
            raise error


def start_plan(rail: Rail, change: Change, actor: str) -> Plan:
    """For a change that needs the rail on. If it fails, all that was started for it goes off."""
    chain = to_start([rail])
    check_start(chain)
    voltage.check_coupling({rail: changed(rail.wanted, change, settled=False)}, chain)

    def explain(errors: Sequence[VregError], undoing: Sequence[VregError]) -> VregError:
        error = errors[0]
        if str(error).startswith(f"{rail.name}: "):
            return error
        return type(error)(f"{rail.name} cannot start: {error}")

    return Plan(
        {**dict.fromkeys(chain, aims.started), rail: aims.regulating},
        {rail: change},
        commit=lambda: name_actor(rail, actor, on=True),
        relies_on=[*chain, *voltage.neighbours(rail)],
        requires=chain,
        restores=[member for member in chain if member.phase is OFF],
        explain=explain,
    )


def name_actor(rail: Rail, actor: str, on: bool) -> None:
    """Say who is behind the switch that is about to happen, if one is."""
    if (rail.phase is OFF) == on:
        rail.actor = actor
    if rail.phase is UNKNOWN:  # whatever is found, it is the daemon's to switch
        rail.switched = None


def check_switch(rail: Rail) -> None:
    if rail.config.always_on:
        raise NotPermitted(f"{rail.name}: is always_on, so the daemon never turns it off")
    if not rail.config.has_switch:
        raise NotSupported(f"{rail.name}: has no enable_gpio or software_enable to turn it off by")


def check_stop(rail: Rail, leaving: frozenset[Rail] = frozenset()) -> None:
    check_switch(rail)
    if rail.phase is OFF and not rail.should_run:
        return
    user = aims.user(rail, leaving)
    for lower in rail.dependants:
        if not lower.config.has_switch and lower.phase is not OFF and not _feeds(rail, lower):
            user = user or f"{lower.name} needs it, and has no switch"
    if user:
        raise Conflict(f"{rail.name}: must stay on, for {user}")


def _feeds(supply: Rail, rail: Rail) -> bool:
    upper = rail.supply
    while upper and upper is not supply:
        upper = upper.supply
    return upper is supply


def on_loan(rails: Collection[Rail]) -> dict[Rail, Aim]:
    """Aims for the rails above these that may be on only for their sake."""
    named = set(rails)
    above = tree.upward(rails, lambda rail: rail in named or not rail.stays_on)
    return {rail: aims.released for rail in above if not rail.stays_on}

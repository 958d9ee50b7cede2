"""The calls that a client can make on one rail.

Each function returns a `Call`. A call that is invalid whatever the rail's state raises at once, so
that it takes no place in the rail's queue. The other checks run when the call's turn comes.
"""

from collections.abc import Sequence
from math import inf

from vregd.core import (
    aims,
    approach,
    checks,
    faults,
    kernel,
    report,
    switching,
    tree,
    voltage,
)
from vregd.core.goals import Call, Plan
from vregd.core.known import FAULT, OFF, ON, STARVED
from vregd.core.rail import Rail
from vregd.core.ramp import Level, Step
from vregd.core.starting import assume_recovered
from vregd.core.wanted import Caller, Change, Requests, changed
from vregd.errors import Conflict, InvalidArgs, NotPermitted, NotSupported, VregError
from vregd.names import FAULT_RESPONSES
from vregd.text import quoted, suggest


def move_plan(rail: Rail, change: Change, aim: aims.Aim) -> Plan:
    """Plan a change that may move the rail and the rails that are coupled with it."""
    approach.check_way(rail, change)
    if rail.links:
        voltage.check_coupling({rail: changed(rail.wanted, change, settled=False)})
    return Plan(
        {rail: aim},
        {rail: change},
        commit=lambda: ask_for_voltage(rail),
        recheck=(rail, *voltage.neighbours(rail)),
        requires=(rail,),
        conclude=lambda: report.voltage(rail),
    )


def _level_plan(rail: Rail, level: Level, who: str) -> Plan:
    checks.check_request(rail, level)
    return move_plan(rail, Change(who, Requests(request=level)), aims.at_voltage)


def ask_for_voltage(rail: Rail) -> None:
    """Unpark the rail for a request, and retry any failed record write or wait for clocks."""
    rail.parked = False
    for member in rail.group:
        if member.chip:
            member.chip.unrecorded, member.clocks_awaited_since = None, inf


def set_voltage(rail: Rail, microvolts: int, caller: Caller) -> Call:
    def plan(call: Call) -> Plan:
        level = checks.level_for_voltage(rail, microvolts)  # again, in case of a reload
        return _level_plan(rail, level, f"SetVoltage by {caller}")

    checks.level_for_voltage(rail, microvolts)
    return Call((rail,), plan)


def plan_voltage(rail: Rail, microvolts: int) -> list[Step]:
    change = _level_plan(rail, checks.level_for_voltage(rail, microvolts), "").changes[rail]
    if error := faults.trouble(rail):
        raise error
    if rail.phase is OFF:
        return []
    return approach.preview(rail, checks.adjustable(rail), changed(rail.wanted, change, False))


def set_regulation_mode(rail: Rail, mode: str, caller: Caller) -> Call:
    def plan(call: Call) -> Plan:
        level = checks.level_for_mode(rail, mode)
        if not level.internal and rail.links and rail.phase is ON:
            voltage.check_divider(rail)
        return _level_plan(rail, level, f"SetRegulationMode by {caller}")._replace(
            conclude=lambda: rail.event("setting", f"regulation mode {mode.lower()}, by {caller}")
        )

    checks.level_for_mode(rail, mode)
    return Call((rail,), plan)


def _option_plan(rail: Rail, key: str, change: Change, news: str) -> Plan:
    in_chip = key in rail.config.part.options
    return Plan(
        {rail: aims.configured if in_chip else aims.nothing},
        {rail: change},
        recheck=(rail,) if in_chip and rail.error else (),
        conclude=lambda: rail.event("setting", news),
    )


def set_fault_response(rail: Rail, response: str, caller: Caller) -> Call:
    def plan(call: Call) -> Plan:
        _check_fault_response(rail, response)
        change = Change(f"SetFaultResponse by {caller}", fault_response=response)
        news = f"fault response {response}, by {caller}"
        return _option_plan(rail, "fault_response", change, news)

    response = response.lower()
    _check_fault_response(rail, response)
    return Call((rail,), plan)


def _check_fault_response(rail: Rail, response: str) -> None:
    config = rail.config
    kernel.refuse_change(rail)
    if response not in FAULT_RESPONSES:
        raise InvalidArgs(
            f"{rail.name}: {quoted(response)} is no fault response; "
            f"{suggest(response, FAULT_RESPONSES)}"
        )
    by_chip = config.part.options.get("fault_response", ())
    if response == "hiccup" or response in by_chip:
        return
    if response != "latchoff":
        offered = ", ".join(map(str, dict.fromkeys(("hiccup", *by_chip, "latchoff"))))
        offered = " and ".join(offered.rsplit(", ", 1))
        raise NotSupported(f"{rail.name}: a {config.part.name} offers only {offered}")
    if rail.switcher.config.always_on:
        raise NotPermitted(f"{rail.name}: is always_on, so the daemon never latches it off")
    if not rail.switcher.config.has_switch:
        raise NotSupported(f"{rail.name}: the daemon's latch-off needs an enable_gpio")


def set_eco_mode(rail: Rail, on: bool, caller: Caller) -> Call:
    kernel.refuse_change(rail)
    if "eco_mode" not in rail.config.part.options:
        raise NotSupported(f"{rail.name}: software cannot set a {rail.config.part.name}'s eco mode")
    change = Change(f"SetEcoMode by {caller}", Requests(eco_mode=on))
    news = f"eco mode {'on' if on else 'off'}, by {caller}"
    return Call((rail,), lambda call: _option_plan(rail, "eco_mode", change, news))


def enable(rail: Rail, caller: Caller) -> Call:
    def plan(call: Call) -> Plan:
        change = Change(f"Enable by {caller}", Requests(enabled=True))
        return switching.start_plan(rail, change, str(caller))

    kernel.refuse_change(rail)
    return Call((rail,), plan)


def disable(rail: Rail, caller: Caller) -> Call:
    def plan(call: Call) -> Plan:
        switching.check_stop(rail)
        switcher, part = rail.switcher, rail.switcher.switch_part
        return Plan(
            switching.stop_aims([rail]),
            dict.fromkeys(
                (rail, switcher), Change(f"Disable by {caller}", Requests(enabled=False))
            ),
            commit=lambda: switching.name_actor(rail, str(caller), on=False),
            # A chip that has stopped answering can still be turned off by its pin.
            recheck=(switcher,) if part and part.lost else (),
            restores=(switcher, *tree.followers([switcher])),
        )

    switching.check_switch(rail)
    return Call((rail,), plan)


def clear_fault(rail: Rail, caller: Caller) -> Call:
    def plan(call: Call) -> Plan:
        by_chip = rail.phase is FAULT and faults.chip_may_latch(rail) and not rail.error
        reason = f"its latch was cleared by {caller}"
        cycles = rail.latch or (by_chip and rail.switcher.can_switch_off)
        if not cycles and rail.phase is FAULT and faults.why_unseen(rail):
            why = f"taken to be back, by {caller}"
            return Plan({rail: aims.regulating}, commit=lambda: assume_recovered(rail, why))
        if not rail.latch and not by_chip:
            return _nothing_to_clear(rail)
        _check_clear(rail)
        switcher = rail.switcher
        rails = (switcher, *switcher.members)

        def commit() -> None:
            if switcher.phase is not OFF:  # it goes off first, after its dependants
                switcher.victim_of = switcher
            if not switcher.standing.latch:  # keeps it off if the restart fails
                switcher.want(latch=faults.as_latch(rail, rail.reason))
            for each in rails:
                each.recent_faults.clear()
            switcher.actor = f"ClearFault, from {caller}"

        def explain(errors: Sequence[VregError], undoing: Sequence[VregError]) -> VregError:
            text = str(errors[0]).removeprefix(f"{rail.name}: ")
            return rail.fault(f"{text}; it stays latched off")

        return Plan(
            dict.fromkeys((switcher, rail), aims.cleared),
            dict.fromkeys(rails, Change(f"ClearFault by {caller}", clears_latch=True)),
            commit=commit,
            restores=rails,
            conclude=lambda: rail.event("cleared", reason),
            explain=explain,
        )

    kernel.refuse_change(rail)
    return Call((rail,), plan)


def _nothing_to_clear(rail: Rail) -> Plan:
    def aim(rail: Rail, since: float) -> aims.Verdict:
        waiting = rail.phase is OFF and rail.obstacle
        if not rail.error and (rail.phase in (FAULT, STARVED) or rail.victim_of or waiting):
            cause = rail.victim_of.as_cause() if rail.victim_of else rail.reason
            return rail.fault(f"is not latched, and returns by itself ({cause})")
        return (aims.regulating if rail.should_run else aims.at_voltage)(rail, since)

    return Plan({rail: aim}, recheck=(rail,))


def _check_clear(rail: Rail) -> None:
    needed = "the chip's latch clears only with an off-on cycle"
    switcher = rail.switcher
    if switcher.config.always_on:
        raise NotPermitted(f"{rail.name}: {needed}, and it is always_on; power-cycle the board")
    if not switcher.config.has_switch:
        fix = f"cycle {switching.first_enabler(rail).name if rail.enabler else 'its supply'}"
        raise NotSupported(f"{rail.name}: {needed}, and it has no enable; {fix}")
    for other in switcher.members if not rail.latch else ():
        if other is not rail and other.held:
            why = aims.user(other) or Conflict()
            raise why.reworded(
                f"{rail.name}: {needed}, and {other.name} on its enable line is held"
            )
    if error := faults.overstressed(switcher):
        raise error
    for need in switcher.needs if rail.should_run else ():
        if faults.trouble(need) or (need.phase is OFF and (need.obstacle or not need.should_run)):
            state = report.state(need)
            raise rail.fault(f"needs {need.name}, which is {state}; see to that first")


def refresh(rail: Rail) -> Call:
    """Read the hardware. The call does not queue, and concurrent callers share one reading."""
    return Call((), lambda call: Plan({rail: aims.measured}), survives_closing=True)

"""The calls for system sleep, resume and shutdown, and for the daemon's exit.

None of these can be refused or rolled back. Each does all that it can, and then reports what it
could not do. That part stays wanted, and the daemon does it when it becomes possible.
"""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import TYPE_CHECKING

from vregd.core import aims, clocks, doubt, profiles, report, switching, tree
from vregd.core.goals import Call, Plan
from vregd.core.known import OFF, ON
from vregd.core.rail import Rail
from vregd.core.wanted import Change, Requests, changed, without_unseen
from vregd.errors import Conflict, VregError
from vregd.text import quoted, volts

if TYPE_CHECKING:
    from vregd.core.board import Board

Explain = Callable[[Sequence[VregError], Sequence[VregError]], VregError]


def _explain_incomplete(board: "Board", what: str) -> Explain:
    def explain(errors: Sequence[VregError], undoing: Sequence[VregError]) -> VregError:
        texts = list(dict.fromkeys(map(str, errors)))
        for text in texts:
            board.event("failed", f"{what} is incomplete: {text}")
        more = f" (and {len(texts) - 1} more; see the events)" if len(texts) > 1 else ""
        return errors[0].reworded(f"{what} is incomplete: {texts[0]}{more}")

    return explain


def _set_standing(rail: Rail, requests: Requests, who: str) -> None:
    """Make requests that no resume will undo."""
    rail.standing = changed(without_unseen(rail.standing), Change(who, requests), settled=True)
    rail.want(before_sleep=None)


def _put_to_sleep(rail: Rail, requests: Requests) -> None:
    """Make a sleep's requests, and save those that they replace."""
    before, now = rail.standing, profiles.standing(rail, requests)
    known = Requests(before.request, rail.switcher.standing.enabled, now.eco_mode)
    unseen = (before.unseen or Requests()).filled_from(requests.without(known))
    saved = (before.before_sleep or Requests()).filled_from(now.without(unseen))
    rail.standing = changed(before, Change("the sleep profile", requests), settled=True)
    rail.want(before_sleep=saved, unseen=unseen.or_none())


def sleep(board: "Board") -> Call:
    name = board.config.sleep_profile
    settings = board.profiles.settings(name) if name else {}
    named = dict.fromkeys(board.profiles.rails(name) if name else ())

    def plan(call: Call) -> Plan:
        # The state for the resume to restore must be known, so earlier profiles on these rails
        # finish first.
        for other in board.dispatcher.calls:
            if other.serial < call.serial and (shared := [r for r in other.rails if r in named]):
                return Plan({}, waits_for=shared[0])
        asked = dict(board.profiles.asked(name, call, settings)) if name else {}
        chain = switching.to_start([rail for rail, requests in asked.items() if requests.enabled])
        wanted = profiles.aims_for(asked, chain)
        for rail in chain:
            asked[rail] = asked.get(rail, Requests())._replace(enabled=True)
        moved = [r for r in board.rails.values() if r.clocks and clocks.in_suspend(r) < inf]
        for rail in moved:
            wanted[rail] = aims.both(wanted.get(rail, aims.nothing), clocks.are_safe)

        def commit() -> None:
            if board.profile_before_sleep is None:
                board.profile_before_sleep = board.profiles.last
            board.agenda.asleep = True
            for rail in moved:
                rail.touch()
            for rail, requests in reversed(asked.items()):  # a rail before the line that it shares
                _put_to_sleep(rail, requests)
            profiles.begin(asked, "the sleep profile")
            if name:
                board.profiles.applied(name, call.serial)

        return Plan(
            wanted,
            commit=commit,
            conclude=lambda: board.event("sleep", "ready for sleep"),
            explain=_explain_incomplete(board, "the sleep profile"),
        )

    board.sleeps = [call for call in board.sleeps if call in board.dispatcher.calls]
    board.sleeps.append(Call(list(named), plan))
    return board.sleeps[-1]


def resume(board: "Board") -> Call:
    """Restore the state from before the sleep. This does not queue, and newer calls override it."""

    def plan(call: Call) -> Plan:
        rails = board.nodes.values()
        asked = _before_sleep(rails)
        restored = profiles.aims_for(asked, ())

        def commit() -> None:
            for sleep in [sleep for sleep in board.sleeps if sleep in board.dispatcher.calls]:
                board.dispatcher.abort(sleep, Conflict("the system has resumed meanwhile"))
            board.agenda.asleep, board.agenda.woke_at = False, board.agenda.now
            for rail in rails:
                _doubt_after_sleep(rail)
            for rail, requests in asked.items():
                _set_standing(rail, requests, "the resume")
            profiles.begin(asked, "the resume")
            earlier, board.profile_before_sleep = board.profile_before_sleep, None
            if earlier is not None and board.profiles.last == board.config.sleep_profile:
                board.profiles.applied(earlier, call.serial)

        def aim(rail: Rail) -> aims.Aim:
            if rail not in restored:
                return aims.checked
            return aims.both(aims.looked_at, aims.both(restored[rail], aims.checked))

        return Plan(
            {rail: aim(rail) for rail in rails},
            commit=commit,
            conclude=lambda: board.event("resume", "checked every chip after sleep"),
            explain=_explain_incomplete(board, "the resume"),
        )

    return Call((), plan)


def _before_sleep(rails: Iterable[Rail]) -> dict[Rail, Requests]:
    """Return the requests to restore. A rail stays off if a client turned off a rail it needs."""
    asked, off = {}, set()
    for rail in rails:
        saved, blocked = rail.standing.before_sleep, any(need in off for need in rail.needs)
        if saved:
            waits = saved.enabled and blocked and rail.phase is OFF
            saved = asked[rail] = saved._replace(enabled=None) if waits else saved
        returns = rail.should_run or (saved and saved.enabled) or not rail.config.has_switch
        if rail.phase is OFF and (blocked or not returns):
            off.add(rail)
    return asked


def _doubt_after_sleep(rail: Rail) -> None:
    """Check or rewrite the chip after a sleep, in which it may have lost its code.

    A write-only chip's power-good interrupt may have missed that restart.
    """
    chip, pin, now = rail.chip, rail.pin, rail.agenda.now
    if chip and rail.readable:
        rail.has_read(chip, now)
        if (asleep := chip.control.asleep) is not None:  # it may still be on its way back
            chip.long_wait = rail.pace.move_us(chip.level.voltage - asleep) / 1e6
            chip.ready_at = max(chip.ready_at, now + chip.long_wait)
            rail.touch()
    if not chip or rail.readable or (rail.parked and chip.assumed) or rail.phase is not ON:
        return
    if "voltage_sensor" in rail.gauges or not pin or pin.polled or rail.ramping or chip.pending:
        doubt.suspect_restart(rail)
    elif chip.level.internal and not rail.parked:
        # The pin showed no restart, but its interrupt may have been off. Writing the same code
        # again is harmless.
        chip.assumed = True
        rail.touch()


def shut_down(board: "Board") -> Call:
    def plan(call: Call) -> Plan:
        rails = [rail for rail in board.rails.values() if rail.chip]
        named = [rail for rail in board.rails.values() if rail.config.on_shutdown == "off"]
        going = list(tree.downward(dict.fromkeys(rail.switcher for rail in named)))
        wanted = switching.stop_aims([rail for rail in going if rail.can_switch_off])
        for rail in rails:
            wanted[rail] = aims.both(wanted.get(rail, aims.nothing), aims.ready_for_boot)
        for rail in _abandoned(board):
            wanted[rail] = aims.both(wanted[rail], clocks.are_safe)

        def commit() -> None:
            board.close(abort=True)
            board.agenda.shutting_down = board.stays_closed = True
            for rail in rails:
                rail.want(for_boot=True)
            for rail in going:
                _give_up_for_shutdown(rail)

        def conclude() -> None:
            for rail in rails:
                if (
                    rail.phase is ON
                    and not rail.parked
                    and rail.config.on_shutdown in ("raise", "restore")
                ):
                    rail.event(
                        "shutdown", f"left at {volts(report.voltage(rail))} for the next boot"
                    )

        return Plan(
            wanted,
            commit=commit,
            conclude=conclude,
            explain=_explain_incomplete(board, "on_shutdown"),
        )

    return Call((), plan, survives_closing=True)


def _abandoned(board: "Board") -> list[Rail]:
    """Return the rails with clocks whose voltage may fall when the service stops."""
    return [r for r in board.rails.values() if r.clocks and clocks.when_abandoned(r) < inf]


def _give_up_for_shutdown(rail: Rail) -> None:
    """End the rail's holds and turn it off: it, or a rail it needs, has on_shutdown = "off"."""
    for hold in rail.standing.holds:
        message = f"the shutdown ends the hold for {quoted(hold.reason)}"
        rail.event("hold-lost", message, Uid=hold.uid, Pid=hold.pid)
    rail.want(holds=(), starting=False)
    if rail.can_switch_off:
        _set_standing(rail, Requests(enabled=False), "the shutdown")
        switching.name_actor(rail, "the shutdown", on=False)


def drain(board: "Board") -> Call:
    """Finish the calls under way before the daemon exits while the system keeps running."""

    def plan(call: Call) -> Plan:
        def commit() -> None:
            board.stays_closed, board.agenda.exiting = False, True
            board.close(abort=False)
            board.event("stopped", "vregd was told to stop")
            for rail in abandoned:
                rail.touch()

        busy = [rail for rail in board.nodes.values() if rail.goals]
        abandoned = _abandoned(board)
        wanted = dict.fromkeys(busy, aims.no_other_calls) | dict.fromkeys(
            abandoned, aims.ready_for_exit
        )
        return Plan(wanted, commit=commit)

    return Call((), plan, survives_closing=True)

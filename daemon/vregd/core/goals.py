"""The life of a call: it waits for its turn, is checked as a whole, is committed, and is answered.

A call never touches hardware. It changes what is wanted, and attaches an aim to each rail that it
concerns. `review` answers the call when all its aims are met, or when one of them fails.

Calls on one rail take turns in order of arrival. A call gives up its turn on a rail as soon as its
aim there is met. A call on several rails begins when the earlier calls on all of them are done.
Until then it blocks none of those rails: a later call overtakes it, and the later call's requests
win. So no call is delayed by a rail that only another call needs.
"""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from vregd.core import aims, faults, voltage, witnesses
from vregd.core.agenda import Agenda, Reply
from vregd.core.aims import Aim
from vregd.core.known import FAULT, OFF, STARVED, UNKNOWN
from vregd.core.rail import Rail
from vregd.core.ramp import Level
from vregd.core.starting import keep_on
from vregd.core.wanted import Change, Requests, changed
from vregd.errors import NotFound, VregError


def _nothing() -> None:
    return None


def _first(errors: Sequence[VregError], undoing: Sequence[VregError]) -> VregError:
    return errors[0]


class Plan(NamedTuple):
    """What a call will do, once it has passed its checks. Creating a plan changes nothing."""

    aims: Mapping[Rail, Aim]
    #: These are rolled back if the call fails. A call with changes fails as soon as one aim does.
    changes: Mapping[Rail, Change] = MappingProxyType({})
    #: Makes the changes that are never rolled back. A plan with no `changes` waits for all its
    #: aims, even after one has failed.
    commit: Callable[[], None] = _nothing
    #: If set, the call does not begin yet, and is planned again when this rail changes. The call
    #: leaves the rail's queue, because the wait may be due to other rails.
    waits_for: Rail | None = None
    #: Any of these rails that was last seen in trouble is read again before the call begins.
    recheck: Sequence[Rail] = ()
    #: The call is refused if any of these rails is still in trouble after that.
    requires: Sequence[Rail] = ()
    #: After a rollback, the error is not sent until these rails have come to rest.
    restores: Sequence[Rail] = ()
    #: Called on success. Gives the reply.
    conclude: Callable[[], object] = _nothing
    #: Called on failure, with the call's errors and the rollback's. Gives the error to send.
    explain: Callable[[Sequence[VregError], Sequence[VregError]], VregError] = _first


class Call:
    def __init__(
        self, rails: Sequence[Rail], plan: Callable[["Call"], Plan], survives_closing: bool = False
    ) -> None:
        """`plan` raises if the call is refused. It may be called several times."""
        self.rails = rails  # the rails on which it must wait for its turn
        self.make_plan = plan
        self.survives_closing = survives_closing  # it is served while the daemon stops
        self.token: object = None  # None if nobody waits for the answer
        self.serial = 0

        self.blocker: Rail | None = None
        self.asked_at: float | None = None  # when it first asked for rails to be read again

        self.plan: Plan | None = None
        self.began = 0.0
        self.aims: dict[Rail, Aim] = {}
        self.unmet: dict[Rail, None] = {}
        self.errors: list[VregError] = []
        self.undoing = False

    def unsuperseded(self, rail: Rail, requests: Requests) -> Requests:
        """Return the requests, without those that a later call replaced while this one waited."""
        serial, floor = rail.lost_floor
        if serial > self.serial and requests.request and requests.request.voltage < floor:
            requests = requests._replace(request=Level(floor))
        return Requests._make(
            None if _last_to_ask(rail, field) > self.serial else value
            for field, value in zip(Requests._fields, requests, strict=True)
        )


def _last_to_ask(rail: Rail, field: str) -> int:
    return (rail.switcher if field == "enabled" else rail).serials.get(field, 0)


class Dispatcher:
    """Queues, begins and answers calls. It holds every call that has not been answered."""

    def __init__(self, agenda: Agenda) -> None:
        self.calls: dict[Call, None] = {}
        self._agenda = agenda
        self._serial = 0

    def submit(self, call: Call, token: object) -> None:
        self._serial += 1
        call.token, call.serial = token, self._serial
        self.calls[call] = None
        if len(call.rails) == 1:
            call.rails[0].queue.append(call)
        self._try(call)

    def refuse(self, token: object, error: VregError) -> None:
        if token is not None:
            self._agenda.out.replies.append(Reply(token, None, error))

    def review(self, rail: Rail) -> None:
        """Answer the calls that can be answered, or else begin those that waited for the rail."""
        for call in list(rail.goals):
            if rail in call.aims:
                self._judge(call, rail, call.aims[rail](rail, call.began))
                if self._agenda.undecided or self._agenda.unpropagated:
                    self._agenda.unreviewed[rail] = None  # continue after the change has spread
                    return
        for call in sorted(rail.blocked, key=lambda call: call.serial):
            if _is_earlier(rail.turn, call) and rail in call.rails:
                return
            self._try(call)
            if call.blocker is not rail:
                self._agenda.unreviewed[rail] = None
                return

    def fail_calls(self, rail: Rail, error: VregError) -> None:
        """Fail the calls that wait for the rail, for an error that its state may soon hide."""
        for call in list(rail.goals):
            if rail in call.unmet and call.aims[rail] not in aims.CANNOT_FAIL:
                self._judge(call, rail, error)

    def abort(self, call: Call, error: VregError) -> None:
        """End a call at once, and roll back its changes."""
        self._drop_changes(call)
        if call.plan:
            error = call.plan.explain([*call.errors, error], ())
        self._answer(call, None, error)

    def drop(self, rail: Rail) -> None:
        """Detach the calls from a rail that a reload has removed, and fail those that need it."""
        error = NotFound(f"{rail.name}: a reload has removed it")
        for call in list(self.calls):
            aim = call.aims.get(rail)
            if rail in call.rails or (aim and len(call.aims) == 1 and not call.undoing):
                self.abort(call, error)
            elif aim:
                self._judge(call, rail, True)
                _unwatch(call, rail)

    def retry_all(self) -> None:
        for call in list(self.calls):
            if call.blocker:
                self._try(call)
            for rail in call.aims:
                self._agenda.unreviewed[rail] = None

    # Before it begins

    def _try(self, call: Call) -> None:
        try:
            blocker = _busy_rail(call)
            if not blocker:
                plan = call.make_plan(call)
                if plan.waits_for and call in plan.waits_for.queue:
                    self._leave_queue(call)
                blocker = (
                    plan.waits_for
                    or _being_switched_off(plan)
                    or self._awaiting_recheck(call, plan)
                )
            if not blocker:
                for rail in plan.requires:
                    if error := faults.trouble(rail):
                        raise plan.explain([error], ())
        except VregError as error:
            self._answer(call, None, error)
            return
        if blocker is not call.blocker:
            _unblock(call)
            if blocker:
                call.blocker = blocker
                blocker.blocked.append(call)
        if not blocker:
            self._begin(call, plan)

    def _awaiting_recheck(self, call: Call, plan: Plan) -> Rail | None:
        """Have rails with a stale error read again, and return the first that is not read yet."""
        waiting = None
        # The kernel may have turned a supply on again since it was last polled.
        culprits = (rail.above.culprit for rail in plan.aims)
        for rail in (*plan.recheck, *(each for each in culprits if each and each.watch)):
            if _may_be_stale(rail):
                if call.asked_at is None:
                    call.asked_at = self._agenda.now
                if not aims.looked_at(rail, call.asked_at):
                    waiting = waiting or rail
        return waiting

    def _begin(self, call: Call, plan: Plan) -> None:
        call.plan, call.began = plan, self._agenda.now
        self._leave_queue(call)
        for rail in call.rails:
            if rail in plan.aims and not rail.turn:
                rail.turn = call
                _hand_over(rail)
        for rail, change in plan.changes.items():
            rail.changes[call] = change
            if len(rail.changes) > 1:
                rail.changes = dict(sorted(rail.changes.items(), key=lambda item: item[0].serial))
            rail.update_wanted()
        plan.commit()
        self._watch(call, plan.aims)

    def _leave_queue(self, call: Call) -> None:
        for rail in call.rails:
            if call in rail.queue:
                rail.queue.remove(call)
            if rail.blocked:
                self._agenda.unreviewed[rail] = None

    # While it runs

    def _watch(self, call: Call, wanted: Mapping[Rail, Aim]) -> None:
        call.aims, call.unmet = dict(wanted), dict.fromkeys(wanted)
        for rail in wanted:
            rail.goals[call] = self._agenda.unreviewed[rail] = None
        if not wanted:
            self._finish(call)

    def _judge(self, call: Call, rail: Rail, verdict: aims.Verdict) -> None:
        if verdict is False:
            call.unmet[rail] = None
            return
        assert call.plan
        if verdict is not True and not call.undoing:
            call.errors.append(verdict)
            if call.plan.changes:
                self._undo(call)
                return
            _unwatch(call, rail)
        call.unmet.pop(rail, None)
        self._give_up_turn(call, rail)
        if not call.unmet:
            self._finish(call)

    def _give_up_turn(self, call: Call, rail: Rail) -> None:
        if rail.turn is call:
            rail.turn, rail.switcher.actor = None, ""
            if rail.blocked:
                self._agenda.unreviewed[rail] = None

    def _undo(self, call: Call) -> None:
        assert call.plan
        call.undoing = True
        self._drop_changes(call)
        self._release(call)
        self._watch(call, {rail: aims.at_rest for rail in call.plan.restores if not rail.removed})

    def _drop_changes(self, call: Call) -> None:
        for rail in call.plan.changes if call.plan else ():
            if rail.changes.pop(call, None):
                rail.update_wanted()

    def _finish(self, call: Call) -> None:
        plan = call.plan
        assert plan
        if call.errors:
            undoing = [e for r in plan.changes if r in call.aims and (e := faults.trouble(r))]
            self._answer(call, None, plan.explain(call.errors, undoing))
            return
        started = []
        for rail in plan.changes:
            change = _make_standing(call, rail)
            if change.requests.enabled:
                started.append(rail)
        if started:
            keep_on(started, call.serial)
        self._answer(call, plan.conclude(), None)

    def _release(self, call: Call) -> None:
        for rail in list(call.aims):
            _unwatch(call, rail)
        for rail in call.rails:
            self._give_up_turn(call, rail)

    def _answer(self, call: Call, value: object, error: VregError | None) -> None:
        _unblock(call)
        self._leave_queue(call)
        self._release(call)
        del self.calls[call]
        if call.token is not None:
            self._agenda.out.replies.append(Reply(call.token, value, error))


def _hand_over(rail: Rail) -> None:
    """Let a new call take over the rail from earlier calls whose aims on it are met.

    Those calls no longer wait for the rail. A call that needed it to regulate still fails if it has
    a fault.
    """
    for call in [call for call in rail.goals if rail not in call.unmet]:
        if call.aims[rail] in (aims.off, *aims.CANNOT_FAIL):
            _unwatch(call, rail)
        else:
            call.aims[rail] = aims.fault_free


def _unblock(call: Call) -> None:
    if call.blocker:
        call.blocker.blocked.remove(call)
        call.blocker = None


def _unwatch(call: Call, rail: Rail) -> None:
    call.aims.pop(rail, None)
    call.unmet.pop(rail, None)
    rail.goals.pop(call, None)


def _is_earlier(other: Call | None, call: Call) -> bool:
    return other is not None and other.serial < call.serial


def _busy_rail(call: Call) -> Rail | None:
    for rail in call.rails:
        if _is_earlier(rail.turn, call) or (rail.queue and _is_earlier(rail.queue[0], call)):
            return rail
        for partner in voltage.partners(rail) if rail.links and voltage.binds(rail) else ():
            if _is_earlier(partner.turn, call):
                return partner
    return None


def _being_switched_off(plan: Plan) -> Rail | None:
    """Return a rail that the call needs on, but that an earlier call is turning off."""
    for rail in plan.requires:
        if any(rail in call.unmet and call.aims[rail] is aims.off for call in rail.goals):
            return rail
    return None


def _may_be_stale(rail: Rail) -> bool:
    """Whether the rail is in trouble that may have ended since it was last read."""
    if rail.phase is UNKNOWN or rail.error or any(clock.error for clock in rail.clocks):
        return True
    if rail.watch and rail.phase is OFF:
        return True
    return rail.phase in (FAULT, STARVED) and bool(witnesses.polled(rail))


def _make_standing(call: Call, rail: Rail) -> Change:
    """Merge a successful call's change into the rail's standing requests."""
    change = rail.changes.pop(call)
    rail.supersede(change.requests, call.serial)
    if rail.changes or change.hold or change.requests.enabled or rail.standing.before_sleep:
        rail.standing = changed(rail.standing, change, settled=True)
        rail.update_wanted()
    else:  # the usual case: what is wanted stays as it is
        rail.standing = rail.wanted
        rail.agenda.touched[rail] = None
    return change

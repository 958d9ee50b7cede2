"""Holds: a client's claim that a rail stay on, and inside a window."""

from collections.abc import Iterable

from vregd.core import aims, checks, faults, report, switching
from vregd.core.calls import ask_for_voltage, move_plan
from vregd.core.goals import Call, Plan
from vregd.core.rail import Rail
from vregd.core.ramp import Level
from vregd.core.wanted import Caller, Change, Hold
from vregd.errors import AccessDenied, Busy, InvalidArgs, NotFound
from vregd.text import quoted, volts

LONGEST_REASON = 256  # characters
LONGEST_KEY = 64
MOST_FOR_A_CLIENT = 64
MOST_ON_A_RAIL = 256


class Holders:
    """Tracks the rails on which each client has holds, or has asked for them."""

    def __init__(self, now: float) -> None:
        self.rails: dict[str, dict[Rail, None]] = {}
        #: The owners whose message bus has gone. Their processes may come back for their holds.
        self.stranded: set[str] = set()
        # Ids start from the time in microseconds. No daemon grants holds that fast, so they never
        # repeat the ids of an earlier daemon.
        self._last_id = int(now * 1e6)

    def note(self, owner: str, rail: Rail) -> None:
        self.rails.setdefault(owner, {})[rail] = None

    def count(self, owner: str) -> int:
        rails: Iterable[Rail] = self.rails.get(owner, ())
        return sum(hold.owner == owner for rail in rails for hold in rail.wanted.holds)

    def has_keys(self, owner: str) -> bool:
        rails: Iterable[Rail] = self.rails.get(owner, ())
        return any(hold.key and hold.owner == owner for rail in rails for hold in rail.wanted.holds)

    def new_id(self) -> int:
        self._last_id += 1
        return self._last_id


def take(
    holders: Holders,
    rail: Rail,
    floor: int,
    ceiling: int,
    reason: str,
    caller: Caller,
    key: str | None = None,
) -> Call:
    """Take a hold. With a `key`, it replaces the same process's hold with that key."""

    def plan(call: Call) -> Plan:
        window = checks.window(rail, floor, ceiling)
        if caller.gone:
            raise NotFound(f"{rail.name}: the caller has left")
        old = _by_key(rail, key, caller) if key else None
        is_new = not old or old.owner != caller.owner
        if is_new and holders.count(caller.owner) >= MOST_FOR_A_CLIENT:
            raise Busy(f"a client may have {MOST_FOR_A_CLIENT} holds; release one first")
        if not old and len(rail.wanted.holds) >= MOST_ON_A_RAIL:
            raise Busy(f"{rail.name}: has {MOST_ON_A_RAIL} holds already")
        hold = Hold(
            old.id if old else new_id,
            *window,
            reason,
            caller.owner,
            caller.uid,
            caller.pid,
            granted=bool(old),
            key=key or "",
        )
        checks.check_hold(rail, hold)
        start = switching.start_plan(rail, Change(f"Hold by {caller}", hold=hold), str(caller))

        def commit() -> None:
            holders.note(caller.owner, rail)
            start.commit()
            ask_for_voltage(rail)

        return start._replace(commit=commit, conclude=lambda: (hold.id, report.voltage(rail)))

    if len(reason) > LONGEST_REASON:
        raise InvalidArgs(f"a reason may have at most {LONGEST_REASON} characters")
    if key is not None and not 0 < len(key) <= LONGEST_KEY:
        raise InvalidArgs(f"a key must have 1 to {LONGEST_KEY} characters")
    checks.window(rail, floor, ceiling)
    new_id = holders.new_id()
    return Call((rail,), plan)


def _by_key(rail: Rail, key: str, caller: Caller) -> Hold | None:
    mark = key, caller.uid, caller.pid
    return next((h for h in rail.wanted.holds if h.key and (h.key, h.uid, h.pid) == mark), None)


def _own(rail: Rail, hold_id: int, caller: Caller) -> Hold:
    for hold in rail.wanted.holds:
        if hold.id == hold_id:
            if hold.owner != caller.owner:
                raise AccessDenied(f"{rail.name}: hold {hold_id} is only for its owner to change")
            return hold
    raise NotFound(f"{rail.name}: has no hold {hold_id}")


def update(rail: Rail, hold_id: int, floor: int, ceiling: int, caller: Caller) -> Call:
    def plan(call: Call) -> Plan:
        low, high = checks.window(rail, floor, ceiling)
        hold = _own(rail, hold_id, caller)._replace(floor=low, ceiling=high)
        checks.check_hold(rail, hold)
        return move_plan(rail, Change(f"UpdateHold by {caller}", hold=hold), aims.regulating)

    checks.window(rail, floor, ceiling)
    _own(rail, hold_id, caller)
    return Call((rail,), plan)


def release(rail: Rail, hold_id: int, caller: Caller) -> Call:
    _own(rail, hold_id, caller)
    return Call((rail,), lambda call: _ending(rail, _own(rail, hold_id, caller), caller))


def release_by_key(rail: Rail, key: str, caller: Caller) -> Call:
    """Release the caller's hold with this key.

    It succeeds if there is none, so it can be retried.
    """

    def plan(call: Call) -> Plan:
        if not (hold := _by_key(rail, key, caller)):
            return Plan({})
        # A call for this hold may have given up its turn here, and still wait for other rails.
        if any(change.hold and change.hold.id == hold.id for change in rail.changes.values()):
            return Plan({}, waits_for=rail)
        return _ending(rail, hold, caller)

    return Call((rail,), plan)


def _ending(rail: Rail, ended: Hold, caller: Caller) -> Plan:
    others = tuple(hold for hold in rail.standing.holds if hold.id != ended.id)

    def commit() -> None:
        rail.want(holds=others, last_change=f"Release by {caller}")
        ask_for_voltage(rail)

    # A rail that is already down moves to its new target when it recovers.
    own = aims.released if faults.trouble(rail) else aims.followed
    return Plan({**switching.release_aims([rail]), rail: own}, commit=commit)


def abandon(rail: Rail, owner: str) -> Call:
    """End the holds of a client that left without releasing them, after its calls under way."""

    def plan(call: Call) -> Plan:
        # Such a call may have given up its turn here, and still wait for other rails.
        if any(change.hold and change.hold.owner == owner for change in rail.changes.values()):
            return Plan({}, waits_for=rail)
        return Plan({}, commit=lambda: _abandon(rail, owner, call.serial))

    return Call((rail,), plan)


def _abandon(rail: Rail, owner: str, serial: int) -> None:
    standing = rail.standing
    lost = [hold for hold in standing.holds if hold.owner == owner]
    if not lost:
        return
    request, saved = standing.request, standing.before_sleep
    floor, outcome = max(hold.floor for hold in lost), ""
    who, asker = f"the exit of uid {lost[0].uid}, pid {lost[0].pid}", standing.requested_by
    if rail.config.always_on and rail.chip and floor > rail.config.min_voltage:
        # Keep the floor as the standing request: a governor that died may have left its clock high,
        # whatever a profile under way has asked for.
        if floor > (request or rail.chip.level).voltage:
            request, asker = Level(floor), who
            outcome = f"; {volts(floor)} stays as the standing request"
        rail.lost_floor = serial, floor
        for call, change in rail.changes.items():
            rail.changes[call] = change._replace(requests=call.unsuperseded(rail, change.requests))
        if saved and saved.request and floor > saved.request.voltage:
            saved = saved._replace(request=Level(floor))
    rail.want(
        holds=tuple(hold for hold in standing.holds if hold.owner != owner),
        request=request,
        before_sleep=saved,
        last_change=who,
        requested_by=asker,
    )
    ask_for_voltage(rail)
    rail.event(
        "hold-lost",
        f"pid {lost[0].pid} left without releasing {quoted(lost[0].reason)}{outcome}",
        Uid=lost[0].uid,
        Pid=lost[0].pid,
    )

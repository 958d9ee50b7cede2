"""The board: all of the core's input and output passes through it.

The runtime sets the time with `advance`, reports what has happened, and then calls `settle`, which
returns the work to carry out. Nothing else changes a rail.
"""

import heapq
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping

from vregd.config.model import BoardConfig
from vregd.core import (
    aims,
    evidence,
    faults,
    guard,
    holds,
    memory,
    polling,
    reload,
    report,
    signals,
    starting,
    tree,
)
from vregd.core.agenda import Agenda, News, Output
from vregd.core.decide import decide
from vregd.core.goals import Call, Dispatcher, Plan
from vregd.core.known import Part, Pin
from vregd.core.memory import BoardRecord, Found
from vregd.core.orders import Order, Ramp, Ramped, Result
from vregd.core.preview import Move
from vregd.core.profiles import Profiles
from vregd.core.rail import Rail
from vregd.errors import EXITING, InvalidConfig, NotFound, NotPermitted, VregError
from vregd.hardware import Edge
from vregd.text import quoted, suggest

_SHUTTING_DOWN = "the daemon is stopping for a system shutdown, and takes no more changes"


class Board:
    def __init__(self, record: BoardRecord, agenda: Agenda) -> None:
        self.config = BoardConfig({}, {})
        self.rails: dict[str, Rail] = {}
        self.nodes: dict[str, Rail] = {}  # the rails, and the enable lines that they share
        self.agenda = agenda
        self.dispatcher = Dispatcher(self.agenda)
        self.holders = holds.Holders(agenda.now)
        self.profiles = Profiles(self.agenda, record.profile)
        self.profile_before_sleep = record.profile_before_sleep
        self.sleeps: list[Call] = []  # a resume ends those that are still under way
        #: `closing` makes this daemon refuse changes, and `stays_closed` the next daemon too.
        self.closing = self.stays_closed = self.agenda.shutting_down = record.shutting_down
        self.agenda.asleep = record.profile_before_sleep is not None
        self._recorded = record

    def rail(self, name: str) -> Rail:
        if name not in self.rails:
            raise NotFound(f"there is no rail {quoted(name)}; {suggest(name, self.rails)}")
        return self.rails[name]

    def event(self, kind: str, message: str) -> None:
        self.agenda.out.news.append(News("", kind, message, {}))

    # Configuration

    def check_reload(self, config: BoardConfig) -> None:
        if self.closing:
            raise self._closed()
        if obstacles := list(reload.obstacles(self.nodes, config)):
            raise InvalidConfig("\n".join(obstacles))

    def install(self, config: BoardConfig, found: Mapping[str, Found]) -> Call:
        """Make the rails match a configuration. `found` has the records of the added rails.

        The returned call is answered when the added rails, and any new clocks, have come to rest.
        """
        old, self.config = self.nodes, config
        removed = [rail for name, rail in old.items() if name not in config.nodes]
        for rail in removed:
            self.dispatcher.drop(rail)
        while self.agenda.unpropagated:
            _with_first(self.agenda.unpropagated, tree.propagate)
        were_leaving = {name: rail.should_stop for name, rail in old.items()}
        for rail in removed:
            self._remove(rail)
        reclocked: list[Rail] = []
        for rail in old.values():
            if not rail.removed and rail.config != config.nodes[rail.name]:
                if rail.config.clocks != config.nodes[rail.name].clocks:
                    reclocked.append(rail)
                reload.reconfigure(rail, config.nodes[rail.name])
        self.nodes = {n: old.get(n) or Rail(c, self.agenda) for n, c in config.nodes.items()}
        added = [rail for name, rail in self.nodes.items() if name not in old]
        tree.link(self.nodes)
        self.rails = {name: rail for name, rail in self.nodes.items() if not rail.members}
        for rail in added:
            memory.restore(rail, found[rail.name], [found[member.name] for member in rail.members])
            for hold in rail.standing.holds:
                self.holders.note(hold.owner, rail)
        tree.inform(self.nodes)
        # Finish each start that the previous daemon had accepted, so that an operation on several
        # rails is not left half done.
        starting.keep_on([r for r in added if memory.was_starting(found[r.name])], 0)
        while self.agenda.unpropagated:
            _with_first(self.agenda.unpropagated, tree.propagate)
        for name, rail in self.nodes.items():
            if name in old:
                reload.stay_put(rail, were_leaving[name])
        self.profiles.configure(config, self.rails)
        if old:
            self.event("reload", "the configuration was reloaded")
            self.dispatcher.retry_all()
        wanted = dict.fromkeys((*added, *reclocked), aims.at_rest)
        return Call((), lambda call: Plan(wanted), survives_closing=True)

    def _remove(self, rail: Rail) -> None:
        rail.removed = True
        # Without the failed calls' changes.
        self.agenda.out.records[rail.name] = memory.record(rail)
        for part in (*rail.parts, *rail.clocks):
            rail.halt(part)

    # Input from the runtime

    def advance(self, now: float) -> None:
        self.agenda.advance(now)

    def submit(self, call: Call, token: object) -> None:
        """Queue a call. Its answer will be a `Reply` with this token."""
        if self.closing and not call.survives_closing:
            self.dispatcher.refuse(token, self._closed())
        else:
            self.dispatcher.submit(call, token)

    def preview(self, profile: str) -> list[Move]:
        if self.closing:
            raise self._closed()
        return self.profiles.preview(profile)

    def forget(self, owner: str) -> None:
        """End the holds of a client that has disconnected."""
        self.holders.stranded.discard(owner)
        for rail in self.holders.rails.pop(owner, ()):
            if not rail.removed:
                self.submit(holds.abandon(rail, owner), None)

    def close(self, abort: bool) -> None:
        """Refuse further changes. Calls under way are finished, or with `abort` rolled back."""
        self.closing = True
        for call in list(self.dispatcher.calls):
            if (
                call in self.dispatcher.calls
                and not call.survives_closing
                and (abort or not call.plan)
            ):
                self.dispatcher.abort(call, self._closed())

    def _closed(self) -> NotPermitted:
        return NotPermitted(EXITING if self.agenda.exiting else _SHUTTING_DOWN)

    def take_result(self, result: Result) -> None:
        if found := self._owner(result.order):
            evidence.take_result(*found, result)
            if result.retried and not result.error:
                faults.report_retry(found[0], result.retried)

    def take_progress(self, order: Order, progress: Ramped) -> None:
        found = self._owner(order)
        if found and (chip := found[0].chip) and isinstance(order.task, Ramp):
            evidence.take_progress(found[0], chip, order, order.task, progress)

    def take_edges(self, name: str, key: str, edges: Iterable[Edge] | VregError) -> None:
        if (rail := self.nodes.get(name)) and isinstance(pin := _part(rail, key), Pin):
            if isinstance(edges, VregError):
                evidence.lose_pin(rail, pin, edges)
            else:
                evidence.take_edges(rail, pin, edges)

    def take_stall(self, name: str, key: str, error: VregError | None) -> None:
        """Note that a part's device has timed out or, if `error` is None, that it has responded."""
        if (rail := self.nodes.get(name)) and (part := _part(rail, key)):
            evidence.take_stall(rail, part, error)

    def devices_changed(self) -> None:
        for rail in self.nodes.values():
            polling.look(rail, self.agenda.now)

    def awaits(self, order: Order) -> bool:
        return self._owner(order) is not None

    def _owner(self, order: Order) -> tuple[Rail, Part] | None:
        """Return the rail and the part that an order was for, or None if a reload removed them."""
        rail = self.nodes.get(order.rail)
        part = rail and _part(rail, order.part)
        return (rail, part) if rail and part and part.order is order else None

    # Output to the runtime

    @property
    def deadline(self) -> float:
        """The time when `settle` must be called again, if no input arrives first."""
        return self.agenda.deadline

    def settle(self) -> Output:
        """Work until nothing changes. Each step sees all the effects of the ones before it."""
        agenda = self.agenda
        while True:
            if agenda.unpropagated:
                _with_first(agenda.unpropagated, tree.propagate)
            elif agenda.failures:
                self.dispatcher.fail_calls(*agenda.failures.pop(0))
            elif agenda.undecided:
                self._decide(heapq.heappop(agenda.undecided)[2])
            elif agenda.unreviewed:
                _with_first(agenda.unreviewed, self.dispatcher.review)
            else:
                return self._collect_output()

    def _decide(self, rail: Rail) -> None:
        rail.scheduled = False
        if rail.removed:
            return
        orders = self.agenda.out.orders
        count = len(orders)
        decide(rail)
        for order in orders[count:]:
            if objection := guard.objection(rail, order):
                orders.remove(order)
                self._refuse(rail, order, objection)
        if rail.goals or rail.blocked:
            self.agenda.unreviewed[rail] = None

    def _refuse(self, rail: Rail, order: Order, objection: str) -> None:
        error = VregError(f"internal error: an order was stopped, for it would break {objection}")
        value = Ramped((), False, order.time) if isinstance(order.task, Ramp) else None
        self.take_result(Result(order, value, error))
        rail.event("failed", str(error))

    def _collect_output(self) -> Output:
        agenda = self.agenda
        out = agenda.out
        while agenda.touched:
            if (rail := agenda.touched.popitem(last=False)[0]).removed:
                continue
            if (record := memory.record(rail)) != rail.recorded:
                rail.recorded = out.records[rail.name] = record
            if not rail.members and report.refresh(rail):
                signals.note_changes(rail)
                out.changed.append(rail.name)
                self.profiles.compare(rail)
        board = BoardRecord(self.profiles.recorded, self.profile_before_sleep, self.stays_closed)
        if board != self._recorded:
            self._recorded = out.records[""] = board
        agenda.out = Output()
        return out


def _part(rail: Rail, key: str) -> Part | None:
    for part in rail.parts:
        if part.key == key:
            return part
    return rail.gauges.get(key) or next((clock for clock in rail.clocks if clock.key == key), None)


def _with_first(rails: OrderedDict[Rail, None], action: Callable[[Rail], None]) -> None:
    rail = rails.popitem(last=False)[0]
    if not rail.removed:
        action(rail)

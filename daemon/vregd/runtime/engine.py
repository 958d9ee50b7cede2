"""The loop around the core: passes it input, calls `Board.settle`, and carries out the output."""

import logging
from collections.abc import Callable
from math import inf
from typing import Any, Protocol

from vregd.config.model import BoardConfig
from vregd.core.agenda import Agenda, Output
from vregd.core.board import Board
from vregd.core.goals import Call
from vregd.core.orders import CHIP, Order, Ramp, Ramped, ReadLine, Result, Sensed
from vregd.errors import Timeout, Unavailable, VregError
from vregd.hardware import Edge, Platform
from vregd.runtime.archive import Archive
from vregd.runtime.context import DeviceContext
from vregd.runtime.devices import Devices
from vregd.runtime.events import Event, Events, log_event
from vregd.runtime.inputs import Inputs
from vregd.runtime.lanes import Done, Lane, Lanes, WorkItem, once
from vregd.runtime.records import Store
from vregd.runtime.scheduler import Job, Scheduler
from vregd.runtime.traces import Traces
from vregd.text import duration

log = logging.getLogger(__name__)


class Observer(Protocol):
    def rail_changed(self, name: str) -> None: ...

    def board_changed(self) -> None:
        """The set of rails or of profiles, or the active profile, may have changed."""

    def event(self, event: Event) -> None: ...

    def flush(self) -> None:
        """This batch of changes is complete, so send whatever has been buffered."""


class Engine:
    """Connects the core to the devices. Call its methods only on the event loop's thread."""

    def __init__(self, platform: Platform, store: Store, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._lanes = Lanes(scheduler, self._stalled)
        self._inputs = Inputs(DeviceContext(platform, scheduler, self._lanes), self._take_edges)
        self._archive = Archive(store)
        self._devices: dict[str, Devices] = {}
        self._pending: dict[int, WorkItem] = {}  # by the id of their order
        self._alarm = inf
        self._alarm_job: Job[None] | None = None
        self._hand_over_until = -inf
        self._unsettled = False
        self.board = Board(
            self._archive.board, Agenda(scheduler.now(), platform.boot_time, scheduler.time_of_day)
        )
        self.events = Events(store, scheduler.now())
        self._traces = Traces(store)
        self.observers: list[Observer] = []
        self.board.agenda.out.news.append(self.events.news_of_start)
        scheduler.attach(self._wake)
        platform.watch(lambda: self.tell(self.board.devices_changed))

    def tell(self, action: Callable[[], object]) -> None:
        """Give the board the time and all pending edges, run `action`, and carry out the output."""
        self._catch_up()
        try:
            action()
        finally:
            self._settle()

    def call(self, make: Callable[[], Call], done: Done) -> None:
        """Submit the call that `make` builds, and pass its answer to `done`.

        `make` raises if the call can be refused at once.
        """
        self.tell(lambda: self.board.submit(make(), done))

    def configure(self, config: BoardConfig, done: Done) -> None:
        """Apply a configuration, and call `done` when its new rails have settled."""
        removed = [name for name in self._devices if name not in config.nodes]
        self.call(lambda: self._install(config), done)
        for name in removed:
            self._archive.close(name)

    def forget(self, owner: str) -> None:
        """Drop the holds of a client that has disconnected."""
        if owner in self.board.holders.rails:
            self.tell(lambda: self.board.forget(owner))

    def offload(self, worker: str, function: Callable[[], object], done: Done) -> None:
        """Run a blocking function that uses no device on the named worker, with no timeout."""
        self._lanes.run(self._lanes.lane(worker, inf), WorkItem(None, done), once(function))

    def _install(self, config: BoardConfig) -> Call:
        found = {}
        for name in [name for name in self._devices if name not in config.nodes]:
            self._devices.pop(name).close()
        for name, rail in config.nodes.items():
            if name in self._devices:
                self._devices[name].reconfigure(rail)
            else:
                found[name], steps = self._archive.open(rail)
                self._devices[name] = Devices(rail, steps, self._inputs)
        ports = [devices.port for devices in self._devices.values() if devices.port]
        self._archive.keep_steps(port.record for port in ports if port.record)
        call = self.board.install(config, found)
        self._traces.follow(self.board.nodes)
        for lane in {port.lane: None for port in ports}:
            if lane.stuck:
                self._stalled(lane)
        return call

    # In

    def _wake(self) -> None:
        outcomes = self._lanes.collect()
        self._catch_up()
        for outcome in outcomes:
            try:
                outcome()
            except Exception:  # the other rails must still get their results
                log.exception("internal error")
        if self.board.agenda.now < self._hand_over_until:
            # Run the core ahead to the end of a ramp's last wait, so that the reply is ready in
            # time. `_wait_for_the_clock` holds back orders and replies until then.
            self.board.advance(self._hand_over_until)
        self._lanes.watch(self._scheduler.now())
        self._settle()

    def _catch_up(self) -> None:
        self.board.advance(self._scheduler.now())
        self._inputs.fetch_edges()

    def _take_edges(self, name: str, key: str, edges: list[Edge] | VregError) -> None:
        named = _named(key, edges) if isinstance(edges, VregError) else edges
        self.board.take_edges(name, key, named)

    def _finish(self, order: Order, value: Any, error: VregError | None) -> None:
        self._pending.pop(id(order), None)
        if isinstance(order.task, Ramp):
            value, error = value or (Ramped((), True, self._scheduler.now()), error)
            if value.ready_at - self._scheduler.now() <= self._scheduler.hand_over:
                self._hand_over_until = max(self._hand_over_until, value.ready_at)
        retried, devices = "", self._devices.get(order.rail)
        if order.part == CHIP and devices and (port := devices.port):
            retried, port.retried = port.retried, ""
        self.board.take_result(Result(order, value, error and _named(order.part, error), retried))

    def _stalled(self, lane: Lane) -> None:
        """Tell the core that a lane is stuck, or has recovered.

        A stuck bus affects all of its chips. Any other device affects only the rails that wait for
        it.
        """
        orders = [i.order for i in lane.pending if i.order and self.board.awaits(i.order)]
        parts = {(order.rail, order.part): None for order in orders}
        for name, devices in self._devices.items():
            if devices.port and devices.port.lane is lane:
                parts[name, CHIP] = None
        for name, part in parts:
            error = None
            if lane.stuck and name in self._devices:
                error = _stall(self._devices[name], part, lane)
            self.board.take_stall(name, part, error)
        self._unsettled = True

    # Out

    def _settle(self) -> None:
        self._unsettled = True
        while self._unsettled:
            self._unsettled = False
            try:
                output = self.board.settle()
            except Exception:  # the rail that raised is off the agenda, so the others go on
                log.exception("internal error")
                self._unsettled = True
            else:
                self._dispatch(output)
        if (deadline := min(self.board.deadline, self._lanes.deadline)) < self._alarm:
            self._alarm, earlier = deadline, self._alarm_job
            self._alarm_job = self._alarm_at(deadline)
            self._scheduler.start("clock", self._alarm_job)
            if earlier:
                self._scheduler.nudge("clock", earlier)

    def _alarm_at(self, deadline: float) -> Job[None]:
        def expire() -> None:
            if self._alarm == deadline:
                self._alarm, self._alarm_job = inf, None

        while self._alarm == deadline:  # ends if an earlier alarm replaces this one
            if self._scheduler.now() >= deadline:
                self._lanes.post(expire)
                return
            yield deadline

    def _dispatch(self, output: Output) -> None:
        if output.records:
            self._archive.save(output.records)
        for order in output.orders:
            self._wait_for_the_clock()
            self._carry_out(order)
        for order in output.halts:
            if item := self._pending.get(id(order)):
                self._lanes.halt(item)
        events = [self.events.add(news) for news in output.news]
        for observer in self.observers:
            if output.board_changed:
                observer.board_changed()
            for name in output.changed:
                observer.rail_changed(name)
            for event in events:
                observer.event(event)
        self._wait_for_the_clock()
        for done, value, error in output.replies:
            done(value, error)
        # Save the history after the replies, so that it does not delay them. Signals that did not
        # go out with a reply are sent after the history is saved.
        if events:
            self.events.save()
        if output.samples:
            self._traces.save(output.samples)
        for observer in self.observers:
            observer.flush()
        for event in events:
            log_event(event)

    def _wait_for_the_clock(self) -> None:
        """Spin until real time reaches the core's time, which is at most `hand_over` ahead."""
        while self._scheduler.now() < self._hand_over_until:
            pass

    def _carry_out(self, order: Order) -> None:
        devices, task = self._devices[order.rail], order.task
        line = devices.lines.get(order.part)
        if isinstance(task, ReadLine) and task.edges_suffice and line and line.has_interrupt:
            error = line.fetch_edges()
            self._finish(order, None if error else Sensed(None, polled=False), error)
            self._unsettled = True
            return
        item = WorkItem(order, lambda value, error: self._finish(order, value, error))
        self._pending[id(order)] = item
        devices.carry_out(
            order,
            item,
            lambda progress: self._lanes.post(lambda: self.board.take_progress(order, progress)),
        )


def _named(part: str, error: VregError) -> VregError:
    return type(error)(f"{part}: {error}") if part.endswith("_gpio") else error


def _stall(devices: Devices, part: str, lane: Lane) -> VregError:
    within = f"within {duration(lane.timeout)}"
    if part == CHIP and (bus := devices.config.bus):
        return Unavailable(
            f"bus {bus.name}: a transfer has not returned {within}; check SDA and SCL, and the "
            "chips on the bus"
        )
    if any(clock.key == part for clock in devices.config.clocks):
        return Timeout(f"has not answered {within}; check the driver of {lane.name}")
    return _named(part, Unavailable(f"{lane.name} has not answered {within}; check its driver"))

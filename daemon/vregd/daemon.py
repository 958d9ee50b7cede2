"""The daemon's life cycle: it assembles the layers, serves, reloads and stops."""

import asyncio
import contextlib
import logging
import signal
from collections import Counter
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, NamedTuple

from dbus_fast import Message, MessageFlag, MessageType

from vregd import __version__, bus
from vregd.config import loader
from vregd.config.model import BoardConfig
from vregd.core import report, system
from vregd.core.board import Board
from vregd.errors import VregError
from vregd.hardware import Platform, Simulator
from vregd.linux import process
from vregd.linux.systemd import ServiceManager
from vregd.runtime.engine import Engine
from vregd.runtime.events import Event
from vregd.runtime.lanes import Done
from vregd.runtime.records import Store
from vregd.runtime.threads import Threads
from vregd.service.link import Link
from vregd.service.tasks import Tasks, outcome

SETTLE_TIMEOUT = 3.0  # seconds for which a slow rail can hold up the start, or a reload's reply
HOLD_GRACE = 5.0  # seconds for which holds with a key survive the loss of the message bus
DRAIN_TIME = 5.0  # seconds for calls under way when the daemon is told to stop
SHUTDOWN_TIME = 20.0  # seconds for on_shutdown

log = logging.getLogger(__name__)


class Options(NamedTuple):
    config: str
    bus: str
    runtime_dir: str
    simulate: bool
    wire_log: str | None
    chips_dir: str | None  # where simulated chips keep their state across restarts


def read_config(path: str) -> BoardConfig:
    verdict = loader.load(path)
    config = verdict.or_raise()
    for warning in verdict.problems:
        log.warning("%s", warning)
    return config


class Daemon:
    engine: Engine
    board: Board

    def __init__(self, options: Options) -> None:
        self.simulator: Simulator | None = None
        self._options = options
        self._manager = ServiceManager()
        self._tasks = Tasks()
        self._link = Link(options.bus, self, self._tasks)
        self._accept: Callable[[BoardConfig], None] = lambda config: None
        self._reloading = asyncio.Lock()

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT. If the daemon refuses to start, it has touched no rail."""
        loop, stop, hangup = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        loop.add_signal_handler(signal.SIGHUP, hangup.set)

        options = self._options
        config = read_config(options.config)
        process.claim_directory(options.runtime_dir)
        if not await _run_unless(stop, self._link.connect()):
            log.info("stopped")
            return
        platform = self._simulated(config) if options.simulate else self._real(config)
        store = Store(options.runtime_dir, process.boot_id(), options.simulate)
        self.engine = Engine(platform, store, Threads())
        self.board = self.engine.board
        self._link.signalled = self.engine.events.serial
        try:
            await _wait_until_settled(self._configure(config))
            if await _run_unless(stop, self._link.join()):
                self._report_ready()
                self._tasks.spawn(self._link.keep_connected())
                self._tasks.spawn(self._reload_on(hangup))
                await stop.wait()
            await self._stop()
        finally:
            self._tasks.cancel()
            self._link.call_log.flush()

    def reload(self, done: Done) -> None:
        async def answer() -> None:
            try:
                await self._reload()
            except VregError as error:
                done(None, error)
            else:
                done(None, None)

        self._tasks.spawn(answer())

    def expire_holds(self, owner: str) -> None:
        """Drop the holds of a client whose message bus has gone.

        If the client has a hold with a key, it first gets HOLD_GRACE seconds to come back.
        """
        stranded = self.board.holders.stranded

        def give_up() -> None:
            if owner in stranded:
                self.engine.tell(partial(self.board.forget, owner))

        if not self.board.holders.has_keys(owner):
            self.engine.forget(owner)
        elif owner not in stranded:
            stranded.add(owner)
            asyncio.get_running_loop().call_later(HOLD_GRACE, give_up)

    def _report_ready(self) -> None:
        status = StatusLine(self.board, self._manager, simulated=bool(self.simulator))
        log.info("vregd %s is ready: %s", __version__, status.summary())
        self._manager.notify("READY=1")
        if self._manager.present:
            self.engine.observers.append(status)
            status.flush()
        self._manager.feed_watchdog()

    async def _reload(self) -> None:
        async with self._reloading:
            self._manager.notify("RELOADING=1")
            try:
                read = partial(read_config, self._options.config)
                config = await outcome(partial(self.engine.offload, "config", read))
                self.board.check_reload(config)
                self._accept(config)
                at_rest = self._configure(config)
            finally:
                self._manager.notify("READY=1")
        await _wait_until_settled(at_rest)

    def _configure(self, config: BoardConfig) -> asyncio.Event:
        """Apply a configuration. The returned event is set when the new rails have settled."""
        at_rest = asyncio.Event()
        self.engine.configure(config, lambda value, error: at_rest.set())
        return at_rest

    def _real(self, config: BoardConfig) -> Platform:
        from vregd.linux.platform import LinuxPlatform

        platform = LinuxPlatform(self._manager)
        platform.claim(config)
        return platform

    def _simulated(self, config: BoardConfig) -> Platform:
        from vregd.sim.circuit import Circuit
        from vregd.sim.faults import Injector
        from vregd.sim.platform import SimulatedPlatform

        try:
            circuit = Circuit(self._options.chips_dir, self._options.wire_log)
            platform = SimulatedPlatform(circuit)
            platform.configure(config)
        except OSError as error:
            raise VregError(
                f"cannot write {error.filename}: {error.strerror}; choose another place"
            ) from None
        self.simulator, self._accept = Injector(circuit), platform.configure
        return platform

    async def _reload_on(self, hangup: asyncio.Event) -> None:
        while await hangup.wait():
            hangup.clear()
            try:
                await self._reload()
            except VregError as error:
                for line in str(error).split("\n"):
                    log.error("not reloaded: %s", line)

    async def _stop(self) -> None:
        self._manager.notify("STOPPING=1")
        shutting_down = self._manager.present and await self._machine_is_going_down()
        last = system.shut_down if shutting_down else system.drain
        with contextlib.suppress(TimeoutError, VregError):  # the events say what could not be done
            async with asyncio.timeout(SHUTDOWN_TIME if shutting_down else DRAIN_TIME):
                await outcome(partial(self.engine.call, partial(last, self.board)))
        log.info("stopped%s", " for system shutdown" if shutting_down else "")

    async def _machine_is_going_down(self) -> bool:
        """Ask systemd whether the system is shutting down.

        A soft reboot also passes shutdown.target, but does not count: the kernel and rails stay up.
        """
        question = Message(
            "org.freedesktop.systemd1",
            "/org/freedesktop/systemd1",
            "org.freedesktop.systemd1.Manager",
            "ListJobs",
            flags=MessageFlag.NO_AUTOSTART,
        )
        with contextlib.suppress(*bus.BUS_ERRORS):  # TimeoutError is an OSError
            reply = await asyncio.wait_for(self._link.bus.call(question), DRAIN_TIME)
            if reply.message_type is MessageType.METHOD_RETURN:
                starting = {unit for _, unit, kind, *_ in reply.body[0] if kind == "start"}
                return "shutdown.target" in starting and "soft-reboot.target" not in starting
        log.warning("cannot ask systemd whether the system is shutting down; taking it as a no")
        return False


async def _run_unless(stop: asyncio.Event, work: Coroutine[Any, Any, None]) -> bool:
    """Run `work`, but cancel it if `stop` is set. Return whether it finished."""
    working, stopping = asyncio.create_task(work), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([working, stopping], return_when=asyncio.FIRST_COMPLETED)
        if working.done():
            working.result()
        return working.done()
    finally:
        working.cancel()
        stopping.cancel()


async def _wait_until_settled(event: asyncio.Event) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(SETTLE_TIMEOUT):
            await event.wait()


class StatusLine:
    """Keeps systemd's status line up to date with the number of rails in each state."""

    def __init__(self, board: Board, manager: ServiceManager, simulated: bool) -> None:
        self._board, self._manager, self._simulated = board, manager, simulated
        self._config: BoardConfig | None = None
        self._sent = ""
        self.board_changed()

    def board_changed(self) -> None:
        if self._config is not self._board.config:
            self._config, self._stale = self._board.config, True
            self._states = {name: report.state(rail) for name, rail in self._board.rails.items()}
            self._counts = Counter(self._states.values())

    def rail_changed(self, name: str) -> None:
        if (state := self._board.rails[name].shown_state) != self._states[name]:
            self._counts[self._states[name]] -= 1
            self._counts[state] += 1
            self._states[name], self._stale = state, True

    def event(self, event: Event) -> None:
        pass

    def flush(self) -> None:
        if self._stale and (summary := self.summary()) != self._sent:
            self._sent = summary
            self._manager.notify(f"STATUS={summary}")
        self._stale = False

    def summary(self) -> str:
        states = ", ".join(f"{n} {state}" for state, n in self._counts.most_common() if n)
        return f"{'simulated ' if self._simulated else ''}rails: {states}"

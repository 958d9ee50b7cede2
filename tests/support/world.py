"""The daemon's core, runtime, drivers and chip models in one thread, on a virtual clock.

Only the scheduler (`clock`) and the devices (`devices`) are not the real ones.
"""

import logging
import shutil
import tempfile
from math import inf
from pathlib import Path

import greenlet
from dbus_fast import unpack_variants

from tests.support import boards, wires
from tests.support.clock import Clock, Killed, Scheduler
from tests.support.devices import MortalStore, Platform, VirtualCircuit
from vregd import names
from vregd.config import loader
from vregd.core import system
from vregd.core.wanted import Caller
from vregd.errors import VregError
from vregd.runtime.engine import Engine
from vregd.service.interfaces import Access
from vregd.service.objects import Objects
from vregd.sim.faults import Injector

REACTION = 0.02  # seconds, well above the delays below
PATIENCE = 0.1
FIRST_LOOK = 3.0
#: Faults that only this world can do.
OWN_FAULTS = ("gpio-stall", "gpio-gone", "sensor-stall")


class Livelock(BaseException):
    """Not an Exception, for the daemon would log that and go on."""


class World(logging.Handler):
    """A board, the daemons that come and go on it, and their clients' way to them."""

    def __init__(self, seed=0):
        super().__init__(logging.WARNING)
        self.clock = Clock(seed)
        self.log = wires.Log(lambda: self.clock.now, REACTION, PATIENCE, sensor_age=0.0)
        shared_memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
        self.directory = Path(tempfile.mkdtemp(prefix="vregd-world-", dir=shared_memory))
        self.config, self.runtime = self.directory / "vregd.toml", self.directory / "run"
        self.runtime.mkdir()
        self.circuit = VirtualCircuit(self.clock, self.log)
        self.simulator = self
        self.platform = Platform(self)
        self.lines, self.unread = [], {}
        self.scheduler = self.engine = self.board = None
        self.ready = False
        self.crash_in = inf  # at the how-manyth write of a record, a chip or a line from now
        self.writes = 0
        self.on_death = lambda: None
        self.messages, self.errors = [], []
        self._injector, self._latest = Injector(self.circuit), {}
        self._pending, self._clients, self._sent = {}, {}, {}
        self._rail_at = {}
        self._logger = logging.getLogger("vregd")
        self._logger.addHandler(self)
        self._logger.propagate = False

    def emit(self, record):
        self.messages.append(text := self.format(record))
        if "internal error" in text:
            self.errors.append(text)

    def close(self):
        self._end_daemon()
        self._logger.removeHandler(self)
        self._logger.propagate = True
        shutil.rmtree(self.directory)

    def complaints(self):
        return self.errors + self.log.violations()

    # On a worker

    def pause(self, seconds=None):
        when = self.clock.now + (seconds or self.clock.delay())
        if not self.clock.skip_to(when):
            worker = greenlet.getcurrent().worker
            worker.resume_at(when)
            worker.suspend()

    def hang(self, nodes, gate, device, seconds=0.0):
        if seconds or not gate.is_set():
            self._log_all(nodes, "hang", device=device)
            gate.wait()
            self.pause(seconds)
            self._log_all(nodes, "return", device=device)

    def _log_all(self, nodes, kind, **fields):
        for node in nodes:
            self.circuit.log(self.clock.now, node, kind, **fields)

    def reach(self, point, fatal=False):
        """A moment at which the daemon can be made to die."""
        self.writes += 1
        self.crash_in -= 1
        if fatal or self.crash_in <= 0:
            self.kill()
            raise Killed(point)

    # The daemon

    def describe(self, board):
        self.config.write_text(board if isinstance(board, str) else boards.toml(board))

    def load(self):
        return loader.load(str(self.config)).or_raise()

    def accept(self, config):
        self.log.board(self.config.read_text(), in_force=True)
        self.platform.configure(config)

    def start(self):
        config = self.load()
        self.accept(config)
        self.scheduler = scheduler = Scheduler(self)
        self._store = MortalStore(self)

        def serve(*_):
            if not scheduler.dead and not self.ready:
                self.ready, self._objects = True, Objects(self)
                self.log.note("started")
                for owner in list(self.board.holders.rails):
                    if owner not in self._clients or self._clients[owner].gone:
                        self.engine.forget(owner)

        def begin():
            if not scheduler.dead:
                self.engine = Engine(self.platform, self._store, scheduler)
                self.board = self.engine.board
                self.board._decide = self._counted(self.board._decide)
                self.engine.configure(config, lambda *_: self.clock.soon(serve))

        self.clock.soon(begin)
        self.clock.at(self.clock.now + FIRST_LOOK, serve)

    def _counted(self, decide):
        """Ends a run in which the core goes round in circles while time stands still."""
        since, count = self.clock.now, 0

        def counted(rail):
            nonlocal since, count
            since, count = self.clock.now, count + 1 if since == self.clock.now else 0
            if count > 1000 + 100 * len(self.board.nodes):
                raise Livelock(f"the core never finishes with {rail.name}, which is {rail.phase}")
            decide(rail)

        return counted

    @property
    def running(self):
        return self.scheduler is not None and not self.scheduler.dead

    def kill(self):
        if self.running:
            self.log.note("killed")
            self._end_daemon()
            for answer in list(self._pending):
                answer(None, "NoDaemon", "vregd went away before the answer came")
            self.on_death()

    def _end_daemon(self):
        self.ready, self.crash_in = False, inf
        if self.running:
            self.scheduler.kill()
            for record in self._store.records:
                record.close()

    def stop(self):
        """As for SIGTERM."""
        scheduler = self.scheduler

        def end(*_):
            self.clock.soon(lambda: scheduler is self.scheduler and self.kill())

        self.log.note("stopping")
        self.clock.soon(
            lambda: scheduler.dead or self.engine.call(lambda: system.drain(self.board), end)
        )
        self.clock.at(self.clock.now + 5, end)

    def reload(self, done):
        config = self.load()
        self.board.check_reload(config)
        self.accept(config)
        self.engine.configure(config, done)
        self._objects.rebuild()

    # Faults

    def inject(self, rail, fault, arguments):
        if fault not in OWN_FAULTS:
            self._injector.inject(rail, fault, arguments)
            return
        devices, token = self.platform.devices[self.circuit.nodes[rail]], object()
        self._latest[devices, fault] = token
        self._log_all(devices.nodes, "inject", fault=fault)
        if fault == "gpio-gone":
            devices.unplug()
            self._devices_changed()
        else:
            devices.gates[fault].clear()
        if "duration_us" in arguments:
            self.clock.at(
                self.clock.now + arguments["duration_us"] / 1e6,
                lambda: self._latest.get((devices, fault)) is token and self.remove(rail, fault),
            )

    def remove(self, rail, fault):
        if fault not in OWN_FAULTS:
            self._injector.remove(rail, fault)
            return
        devices = self.platform.devices[self.circuit.nodes[rail]]
        self._latest[devices, fault] = None
        self._log_all(devices.nodes, "remove", fault=fault)
        if fault == "gpio-gone":
            devices.gone = False
            self._devices_changed()
        else:
            devices.gates[fault].set()

    def _devices_changed(self):
        scheduler, changed = self.scheduler, self.platform.changed
        if self.engine and self.engine._scheduler is scheduler:
            self.clock.soon(lambda: scheduler.dead or changed())

    # Clients

    def _from(self, client, action):
        """A client's messages arrive in the order in which it sent them."""
        when = max(self._sent.get(client, 0.0), self.clock.now + self.clock.delay())
        self._sent[client] = when = max(when, self.scheduler.paused_until)
        self.clock.at(when, action)

    def leave(self, client):
        def arrive():
            self._caller(client).gone = True
            if self.ready:
                self.engine.forget(client)

        self.log.note("left", client=client)
        self._from(client, arrive)

    def _caller(self, client):
        return self._clients.setdefault(client, Caller(client, 0, len(self._clients) + 1))

    def call(self, client, path, interface, member, signature, body, done):
        """`done` gets the reply's body, or else the error's name and message."""
        if path not in self._rail_at:
            self._rail_at = {names.rail_path(name): name for name in self.circuit.nodes}
        rail = self._rail_at.get(path)
        note = self.log.call(client, rail, member, body)
        caller, scheduler = self._caller(client), self.scheduler

        def answer(result, error=None, message=""):
            del self._pending[answer]
            note(result, error, message)
            self.clock.soon(lambda: done(result, error, message))

        def finish(method, value, error):
            if error:
                answer(None, type(error).__name__, str(error))
            else:
                answer(unpack_variants(method.body(value)))

        def arrive():
            if answer not in self._pending:
                return
            if not self.ready or scheduler is not self.scheduler:
                answer(None, "NoDaemon", "vregd is not running")
                return
            method = None
            try:
                method, target = self._objects.resolve(path, interface, member, signature)
                if method.access is Access.ANYONE:
                    finish(method, method.handler(self, target, *body), None)
                else:
                    method.handler(self, target, caller, lambda *o: finish(method, *o), *body)
            except VregError as error:
                finish(method, None, error)

        self._pending[answer] = None
        self._from(client, arrive)

    def report(self):
        """Every rail's properties."""
        nodes = self._objects.rails.values()
        return {node.rail.name: unpack_variants(node.get_all(names.RAIL)) for node in nodes}

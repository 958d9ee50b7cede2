"""The modelled chips, wired together, in real time; and the log of all that reaches their wires.

One lock guards it all. Each access first plays out whatever was due, at the time at which it was
due, and a thread does the same when nobody else does. So what a chip does never depends on how
late the host is.
"""

import contextlib
import heapq
import itertools
import json
import math
import os
import threading
from collections.abc import Callable
from time import monotonic, sleep

from vregd import names
from vregd.config.model import BoardConfig, RailConfig
from vregd.hardware import Edge, SensorSpec
from vregd.sim.converter import I2cConverter, Phase
from vregd.sim.models import MODELS

FLOATING = 2  # beside 0 and 1, for what drives an enable line
LOAD = 1.5  # amperes that each rail draws


class Node:
    """One rail: its converter, its pins, and the faults that are being done to it."""

    def __init__(self, config: RailConfig) -> None:
        self.name = config.name
        self.config = config
        self.chip = MODELS[config.part.name](config)
        self.port = self.chip if isinstance(self.chip, I2cConverter) else None
        self.supply: Node | None = None
        self.fed: list[Node] = []
        self.driven = FLOATING
        self.power_good = False  # electrical
        self.gap_unseen = False  # it has stopped since its edges were last fetched
        self.on_edge: Callable[[Edge], None] = lambda edge: None
        self.shown: tuple[bool, int, bool] | None = None
        self.booked = math.inf
        self.state_fd: int | None = None

        self.browned_out = False
        self.glitching = False
        self.nacks = 0.0  # how many transfers are still to fail, or to lose their ACK
        self.lost_acks = 0.0
        self.nack_errno = 0
        self.flowing = threading.Event()  # clear while transfers stall
        self.flowing.set()
        self.transfer_time = 0.0
        self.crash: tuple[int, bool] | None = None  # at which write, and whether after it
        self.sensors_fail = False
        self.measured: int | None = None

    @property
    def enable_line(self) -> bool:
        """A line that nothing drives is pulled high."""
        return self.driven != 0

    @property
    def enable_pin(self) -> bool:
        if spec := self.config.enable_gpio:
            return self.enable_line != spec.active_low
        return not self.config.software_enable

    def reading(self, quantity: str) -> float | None:
        """In hwmon's units, before any scale."""
        if self.sensors_fail:
            return None
        if quantity == "temp":
            return self.chip.temperature * 1000
        if quantity == "curr":
            return LOAD * 1000 * self.chip.regulating
        return (
            (self.chip.setpoint if self.measured is None else self.measured)
            / 1000
            * self.chip.regulating
        )


class Circuit:
    def __init__(self, state_directory: str | None = None, wire_log: str | None = None) -> None:
        """With a directory the chips outlive the process, as real ones outlive the daemon."""
        self.nodes: dict[str, Node] = {}
        self.lock = threading.RLock()
        self._directory = state_directory
        self.logging = wire_log is not None
        self._log_fd = None
        if wire_log is not None:
            self._log_fd = os.open(wire_log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
        self._agenda: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = itertools.count()
        self._rescheduled = threading.Condition(self.lock)
        self._timekeeper: threading.Thread | None = None

    def build(self, board: BoardConfig) -> None:
        """Add the rails that are new, running as they have since boot. None is ever removed."""
        with self.lock:
            now = self.catch_up()
            for name, config in board.rails.items():
                node = self.nodes.get(name)
                if fresh := node is None or _wiring(node.config) != _wiring(config):
                    node = self.nodes[name] = Node(config)
                assert node is not None
                node.config = config
                node.supply = self.nodes[config.supply] if config.supply else None
                if fresh:
                    self._power_up(node, now)
            for node in self.nodes.values():
                node.fed = []
            for node in self.nodes.values():
                if node.supply:
                    node.supply.fed.append(node)

    def catch_up(self) -> float:
        """The caller holds the lock. Returns the time."""
        now, agenda = monotonic(), self._agenda
        while agenda and agenda[0][0] <= now:
            when, _, action = heapq.heappop(agenda)
            action(when)
        return now

    def at(self, when: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._agenda, (when, next(self._order), action))
        if self._timekeeper is None:
            self._timekeeper = threading.Thread(target=self._keep_time, name="circuit", daemon=True)
            self._timekeeper.start()
        self._rescheduled.notify()

    def log(self, when: float, node: Node, kind: str, **fields: object) -> None:
        if self._log_fd is not None:
            entry = {"time": when, "rail": node.name, "kind": kind, **fields}
            with contextlib.suppress(OSError):
                os.write(self._log_fd, json.dumps(entry).encode() + b"\n")

    def drive(self, node: Node, driven: int, when: float | None = None) -> None:
        with self.lock:
            now = self.catch_up()
            if driven != node.driven:
                node.driven = driven
                self.log(when or now, node, "enable", drive=("low", "high", "floating")[driven])
                self.save(node)
                self.settle(node, now)

    def delay(self, node: Node) -> None:
        """Hold a transfer up for as long as the faults on its chip say. Needs no lock."""
        if node.transfer_time or not node.flowing.is_set():
            self.log(monotonic(), node, "hang", device="bus")
            node.flowing.wait()
            sleep(node.transfer_time)
            self.log(monotonic(), node, "return", device="bus")

    def transfer(
        self, node: Node, written: bytes, read_length: int, when: float | None = None
    ) -> bytes | None:
        """What is read, or None if the master sees a NACK."""
        with self.lock:
            now, data, port = self.catch_up(), None, node.port
            assert port is not None
            controls = port.enabled, port.latches()
            if node.nacks > 0:
                node.nacks -= 1
            else:
                data = port.transfer(now, written, read_length)
            taken = data is not None
            if taken and not read_length and node.lost_acks > 0:
                node.lost_acks -= 1
                data = None
            if self.logging:
                self.log(
                    when or now,
                    node,
                    "i2c",
                    address=node.config.address,
                    write=list(written),
                    read=list(data or b"") if read_length else None,
                    taken=taken,
                    ack=data is not None,
                )
            if taken:
                self.save(node)
                self._show(node, now)
                if controls != (port.enabled, port.latches()):
                    self.settle(node, now)
            return data

    def reading(self, spec: SensorSpec) -> float | None:
        """A sensor that several rails share reads the highest of their values."""
        nodes = [node for node in self.nodes.values() if spec in node.config.sensors]
        values = [v for node in nodes if (v := node.reading(spec.quantity)) is not None]
        return max(values) if values and len(values) == len(nodes) else None

    def settle(self, node: Node, now: float) -> None:
        """Let a change at a node run through it and through all that it feeds."""
        chip, supply = node.chip, node.supply
        powered = not node.browned_out and (supply is None or supply.chip.regulating)
        was_regulating, phase = chip.regulating, chip.phase
        chip.update(now, powered, node.enable_pin)
        if chip.deadline != node.booked and chip.deadline < math.inf:
            node.booked = chip.deadline
            self.at(chip.deadline, lambda when: self.settle(node, when))
        if chip.phase is not phase:
            if chip.phase is Phase.LATCHED:
                self.log(now, node, "latch")
            node.gap_unseen |= not chip.regulating
            self.save(node)
        self._show(node, now)
        if chip.regulating != was_regulating:
            for fed in node.fed:
                self.settle(fed, now)
        # A part with no input cannot pull its power-good low. In a brown-out it still can.
        good = (chip.regulating and not node.glitching) or bool(
            supply and not supply.chip.regulating
        )
        spec = node.config.power_good_gpio
        if spec and node.power_good != (good != spec.active_low):
            node.power_good = not node.power_good
            self.log(now, node, "power_good", good=good)
            node.on_edge(Edge(now, node.power_good))

    def _show(self, node: Node, now: float) -> None:
        if self.logging:
            shown = node.chip.regulating, node.chip.setpoint, node.chip.internal
            if shown != node.shown:
                node.shown = shown
                self.log(now, node, "output", on=shown[0], voltage=shown[1], internal=shown[2])

    def _keep_time(self) -> None:
        with self.lock:
            while True:
                now = self.catch_up()
                self._rescheduled.wait(self._agenda[0][0] - now if self._agenda else None)

    def _power_up(self, node: Node, now: float) -> None:
        chip, supply = node.chip, node.supply
        known = self._load(node)
        chip.powered, chip.enable_pin = supply is None or supply.chip.regulating, node.enable_pin
        if not known and chip.powered and (node.enable_pin or node.config.software_enable):
            chip.boot()
        if chip.powered and chip.enabled and chip.phase is Phase.OFF:
            chip.phase = Phase.REGULATING
        elif node.port and not chip.powered:
            chip.lost_power()
            chip.stopped(by_fault=False)
        self.settle(node, now)
        self.save(node)

    def _load(self, node: Node) -> bool:
        if self._directory is None:
            return False
        os.makedirs(self._directory, exist_ok=True)
        path = os.path.join(self._directory, f"{names.escape(node.name)}.{node.config.part.name}")
        node.state_fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        state, memory = (
            os.pread(node.state_fd, 64, 0),
            node.port.memory if node.port else bytearray(),
        )
        if len(state) != 3 + len(memory):
            return False
        node.driven, node.gap_unseen, memory[:] = state[0] % 3, bool(state[1]), state[3:]
        node.chip.phase = Phase.LATCHED if state[2] else Phase.OFF
        return True

    def save(self, node: Node) -> None:
        if node.state_fd is not None:
            with contextlib.suppress(OSError):
                pins = bytes([node.driven, node.gap_unseen, node.chip.phase is Phase.LATCHED])
                os.pwrite(node.state_fd, pins + (node.port.memory if node.port else b""), 0)


def _wiring(config: RailConfig) -> tuple[object, ...]:
    return config.part.name, config.address, config.enable_gpio, config.external_voltage

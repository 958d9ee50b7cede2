"""The chip models, wired together and run in real time, and the wire log.

One lock guards everything. Each access first runs the events that are due, each with its scheduled
time. A thread does the same between accesses. So a slow host never changes what a chip does.
"""

import contextlib
import heapq
import itertools
import json
import math
import os
import threading
from collections.abc import Callable, Mapping
from time import monotonic, sleep

from vregd import names
from vregd.config.model import BoardConfig, RailConfig
from vregd.hardware import Edge, SensorSpec
from vregd.sim.converter import Phase
from vregd.sim.governor import Governor
from vregd.sim.node import FLOATING, Input, Node
from vregd.sim.unbussed import PwmConverter, Unbussed


class Circuit:
    def __init__(self, state_directory: str | None = None, wire_log: str | None = None) -> None:
        """With `state_directory`, the chips keep their state when the daemon exits."""
        self.nodes: dict[str, Node] = {}
        self.inputs: dict[str, Input] = {}  # by the line's identity
        self.clocks: dict[str, Governor] = {}  # by the clock's identity
        #: Overrides the state in which the bootloader leaves a rail. The keys are those of the
        #: model's `preset`, and `clock_at_top`.
        self.presets: dict[str, Mapping[str, int]] = {}
        self.lock = threading.RLock()
        self._samples: dict[SensorSpec, tuple[float, float]] = {}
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
        """Add the new rails, as if they had been running since boot. No rail is ever removed."""
        with self.lock:
            now = self.catch_up()
            rails, fresh = board.rails, []
            for name, config in rails.items():
                if name not in self.nodes or _wiring(self.nodes[name].config) != _wiring(config):
                    self.nodes[name] = Node(config)
                    fresh.append(self.nodes[name])
                node = self.nodes[name]
                node.config = node.chip.config = config
                node.supply = self.nodes[config.supply] if config.supply else None
                node.enabler = self.nodes[config.enabled_by] if config.enabled_by else None
            self._connect([self.nodes[name] for name in rails])
            known = [node for node in fresh if self._load(node)]
            for node in fresh:
                older = [each for each in node.same_enable if each in known or each not in fresh]
                node.driven = older[0].driven if older else FLOATING
                self._power_up(node, node in known, now)
            for node in self.nodes.values():
                node.fed = []
            for node in self.nodes.values():
                for feeder in filter(None, (node.supply, node.enabler)):
                    feeder.fed.append(node)
            for name in rails:
                self.settle(self.nodes[name], now)
                self._attach_clocks(self.nodes[name], now)

    def _attach_clocks(self, node: Node, now: float) -> None:
        node.clocks = []
        for config in node.config.clocks:
            identity = config.spec.identity
            if identity not in self.clocks:
                self.clocks[identity] = Governor(self, node, config)
                at_top = bool(self.presets.get(node.name, {}).get("clock_at_top"))
                self.clocks[identity].boot(now, self._state_file(identity, "clock"), at_top)
            clock = self.clocks[identity]
            clock.node, clock.config = node, config
            node.clocks.append(clock)

    def _connect(self, nodes: list[Node]) -> None:
        """Join the rails that name the same line."""
        enables: dict[str, list[Node]] = {}
        for line in self.inputs.values():
            line.nodes = []
        for node in nodes:
            if spec := node.config.enable_gpio:
                node.same_enable = enables.setdefault(spec.identity, [])
                node.same_enable.append(node)
            node.inputs = []
            for key in ("power_good_gpio", "fault_gpio"):
                if spec := getattr(node.config, key):
                    line = self.inputs.setdefault(spec.identity, Input(key, spec))
                    line.key, line.spec = key, spec
                    line.nodes.append(node)
                    node.inputs.append(line)

    def catch_up(self) -> float:
        """Run the events that are due, and return the time. The caller must hold the lock."""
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

    def lag(self, typical: float) -> float:
        """The simulated kernel's delay for one operation. Tests override this to vary it."""
        return typical

    def log(self, when: float, node: Node, kind: str, **fields: object) -> None:
        if self._log_fd is not None:
            entry = {"time": when, "rail": node.name, "kind": kind, **fields}
            with contextlib.suppress(OSError):
                os.write(self._log_fd, json.dumps(entry).encode() + b"\n")

    def drive(self, node: Node, driven: int, when: float | None = None) -> None:
        with self.lock:
            now = self.catch_up()
            nodes = node.same_enable
            ignored = driven >= FLOATING and any(each.output_only for each in nodes)
            if driven == node.driven or ignored:
                return
            name = ("low", "high", "floating", "floating")[driven]
            for each in nodes:
                each.driven = driven
                self.log(when or now, each, "enable", drive=name, high=each.enable_line)
                self.save(each)
            for each in nodes:
                self.settle(each, now)

    def delay(self, node: Node) -> None:
        """Delay a transfer for as long as its chip's injected faults require. Needs no lock."""
        self.hang(node, node.flowing, "bus", node.transfer_time)

    def hang(self, node: Node, gate: threading.Event, device: str, seconds: float = 0.0) -> None:
        if seconds or not gate.is_set():
            self.log(monotonic(), node, "hang", device=device)
            gate.wait()
            sleep(seconds)
            self.log(monotonic(), node, "return", device=device)

    def transfer(
        self, node: Node, written: bytes, read_length: int, when: float | None = None
    ) -> bytes | None:
        """Make one I2C transfer. Return the bytes read, or None if the master sees a NACK."""
        with self.lock:
            now, data, port = self.catch_up(), None, node.port
            assert port is not None
            controls = port.enabled, port.latches(), node.fed and port.setpoint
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
                if controls != (port.enabled, port.latches(), node.fed and port.setpoint):
                    self.settle(node, now)
            return data

    def reading(self, spec: SensorSpec) -> float | None:
        """A sensor that several rails share reads the highest of their values."""
        now = self.catch_up()
        nodes = [node for node in self.nodes.values() if spec in node.config.sensors]
        values = [v for node in nodes if (v := node.reading(spec.quantity, now)) is not None]
        return max(values) if values and len(values) == len(nodes) else None

    def sample(self, spec: SensorSpec) -> float | None:
        """Like `reading`, but cached for the sensor's update_interval, as a hwmon driver does."""
        now, value = self.catch_up(), self.reading(spec)
        if value is None or not spec.update_interval:
            return value
        if spec not in self._samples or now >= self._samples[spec][0] + spec.update_interval:
            self._samples[spec] = now, value
        return self._samples[spec][1]

    def settle(self, node: Node, now: float) -> None:
        """Update a node after a change, and then the nodes that it feeds and its input lines."""
        chip = node.chip
        was_regulating, phase, voltage = chip.regulating, chip.phase, chip.setpoint
        awake = node.has_input and not node.browned_out
        chip.update(now, awake and node.can_regulate, node.enable_pin, awake)
        if chip.deadline != node.scheduled_at and chip.deadline < math.inf:
            node.scheduled_at = chip.deadline
            self.at(chip.deadline, lambda when: self.settle(node, when))
        if chip.phase is not phase:
            if chip.phase is Phase.LATCHED:
                self.log(now, node, "latch")
            node.gap_unseen |= not chip.regulating
            node.stopped = (now, voltage) if was_regulating else node.stopped
            self.save(node)
        self._show(node, now)
        for fed in node.fed:
            if chip.regulating != was_regulating or fed.config.dropout:
                self.settle(fed, now)
        for line in node.inputs:
            self._sense(line, now)
            for _ in range(node.pulses if line.good and line.key == "power_good_gpio" else 0):
                line.on_edge(Edge(now, not line.level))
                line.on_edge(Edge(now, line.level))
        node.pulses = 0

    def _sense(self, line: Input, now: float) -> None:
        good = all(node.pin_is_good(line.key) for node in line.nodes)
        if line.nodes and good != line.good:
            line.good = good
            for node in line.nodes:
                if line.key == "fault_gpio":
                    self.log(now, node, "fault_flag", asserted=not good)
                else:
                    self.log(now, node, "power_good", good=good)
            line.on_edge(Edge(now, line.level))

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

    def _power_up(self, node: Node, known: bool, now: float) -> None:
        chip = node.chip
        chip.awake, chip.enable_pin = node.has_input, node.enable_pin
        if not known and isinstance(chip, Unbussed):
            chip.preset(self.presets.get(node.name, {}))
        if isinstance(chip, PwmConverter):
            self.log(now, node, "pwm_found", **chip.channel._asdict())
        if not known and chip.awake and (node.enable_pin or node.config.software_enable):
            chip.boot()
        if node.can_regulate and chip.enabled and chip.phase is Phase.OFF:
            chip.phase = Phase.REGULATING
        elif not chip.awake:
            chip.lost_power()
            chip.stopped(by_fault=False)
        self.save(node)

    def _state_file(self, name: str, kind: str) -> int | None:
        if self._directory is None:
            return None
        os.makedirs(self._directory, exist_ok=True)
        path = os.path.join(self._directory, f"{names.escape(name)}.{kind}")
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o600)

    def _load(self, node: Node) -> bool:
        node.state_fd = self._state_file(node.name, node.config.part.name)
        if node.state_fd is None:
            return False
        state, memory = os.pread(node.state_fd, 4096, 0), node.memory
        if len(state) != 3 + len(memory):
            return False
        node.driven, node.gap_unseen, memory[:] = state[0] % 4, bool(state[1]), state[3:]
        node.chip.phase = Phase.LATCHED if state[2] else Phase.OFF
        return True

    def save(self, node: Node) -> None:
        if node.state_fd is not None:
            with contextlib.suppress(OSError):
                pins = bytes([node.driven, node.gap_unseen, node.chip.phase is Phase.LATCHED])
                os.pwrite(node.state_fd, pins + node.memory, 0)


def _wiring(config: RailConfig) -> tuple[object, ...]:
    control = config.address, config.pwm and config.pwm.identity, config.select_gpios
    return config.part.name, control, config.regulator, config.enable_gpio, config.external_voltage

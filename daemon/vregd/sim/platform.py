"""The simulated buses, lines and sensors through which the daemon reaches the circuit."""

import contextlib
import errno
import os
import time
from collections import deque
from collections.abc import Callable

from vregd.config.model import BoardConfig
from vregd.errors import IO
from vregd.hardware import BusSpec, ClockSpec, Edge, LineSpec, PwmSpec, SensorSpec, TransferFailed
from vregd.sim.circuit import Circuit
from vregd.sim.devices import Channel, DeviceAccess, KernelRegulator, Policy, Select, crash_point
from vregd.sim.node import FLOATING, PULLED_DOWN, Input, Node

EDGES_KEPT = 256


class Bus:
    def __init__(self, circuit: Circuit) -> None:
        self.nodes: dict[int | None, Node] = {}
        self._circuit = circuit

    def send_byte(self, address: int, value: int) -> None:
        self._write(address, bytes([value]))

    def write_register(self, address: int, register: int, value: int) -> None:
        self._write(address, bytes([register, value]))

    def read_register(self, address: int, register: int) -> int:
        return self._transfer(self.nodes[address], bytes([register]), 1)[0]

    def check(self, address: int) -> None:
        pass

    def _write(self, address: int, data: bytes) -> None:
        node = self.nodes[address]
        if node.crash is None:  # fast path: every microsecond here slows a ramp
            self._transfer(node, data, 0)
            return
        with crash_point(node):
            self._transfer(node, data, 0)

    def _transfer(self, node: Node, written: bytes, read_length: int) -> bytes:
        self._circuit.delay(node)
        data = self._circuit.transfer(node, written, read_length)
        if data is None:
            raise TransferFailed.of(node.nack_errno or errno.ENXIO, "the simulated bus")
        return data


class Enable:
    device = "simulated gpio"

    def __init__(self, circuit: Circuit, node: Node, spec: LineSpec) -> None:
        self._circuit, self._node, self._spec = circuit, node, spec

    def open(self) -> None:
        pass

    def read(self) -> bool:
        return self._node.enable_line

    def drive(self, level: bool) -> None:
        released = PULLED_DOWN if self._spec.bias == "pull-down" else FLOATING
        releases = level and self._spec.drive == "open-drain"
        self._circuit.drive(self._node, released if releases else int(level))


class EdgeBuffer:
    """A line's queue of edges. As in the kernel, a full queue drops its oldest edge."""

    def __init__(self) -> None:
        self._edges: deque[Edge] = deque(maxlen=EDGES_KEPT)

    def put(self, edge: Edge) -> None:
        was_full = len(self._edges) == EDGES_KEPT
        self._edges.append(edge)
        if was_full:
            self._edges[0] = self._edges[0]._replace(after_gap=True)

    def fetch(self) -> list[Edge]:
        return [self._edges.popleft() for _ in range(len(self._edges))]


class Sense:
    device = "simulated gpio"

    def __init__(self, circuit: Circuit, line: Input) -> None:
        self._circuit, self._line = circuit, line
        self._edges = EdgeBuffer()
        self._fd = -1

    def open(self) -> int:
        self._fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        with self._circuit.lock:
            self._line.on_edge = self._post
            # On a real board, systemd keeps the descriptor, and so the edges that arrive while no
            # daemon runs.
            if self._line.good and self._restarted():
                self._post(Edge(time.monotonic(), self._line.level))
        return self._fd

    def read(self) -> bool:
        with self._circuit.lock:
            self._circuit.catch_up()
            return self._line.level

    def edges(self) -> list[Edge]:
        with self._circuit.lock:
            self._circuit.catch_up()
            if edges := self._edges.fetch():
                with contextlib.suppress(BlockingIOError):
                    os.eventfd_read(self._fd)
                for node in self._restarted():
                    node.gap_unseen = False
                    self._circuit.save(node)
            return edges

    def close(self) -> None:
        with self._circuit.lock:
            if self._line.on_edge == self._post:
                self._line.on_edge = lambda edge: None
            os.close(self._fd)

    def _restarted(self) -> list[Node]:
        nodes = self._line.nodes if self._line.key == "power_good_gpio" else []
        return [node for node in nodes if node.gap_unseen and node.chip.regulating]

    def _post(self, edge: Edge) -> None:
        self._edges.put(edge)
        os.eventfd_write(self._fd, 1)


class Gauge:
    update_interval: float | None = 0.0

    def __init__(self, circuit: Circuit, spec: SensorSpec) -> None:
        self._circuit, self._spec = circuit, spec

    def read(self) -> int:
        with self._circuit.lock:
            value = self._circuit.sample(self._spec)
        if value is None:
            raise IO(f"{self._spec.hwmon} {self._spec.channel}: {os.strerror(errno.EIO)}")
        return round(value / self._spec.scale)


class SimulatedPlatform:
    """The `Platform` of a simulated board. It opens no real device."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self.boot_time = circuit.catch_up()
        self._buses: dict[str, Bus] = {}
        self._access = DeviceAccess(circuit)
        self._wired: dict[LineSpec, Node] = {}
        self._channels: dict[str, Node] = {}
        self._regulators: dict[str, Node] = {}

    def configure(self, board: BoardConfig) -> None:
        self._circuit.build(board)
        for config in board.rails.values():
            node = self._circuit.nodes[config.name]
            if config.bus:
                self.bus(config.bus).nodes[config.address] = node
            for line in filter(None, (config.enable_gpio, *config.select_gpios)):
                self._wired[line] = node
            if config.pwm:
                self._channels[config.pwm.identity] = node
            if config.regulator:
                self._regulators[config.regulator] = node

    def bus(self, spec: BusSpec) -> Bus:
        return self._buses.setdefault(spec.identity, Bus(self._circuit))

    def enable_line(self, spec: LineSpec) -> Enable | Select:
        node = self._wired[spec]
        if spec in node.config.select_gpios:
            return Select(self._access, node, spec, Enable.device)
        return Enable(self._circuit, node, spec)

    def pwm(self, spec: PwmSpec) -> Channel:
        return Channel(self._access, self._channels[spec.identity])

    def clock(self, spec: ClockSpec) -> Policy:
        return Policy(self._access, self._circuit.clocks[spec.identity])

    def regulator(self, name: str) -> KernelRegulator:
        return KernelRegulator(self._access, self._regulators[name])

    def sense_line(self, spec: LineSpec) -> Sense:
        return Sense(self._circuit, self._circuit.inputs[spec.identity])

    def sensor(self, spec: SensorSpec) -> Gauge:
        return Gauge(self._circuit, spec)

    def watch(self, changed: Callable[[], None]) -> None:
        pass

"""The circuit as the daemon meets it: buses, lines and sensors."""

import contextlib
import errno
import os
import signal
import time
from collections import deque
from collections.abc import Callable

from vregd.config.model import BoardConfig
from vregd.errors import IO
from vregd.hardware import BusSpec, Edge, LineSpec, SensorSpec, TransferFailed
from vregd.sim.circuit import FLOATING, Circuit, Node

EDGES_KEPT = 256  # as in the kernel's buffer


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
        if node.crash is None:
            self._transfer(node, data, 0)
            return
        count, after = node.crash
        node.crash = count - 1, after
        try:
            if count > 1 or after:
                self._transfer(node, data, 0)
        finally:
            if count <= 1:
                os.kill(os.getpid(), signal.SIGKILL)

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
        released = level and self._spec.drive == "open-drain"
        self._circuit.drive(self._node, FLOATING if released else int(level))


class Sense:
    device = "simulated gpio"

    def __init__(self, circuit: Circuit, node: Node) -> None:
        self._circuit, self._node = circuit, node
        self._edges: deque[Edge] = deque(maxlen=EDGES_KEPT)
        self._fd = -1

    def open(self) -> int:
        self._fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        with self._circuit.lock:
            self._node.on_edge = self._post
            # A real line's descriptor is kept by systemd, with the edges that a dead daemon missed.
            if self._node.gap_unseen and self._node.chip.regulating:
                self._post(Edge(time.monotonic(), self._node.power_good))
        return self._fd

    def read(self) -> bool:
        with self._circuit.lock:
            self._circuit.catch_up()
            return self._node.power_good

    def edges(self) -> list[Edge]:
        with self._circuit.lock:
            self._circuit.catch_up()
            if not self._edges:
                return []
            with contextlib.suppress(BlockingIOError):
                os.eventfd_read(self._fd)
            edges = list(self._edges)
            self._edges.clear()
            if self._node.gap_unseen and self._node.chip.regulating:
                self._node.gap_unseen = False
                self._circuit.save(self._node)
            return edges

    def close(self) -> None:
        with self._circuit.lock:
            if self._node.on_edge == self._post:
                self._node.on_edge = lambda edge: None
            os.close(self._fd)

    def _post(self, edge: Edge) -> None:
        self._edges.append(edge)
        os.eventfd_write(self._fd, 1)


class Gauge:
    def __init__(self, circuit: Circuit, spec: SensorSpec) -> None:
        self._circuit, self._spec = circuit, spec
        self.update_interval: float | None = 0.0

    def read(self) -> int:
        with self._circuit.lock:
            self._circuit.catch_up()
            value = self._circuit.reading(self._spec)
        if value is None:
            raise IO(f"{self._spec.hwmon} {self._spec.channel}: {os.strerror(errno.EIO)}")
        return round(value / self._spec.scale)


class SimulatedPlatform:
    """Opens no device."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self.boot_time = circuit.catch_up()
        self._buses: dict[str, Bus] = {}
        self._wired: dict[LineSpec, Node] = {}

    def configure(self, board: BoardConfig) -> None:
        self._circuit.build(board)
        for config in board.rails.values():
            node = self._circuit.nodes[config.name]
            if config.bus:
                self.bus(config.bus).nodes[config.address] = node
            lines = (config.enable_gpio, config.power_good_gpio)
            self._wired.update((spec, node) for spec in lines if spec)

    def bus(self, spec: BusSpec) -> Bus:
        return self._buses.setdefault(spec.identity, Bus(self._circuit))

    def enable_line(self, spec: LineSpec) -> Enable:
        return Enable(self._circuit, self._wired[spec], spec)

    def sense_line(self, spec: LineSpec) -> Sense:
        return Sense(self._circuit, self._wired[spec])

    def sensor(self, spec: SensorSpec) -> Gauge:
        return Gauge(self._circuit, spec)

    def watch(self, changed: Callable[[], None]) -> None:
        pass

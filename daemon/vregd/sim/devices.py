"""The simulated PWM channels, select lines, clocks and kernel regulators."""

import contextlib
import errno
import os
import signal
from collections.abc import Iterator

from vregd.errors import IO
from vregd.hardware import ClockState, LineSpec, PwmState, RegulatorState
from vregd.sim.circuit import Circuit
from vregd.sim.governor import Governor
from vregd.sim.node import Node
from vregd.sim.unbussed import KernelConverter, PwmConverter, SelectConverter


@contextlib.contextmanager
def crash_point(node: Node) -> Iterator[None]:
    """Wrap a write to a chip. If the `crash` fault is due, kill the daemon before or after it."""
    count, after = node.crash or (0, False)
    fatal = node.crash is not None and count <= 1
    if node.crash is not None:
        node.crash = count - 1, after
    try:
        if fatal and not after:
            os.kill(os.getpid(), signal.SIGKILL)
        yield
    finally:
        if fatal:
            os.kill(os.getpid(), signal.SIGKILL)


class DeviceAccess:
    """Applies injected hangs, failures and crashes to each access of a device.

    The device is "pwm", "gpio", "clock" or "regulator".
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit

    @contextlib.contextmanager
    def read(self, node: Node, device: str) -> Iterator[float]:
        """Yield the time at which the access takes effect."""
        if device in node.gates:
            self.circuit.hang(node, node.gates[device], device)
        with self.effect(node, device) as now:
            yield now

    @contextlib.contextmanager
    def write(self, node: Node, device: str) -> Iterator[float]:
        crash = contextlib.nullcontext() if device == "clock" else crash_point(node)
        with crash, self.read(node, device) as now:
            yield now

    @contextlib.contextmanager
    def effect(self, node: Node, device: str) -> Iterator[float]:
        with self.circuit.lock:
            now = self.circuit.catch_up()
            if device in node.failing:
                raise IO(f"the simulated {device}: {os.strerror(errno.EIO)}")
            yield now


class Channel:
    def __init__(self, access: DeviceAccess, node: Node) -> None:
        assert isinstance(node.chip, PwmConverter)
        self._access, self._node, self._chip = access, node, node.chip

    def read(self) -> PwmState:
        with self._access.read(self._node, "pwm"):
            return self._chip.channel

    def set_duty(self, duty: int) -> None:
        with self._access.write(self._node, "pwm") as now:
            self._apply(now, self._chip.channel._replace(duty=duty))

    def start(self, period: int, duty: int, inverted: bool) -> None:
        with self._access.write(self._node, "pwm") as now:
            self._apply(now, PwmState(period, duty, inverted, enabled=True))

    def _apply(self, now: float, state: PwmState) -> None:
        if not 0 <= state.duty <= state.period or not state.period:
            raise IO(f"the simulated pwm: {os.strerror(errno.EINVAL)}")
        circuit, self._chip.channel = self._access.circuit, state
        circuit.log(now, self._node, "pwm", **state._asdict())
        circuit.save(self._node)
        circuit.settle(self._node, now)


class Select:
    def __init__(self, access: DeviceAccess, node: Node, spec: LineSpec, device: str) -> None:
        assert isinstance(node.chip, SelectConverter)
        self._access, self._node, self._chip, self._spec = access, node, node.chip, spec
        self._line = node.config.select_gpios.index(spec)
        self.device = device

    def open(self) -> None:
        pass

    def read(self) -> bool:
        with self._access.read(self._node, "gpio"):
            return bool(self._chip.memory[self._line]) != self._spec.active_low

    def drive(self, level: bool) -> None:
        circuit, node, chip, line = self._access.circuit, self._node, self._chip, self._line
        logical = level != self._spec.active_low
        with self._access.write(node, "gpio") as now:
            if chip.memory[line] != logical:
                chip.memory[line] = logical
                circuit.log(now, node, "select", line=line, level=logical, pattern=chip.pattern)
                circuit.save(node)
                circuit.settle(node, now)


class Policy:
    def __init__(self, access: DeviceAccess, governor: Governor) -> None:
        self._access, self._governor = access, governor

    def read(self) -> ClockState:
        governor = self._governor
        with self._access.read(governor.node, "clock"):
            ceiling = governor.ceiling
        with self._access.read(governor.node, "clock"):
            return ClockState(ceiling, governor.frequency)

    def set_ceiling(self, hertz: int) -> None:
        with self._access.write(self._governor.node, "clock") as now:
            self._governor.request(now, hertz, by="daemon")


class KernelRegulator:
    def __init__(self, access: DeviceAccess, node: Node) -> None:
        assert isinstance(node.chip, KernelConverter)
        self._access, self._node, self._chip = access, node, node.chip

    def read(self) -> RegulatorState:
        with self._access.read(self._node, "regulator"):
            return self._chip.state()

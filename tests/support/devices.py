"""Buses, lines, sensors and records on the virtual clock. Each can hang, or see the daemon die.

A transfer's start, its effect on the chip and its return are separate moments.
"""

import contextlib
import errno

from tests.support.checker.terms import FIRST_POLLED_LINE
from tests.support.clock import Gate, Killed
from vregd.errors import Unavailable
from vregd.hardware import TransferFailed
from vregd.runtime.records import Record, Store
from vregd.sim import platform
from vregd.sim.circuit import Circuit
from vregd.sim.devices import DeviceAccess, Select


class VirtualCircuit(Circuit):
    def __init__(self, clock, log):
        super().__init__()
        self.logging, self._clock, self._log = True, clock, log

    def catch_up(self):
        return self._clock.now

    def at(self, when, action):
        self._clock.at(when, lambda: action(when))

    def lag(self, typical):
        return typical * 2 * self._clock.random.random()

    def log(self, when, node, kind, **fields):
        self._log.add({"time": when, "rail": node.name, "kind": kind, **fields})


class Devices:
    """A GPIO chip and a sensor device. Each rail has its own, unless it shares a line."""

    def __init__(self, world, name):
        self._world, self.device = world, f"gpio of {name}"
        self.gates = {"gpio-stall": Gate(world.clock), "sensor-stall": Gate(world.clock)}
        self.gone = False
        self.nodes, self.inputs = [], {}

    def access(self, device="gpio"):
        self._world.hang(self.nodes, self.gates[f"{device}-stall"], device)
        self._world.pause()
        if self.gone and device == "gpio":
            raise Unavailable(f"{self.device} has been removed")

    def unplug(self):
        self.gone = True
        for line in self.inputs.values():
            line.unplug()


class Sense:
    """As in the kernel, it outlives the daemon, edges and all."""

    def __init__(self, world, devices, line):
        self._world, self._devices, self._line = world, devices, line
        self.device, self.fd = devices.device, len(world.lines)
        self._edges, self._listening = platform.EdgeBuffer(), False
        world.lines.append(self)
        line.on_edge = self._edge

    def unplug(self):
        self._listening = False
        self._edges.fetch()
        if self._world.scheduler:
            self._world.scheduler.notice(self.fd)

    def _edge(self, edge):
        if self._listening:
            self._edges.put(edge)
            self._world.scheduler.notice(self.fd)

    def open(self):
        self._devices.access()
        self._listening = (self._line.spec.line or 0) < FIRST_POLLED_LINE
        return self.fd if self._listening else None

    def read(self):
        self._devices.access()
        return self._line.level

    def edges(self):
        if not self._listening:
            raise Unavailable(f"{self.device} has been removed")
        return self._edges.fetch()

    def close(self):
        pass


class Enable(platform.Enable):
    def __init__(self, circuit, node, spec, devices):
        super().__init__(circuit, node, spec)
        self.device, self._devices = devices.device, devices

    def read(self):
        self._devices.access()
        return super().read()

    def drive(self, level):
        self._devices.access()
        self._devices._world.reach("drive")
        super().drive(level)
        self._devices._world.reach("driven")
        self._devices._world.pause()


class Bus(platform.Bus):
    def __init__(self, world):
        super().__init__(world.circuit)
        self._world = world

    def _write(self, address, data):
        self._transfer(self.nodes[address], data, 0)

    def _transfer(self, node, written, read_length):
        world, (count, after) = self._world, node.crash or (0, False)
        world.hang([node], node.flowing, "bus", node.transfer_time)
        world.pause()
        if not read_length:
            node.crash = (count - 1, after) if count > 1 else None
            world.reach("write", fatal=count == 1 and not after)
        data = self._circuit.transfer(node, written, read_length)
        if not read_length:
            world.reach("written", fatal=count == 1 and after)
        world.pause()
        if data is None:
            raise TransferFailed.of(node.nack_errno or errno.ENXIO, "the virtual bus")
        return data


class VirtualAccess(DeviceAccess):
    def __init__(self, world):
        super().__init__(world.circuit)
        self._world = world

    def _approach(self, node, device):
        if device == "gpio":
            self._world.platform.devices[node].access()
            return
        if device in node.gates:
            self._world.hang([node], node.gates[device], device)
        self._world.pause()

    @contextlib.contextmanager
    def read(self, node, device):
        self._approach(node, device)
        with self.effect(node, device) as now:
            yield now
        self._world.pause()

    @contextlib.contextmanager
    def write(self, node, device):
        self._approach(node, device)
        count, after = (device != "clock" and node.crash) or (0, False)
        if count:
            node.crash = (count - 1, after) if count > 1 else None
        self._world.reach("write", fatal=count == 1 and not after)
        try:
            with self.effect(node, device) as now:
                yield now
        finally:
            self._world.reach("written", fatal=count == 1 and after)
        self._world.pause()


class Gauge(platform.Gauge):
    def __init__(self, circuit, spec, devices):
        super().__init__(circuit, spec)
        self._devices = devices

    def read(self):
        self._devices.access("sensor")
        return super().read()


class Platform(platform.SimulatedPlatform):
    def __init__(self, world):
        super().__init__(world.circuit)
        self._world, self._access, self.devices = world, VirtualAccess(world), {}
        self.changed = lambda: None

    def configure(self, board):
        super().configure(board)
        for node in self._circuit.nodes.values():
            if node not in self.devices:
                self._join(node, Devices(self._world, node.name))

    def _join(self, node, devices):
        mates = [*node.same_enable, *(mate for line in node.inputs for mate in line.nodes)]
        self.devices[node], node.flowing = devices, Gate(self._world.clock)
        node.gates = {device: Gate(self._world.clock) for device in node.gates}
        devices.nodes.append(node)
        for mate in mates:
            if mate not in self.devices:
                self._join(mate, devices)

    def bus(self, spec):
        return self._buses.setdefault(spec.identity, Bus(self._world))

    def enable_line(self, spec):
        node = self._wired[spec]
        if spec in node.config.select_gpios:
            return Select(self._access, node, spec, self.devices[node].device)
        return Enable(self._circuit, node, spec, self.devices[node])

    def sense_line(self, spec):
        line = self._circuit.inputs[spec.identity]
        if not line.nodes:
            raise Unavailable(f"a reload has removed {spec.identity} while it was looked for")
        devices = self.devices[line.nodes[0]]
        if line not in devices.inputs:
            devices.inputs[line] = Sense(self._world, devices, line)
        return devices.inputs[line]

    def sensor(self, spec):
        node = next(node for node in self._circuit.nodes.values() if spec in node.config.sensors)
        return Gauge(self._circuit, spec, self.devices[node])

    def watch(self, changed):
        self.changed = changed


class MortalRecord(Record):
    """The daemon can die before and after each write, and a dead one writes nothing."""

    def save(self, data):
        if self.scheduler.dead:
            raise Killed
        self.world.reach("record")
        saved = super().save(data)
        self.world.reach("recorded")
        return saved


class MortalStore(Store):
    def __init__(self, world):
        super().__init__(str(world.runtime), "boot", simulated=True)
        self._world, self.records = world, []

    def record(self, *arguments, **hardware):
        record = super().record(*arguments, **hardware)
        record.__class__ = MortalRecord
        record.world, record.scheduler = self._world, self._world.scheduler
        self.records.append(record)
        return record

"""A rail's devices, and the work that each order becomes."""

from collections.abc import Callable

from vregd.config.model import ClockConfig, RailConfig
from vregd.core.memory import StepRecord
from vregd.core.orders import (
    FAULT_FLAG,
    POWER_GOOD,
    Cap,
    Drive,
    Inspect,
    Order,
    Probe,
    Ramp,
    Ramped,
    ReadClock,
    ReadLine,
    ReadRegulator,
    ReadSensor,
    Sample,
    SetBit,
)
from vregd.errors import VregError
from vregd.hardware import Clock, ClockSpec, EnableLine, Sensor, SensorSpec
from vregd.runtime import clock_work, ports
from vregd.runtime.chip_work import Port, Walk
from vregd.runtime.inputs import Inputs
from vregd.runtime.lanes import Errand, once
from vregd.runtime.records import Record
from vregd.runtime.workshop import SYSFS_TIMEOUT

SENSOR_TIMEOUT = 1.0  # seconds for which a reading may hang
#: Seconds for which a driver that does not say is taken to cache a reading. Several do for so long.
UPDATE_INTERVAL = 2.0


class Devices:
    def __init__(
        self, config: RailConfig, steps: Record[StepRecord] | None, inputs: Inputs
    ) -> None:
        self.config = config
        self.port: Port | None = None
        self.lines = {
            key: inputs.join(spec, config.name, key)
            for key in (POWER_GOOD, FAULT_FLAG)
            if (spec := getattr(config, key))
        }
        self._inputs, self._shop = inputs, (shop := inputs.shop)
        self._enable: EnableLine | None = None
        self._sensors: dict[SensorSpec, Sensor] = {}
        self._closed = False
        self._regulator = shop.platform.regulator(config.regulator) if config.regulator else None
        self._clocks: dict[ClockSpec, Clock] = {}
        if control := config.part.control:
            self.port = ports.connect(config, control, steps, shop)

    def reconfigure(self, config: RailConfig) -> None:
        self.config = config
        self._sensors = {s: sensor for s, sensor in self._sensors.items() if s in config.sensors}
        specs = {clock.spec for clock in config.clocks}
        self._clocks = {spec: clock for spec, clock in self._clocks.items() if spec in specs}
        if config.bus:
            ports.bus_lane(self._shop, config.bus)  # for its time-out

    def close(self) -> None:
        """The enable line is never given back, for it would float."""
        self._closed = True
        for line in self.lines.values():
            self._inputs.leave(line, self.config.name)
        if self.port and self.port.record:  # after any ramp that is still using it
            self._shop.chore(self.port.lane, self.port.record.close)

    def carry_out(self, order: Order, errand: Errand, report: Callable[[Ramped], None]) -> None:
        task, port, run = order.task, self.port, self._shop.lanes.run
        if isinstance(task, ReadSensor):
            self._read_sensor(getattr(self.config, order.part), errand)
        elif isinstance(task, Cap | ReadClock):
            config = next(clock for clock in self.config.clocks if clock.key == order.part)
            self._use_clock(config, task, errand)
        elif isinstance(task, ReadRegulator) and self._regulator:
            lane = self._shop.lanes.lane(f"regulator {self.config.regulator}", SYSFS_TIMEOUT)
            run(lane, errand, once(self._regulator.read))
        elif order.part in self.lines:
            self.lines[order.part].read(errand)
        elif isinstance(task, Drive | ReadLine):
            self._use_enable(task, errand)
        elif port is None:
            raise ValueError(f"{order.rail} has no chip")
        elif isinstance(task, Ramp):
            run(port.lane, errand, Walk(port, task, order.epoch, errand, report).run())
        elif isinstance(task, Inspect):
            run(port.lane, errand, port.inspect(task, errand))
        elif isinstance(task, SetBit):
            run(port.lane, errand, port.set_bit(task, errand))
        elif isinstance(task, Probe):
            run(port.lane, errand, port.probe(task, errand))

    def _use_clock(self, config: ClockConfig, task: Cap | ReadClock, errand: Errand) -> None:
        shop, spec = self._shop, config.spec
        if spec not in self._clocks:
            self._clocks[spec] = shop.platform.clock(spec)
        clock, work = self._clocks[spec], once(self._clocks[spec].read)
        if isinstance(task, Cap):
            work = clock_work.cap(clock, task, errand, shop.scheduler.now)
        # A read can block for as long as the clock is changing.
        shop.lanes.run(shop.lanes.lane(spec.identity, config.timeout), errand, work)

    def _read_sensor(self, spec: SensorSpec, errand: Errand) -> None:
        if spec not in self._sensors:
            self._sensors[spec] = self._shop.platform.sensor(spec)
        sensor, factor = self._sensors[spec], spec.scale * (1 if spec.quantity == "temp" else 1000)

        def read() -> Sample:
            value = round(sensor.read() * factor)
            ages = spec.update_interval, sensor.update_interval, UPDATE_INTERVAL
            return Sample(value, next(age for age in ages if age is not None))

        lane = self._shop.lanes.lane(f"hwmon {spec.hwmon}", SENSOR_TIMEOUT)
        self._shop.lanes.run(lane, errand, once(read))

    def _use_enable(
        self, task: Drive | ReadLine, errand: Errand, new: EnableLine | None = None
    ) -> None:
        """A line that fails is forgotten, and looked for again at its next use."""
        spec, line, done = self.config.enable_gpio, new or self._enable, errand.done
        assert spec is not None
        if self._closed:
            done(None, None)
            return
        if line is None:
            find = self._shop.platform.enable_line
            self._shop.find(
                lambda: find(spec), errand, lambda it: self._use_enable(task, errand, it)
            )
            return

        def use() -> bool | None:
            if new:
                line.open()
            if isinstance(task, Drive):
                if errand.halted:
                    return None
                line.drive(task.on != spec.active_low)
            elif task.keep_on and line.read() != spec.active_low:
                line.drive(not spec.active_low)
            return line.read() != spec.active_low

        def used(value: object, error: VregError | None) -> None:
            self._enable = None if error else line
            done(value, error)

        errand.done = used
        self._shop.lanes.run(self._shop.gpio_lane(line), errand, once(use))

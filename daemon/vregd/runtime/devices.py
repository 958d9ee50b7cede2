"""A rail's devices. Turns each order into a job for the right device's worker."""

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
from vregd.runtime.chip_work import Port, RampJob
from vregd.runtime.context import SYSFS_TIMEOUT
from vregd.runtime.inputs import Inputs
from vregd.runtime.lanes import WorkItem, once
from vregd.runtime.records import Record

SENSOR_TIMEOUT = 1.0  # seconds for which a reading may hang
#: Seconds for which a driver is assumed to cache a reading if it does not say. Several hwmon
#: drivers cache for this long.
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
        self._inputs, self._context = inputs, (context := inputs.context)
        self._enable: EnableLine | None = None
        self._sensors: dict[SensorSpec, Sensor] = {}
        self._closed = False
        self._regulator = context.platform.regulator(config.regulator) if config.regulator else None
        self._clocks: dict[ClockSpec, Clock] = {}
        if control := config.part.control:
            self.port = ports.connect(config, control, steps, context)

    def reconfigure(self, config: RailConfig) -> None:
        self.config = config
        self._sensors = {s: sensor for s, sensor in self._sensors.items() if s in config.sensors}
        specs = {clock.spec for clock in config.clocks}
        self._clocks = {spec: clock for spec, clock in self._clocks.items() if spec in specs}
        if config.bus:
            ports.bus_lane(self._context, config.bus)  # updates the lane's timeout

    def close(self) -> None:
        """Release the rail's inputs and step record. Keep the enable line, or it would float."""
        self._closed = True
        for line in self.lines.values():
            self._inputs.leave(line, self.config.name)
        if self.port and self.port.record:  # after any ramp that is still using it
            self._context.run_detached(self.port.lane, self.port.record.close)

    def carry_out(self, order: Order, item: WorkItem, report: Callable[[Ramped], None]) -> None:
        task, port, run = order.task, self.port, self._context.lanes.run
        if isinstance(task, ReadSensor):
            self._read_sensor(getattr(self.config, order.part), item)
        elif isinstance(task, Cap | ReadClock):
            config = next(clock for clock in self.config.clocks if clock.key == order.part)
            self._use_clock(config, task, item)
        elif isinstance(task, ReadRegulator) and self._regulator:
            lane = self._context.lanes.lane(f"regulator {self.config.regulator}", SYSFS_TIMEOUT)
            run(lane, item, once(self._regulator.read))
        elif order.part in self.lines:
            self.lines[order.part].read(item)
        elif isinstance(task, Drive | ReadLine):
            self._use_enable(task, item)
        elif port is None:
            raise ValueError(f"{order.rail} has no chip")
        elif isinstance(task, Ramp):
            run(port.lane, item, RampJob(port, task, order.epoch, item, report).run())
        elif isinstance(task, Inspect):
            run(port.lane, item, port.inspect(task, item))
        elif isinstance(task, SetBit):
            run(port.lane, item, port.set_bit(task, item))
        elif isinstance(task, Probe):
            run(port.lane, item, port.probe(task, item))

    def _use_clock(self, config: ClockConfig, task: Cap | ReadClock, item: WorkItem) -> None:
        context, spec = self._context, config.spec
        if spec not in self._clocks:
            self._clocks[spec] = context.platform.clock(spec)
        clock, work = self._clocks[spec], once(self._clocks[spec].read)
        if isinstance(task, Cap):
            work = clock_work.cap(clock, task, item, context.scheduler.now)
        # A read can block for as long as the clock is changing.
        context.lanes.run(context.lanes.lane(spec.identity, config.timeout), item, work)

    def _read_sensor(self, spec: SensorSpec, item: WorkItem) -> None:
        if spec not in self._sensors:
            self._sensors[spec] = self._context.platform.sensor(spec)
        sensor, factor = self._sensors[spec], spec.scale * (1 if spec.quantity == "temp" else 1000)

        def read() -> Sample:
            value = round(sensor.read() * factor)
            ages = spec.update_interval, sensor.update_interval, UPDATE_INTERVAL
            return Sample(value, next(age for age in ages if age is not None))

        lane = self._context.lanes.lane(f"hwmon {spec.hwmon}", SENSOR_TIMEOUT)
        self._context.lanes.run(lane, item, once(read))

    def _use_enable(
        self, task: Drive | ReadLine, item: WorkItem, new: EnableLine | None = None
    ) -> None:
        """Drive or read the enable line.

        If it fails, drop it and look it up again at its next use.
        """
        spec, line, done = self.config.enable_gpio, new or self._enable, item.done
        assert spec is not None
        if self._closed:
            done(None, None)
            return
        if line is None:
            find = self._context.platform.enable_line
            self._context.find(
                lambda: find(spec), item, lambda it: self._use_enable(task, item, it)
            )
            return

        def use() -> bool | None:
            if new:
                line.open()
            if isinstance(task, Drive):
                if item.halted:
                    return None
                line.drive(task.on != spec.active_low)
            elif task.keep_on and line.read() != spec.active_low:
                line.drive(not spec.active_low)
            return line.read() != spec.active_low

        def used(value: object, error: VregError | None) -> None:
            self._enable = None if error else line
            done(value, error)

        item.done = used
        self._context.lanes.run(self._context.gpio_lane(line), item, once(use))

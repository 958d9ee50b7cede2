"""A rail's devices, and the work that each order becomes."""

from collections.abc import Callable
from typing import Any

from vregd.config.model import RailConfig
from vregd.core.memory import StepRecord
from vregd.core.orders import (
    ENABLE,
    Drive,
    Inspect,
    Order,
    Probe,
    Ramp,
    Ramped,
    ReadLine,
    ReadSensor,
    Sensed,
    SetBit,
)
from vregd.errors import Unavailable, VregError
from vregd.hardware import Edge, EnableLine, LineSpec, Platform, SenseLine, Sensor, SensorSpec
from vregd.runtime.chip_work import Port, Walk
from vregd.runtime.lanes import Errand, Lane, Lanes, once
from vregd.runtime.records import Record
from vregd.runtime.scheduler import Scheduler

# Seconds for which an access may hang before its device counts as stuck. A bus has its own.
GPIO_TIMEOUT = 2.0
SENSOR_TIMEOUT = 1.0
DISCOVERY_TIMEOUT = 10.0


class Workshop:
    """What the devices of all rails share."""

    def __init__(self, platform: Platform, scheduler: Scheduler, lanes: Lanes) -> None:
        self.platform = platform
        self.scheduler = scheduler
        self.lanes = lanes
        #: The rails whose power-good lines have interrupts, by descriptor.
        self.listening: dict[int, Devices] = {}


class Devices:
    def __init__(
        self, config: RailConfig, steps: Record[StepRecord] | None, shop: Workshop
    ) -> None:
        self.config = config
        self.port: Port | None = None
        self._shop = shop
        self._enable: EnableLine | None = None
        self._sense: SenseLine | None = None
        self._fd: int | None = None
        self._sensors: dict[SensorSpec, Sensor] = {}
        self._closed = False
        if (control := config.part.control) and config.bus and config.address is not None:
            lane, bus = self._bus_lane(), shop.platform.bus(config.bus)
            self.port = Port(control, bus, config.address, lane, steps, shop.scheduler)

    def reconfigure(self, config: RailConfig) -> None:
        self.config = config
        self._sensors = {s: sensor for s, sensor in self._sensors.items() if s in config.sensors}
        if self.port:
            self._bus_lane()

    def close(self) -> None:
        """The enable line is never given back, for it would float."""
        self._closed, line = True, self._sense
        self._drop_sense()
        if line:
            self._chore(self._gpio_lane(line), line.close)
        if self.port and self.port.record:  # after any ramp that is still using it
            self._chore(self.port.lane, self.port.record.close)

    def carry_out(self, order: Order, errand: Errand, report: Callable[[Ramped], None]) -> None:
        task, port, run = order.task, self.port, self._shop.lanes.run
        if isinstance(task, ReadSensor):
            self._read_sensor(getattr(self.config, order.part), errand)
        elif isinstance(task, Drive | ReadLine):
            if order.part == ENABLE:
                self._use_enable(task.on if isinstance(task, Drive) else None, errand)
            else:
                self._use_sense(errand)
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

    def _bus_lane(self) -> Lane:
        assert self.config.bus
        return self._shop.lanes.lane(f"i2c {self.config.bus.identity}", self.config.bus.timeout)

    def _gpio_lane(self, line: EnableLine | SenseLine) -> Lane:
        return self._shop.lanes.lane(line.device, GPIO_TIMEOUT)

    def _chore(self, lane: Lane, function: Callable[[], None]) -> None:
        self._shop.lanes.run(lane, Errand(None, lambda value, error: None), once(function))

    def _read_sensor(self, spec: SensorSpec, errand: Errand) -> None:
        if spec not in self._sensors:
            self._sensors[spec] = self._shop.platform.sensor(spec)
        sensor, factor = self._sensors[spec], spec.scale * (1 if spec.quantity == "temp" else 1000)
        lane = self._shop.lanes.lane(f"hwmon {spec.hwmon}", SENSOR_TIMEOUT)
        self._shop.lanes.run(lane, errand, once(lambda: round(sensor.read() * factor)))

    # Lines. One that fails is forgotten, and looked for again at its next use.

    def _find(
        self, find: Callable[[], object], errand: Errand, then: Callable[[Any], None]
    ) -> None:
        done = errand.done

        def found(line: object, error: VregError | None) -> None:
            errand.done = done
            if error or self._closed:
                done(None, error)
            else:
                then(line)

        errand.done = found
        lanes = self._shop.lanes
        lanes.run(lanes.lane("discovery", DISCOVERY_TIMEOUT), errand, once(find))

    def _use_enable(self, on: bool | None, errand: Errand, new: EnableLine | None = None) -> None:
        spec, line, done = self._spec(self.config.enable_gpio), new or self._enable, errand.done
        if line is None:
            find = self._shop.platform.enable_line
            self._find(lambda: find(spec), errand, lambda it: self._use_enable(on, errand, it))
            return

        def use() -> bool | None:
            if new:
                line.open()
            if on is None:
                return line.read() != spec.active_low
            if errand.halted:
                return None
            line.drive(on != spec.active_low)
            return on

        def used(value: object, error: VregError | None) -> None:
            self._enable = None if error else line
            done(value, error)

        errand.done = used
        self._shop.lanes.run(self._gpio_lane(line), errand, once(use))

    def _use_sense(self, errand: Errand, new: SenseLine | None = None) -> None:
        spec, line, done = self._spec(self.config.power_good_gpio), new or self._sense, errand.done
        if line is None:
            find = self._shop.platform.sense_line
            self._find(lambda: find(spec), errand, lambda it: self._use_sense(errand, it))
            return
        fd = self._fd

        def use() -> tuple[int | None, bool]:
            return line.open() if new else fd, line.read() != spec.active_low

        def used(value: Any, error: VregError | None) -> None:
            if not error and not new and self._sense is not line:  # its edges have failed meanwhile
                error = Unavailable("the line has gone")
            if error or self._closed:
                self._drop_sense()
                done(None, error)
                return
            if new:
                self._sense, self._fd = line, value[0]
                if self._fd is not None:
                    self._shop.listening[self._fd] = self
                    self._shop.scheduler.listen(self._fd)
            try:
                sensed = Sensed(value[1], self.edges(), value[0] is None)
            except VregError as failure:
                done(None, failure)
            else:
                done(sensed, None)

        errand.done = used
        self._shop.lanes.run(self._gpio_lane(line), errand, once(use))

    @property
    def has_interrupt(self) -> bool:
        return self._fd is not None

    def edges(self) -> list[Edge]:
        """Those that the kernel has queued, as good or bad. Does not block."""
        if self._sense is None or self._fd is None:
            return []
        inverted = self._spec(self.config.power_good_gpio).active_low
        try:
            return [e._replace(level=e.level != inverted) for e in self._sense.edges()]
        except VregError:
            self._drop_sense()
            raise

    def _drop_sense(self) -> None:
        if self._fd is not None:
            self._shop.scheduler.ignore(self._fd)
            self._shop.listening.pop(self._fd, None)
        self._sense = self._fd = None

    @staticmethod
    def _spec(spec: LineSpec | None) -> LineSpec:
        assert spec is not None
        return spec

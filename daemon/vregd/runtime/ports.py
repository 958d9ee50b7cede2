"""Joins a rail's driver to the device that sets its voltage."""

from collections.abc import Callable
from typing import TypeVar

from vregd.chips.part import Control
from vregd.config.model import RailConfig
from vregd.core.memory import StepRecord
from vregd.errors import VregError
from vregd.hardware import BusSpec, EnableLine, LineSpec, Platform, TransferFailed
from vregd.runtime.chip_work import Port, TimedDevice
from vregd.runtime.context import GPIO_TIMEOUT, SYSFS_TIMEOUT, DeviceContext
from vregd.runtime.lanes import Lane
from vregd.runtime.records import Record

T = TypeVar("T")


def bus_lane(context: DeviceContext, bus: BusSpec) -> Lane:
    return context.lanes.lane(f"i2c {bus.identity}", bus.timeout)


def connect(
    config: RailConfig, control: Control, steps: Record[StepRecord] | None, context: DeviceContext
) -> Port:
    """Create the rail's driver and its `Port`, without touching any device."""
    platform, scheduler, now = context.platform, context.scheduler, context.scheduler.now
    if config.bus and (address := config.address) is not None:
        lane, bus = bus_lane(context, config.bus), platform.bus(config.bus)
        driver = control.driver(TimedDevice(bus, lane, now), address)
        words = f"the chip at {address:#04x}", TransferFailed.advice
        return Port(
            *words, driver, control.readable, lane, scheduler, steps, lambda: bus.check(address)
        )
    if config.pwm:
        name = f"PWM {config.pwm.identity}"
        lane = context.lanes.lane(name, SYSFS_TIMEOUT)
        driver = control.driver(TimedDevice(platform.pwm(config.pwm), lane, now))
    else:
        name = f"select_gpios {', '.join(spec.identity for spec in config.select_gpios)}"
        lane = context.lanes.lane(name, GPIO_TIMEOUT)
        lines = [
            TimedDevice(_SelectLine(platform, spec), lane, now) for spec in config.select_gpios
        ]
        driver = control.driver(lines)
    return Port(name, "check the kernel's log", driver, control.readable, lane, scheduler)


class _SelectLine:
    """A select line. If it fails, it is dropped and looked up again at its next use."""

    def __init__(self, platform: Platform, spec: LineSpec) -> None:
        self._platform, self._spec = platform, spec
        self._line: EnableLine | None = None

    def read(self) -> bool:
        return self._use(lambda line: line.read())

    def drive(self, level: bool) -> None:
        self._use(lambda line: line.drive(level))

    def _use(self, action: Callable[[EnableLine], T]) -> T:
        try:
            if self._line is None:
                self._line = self._platform.enable_line(self._spec)
                self._line.open()
            return action(self._line)
        except VregError as error:
            self._line = None
            raise type(error)(f"select_gpios: {error}") from None

"""The `Platform` for real hardware: it creates the daemon's Linux devices."""

import contextlib
import threading
from collections.abc import Callable

from vregd.config.model import BoardConfig
from vregd.errors import Unavailable
from vregd.hardware import BusSpec, ClockSpec, LineSpec, PwmSpec, SensorSpec
from vregd.linux import gpio, hwmon, i2c, pwm, regulator
from vregd.linux.clock import Clock, CpuCheckedClock
from vregd.linux.process import AlreadyRunning, Taken
from vregd.linux.systemd import ServiceManager
from vregd.linux.udev import Udev


class LinuxPlatform:
    boot_time = 0.0

    def __init__(self, manager: ServiceManager) -> None:
        self._udev = Udev()
        self._lines = gpio.Lines(self._udev, manager)
        self._adapters: dict[str, i2c.Adapter] = {}
        self._channels: dict[str, pwm.Channel] = {}
        self._clocks: dict[str, Clock] = {}

    def claim(self, board: BoardConfig) -> None:
        """Lock the board's devices, and raise if another daemon has one. Changes no output."""
        if any(rail.regulator for rail in board.rails.values()):
            # Fill the cache here: listing many regulators can take longer than a read's timeout.
            self._udev.regulators()
        for rail in board.rails.values():
            claims: list[Callable[[], object]] = [self._clock(c.spec).claim for c in rail.clocks]
            if rail.bus:
                claims.append(self.bus(rail.bus).open)
            if rail.pwm:
                claims.append(self.pwm(rail.pwm).claim)
            for claim in claims:
                try:
                    claim()
                except Taken as error:
                    raise AlreadyRunning(f"{rail.name}: {error}") from None
                except Unavailable:
                    pass  # the rail reports this at its first use of the device
            pins = rail.enable_gpio, rail.power_good_gpio, rail.fault_gpio, *rail.select_gpios
            for spec in filter(None, pins):
                with contextlib.suppress(Unavailable):
                    if self._lines.is_another_daemons(line := gpio.find_line(self._udev, spec)):
                        raise AlreadyRunning(
                            f"{rail.name}: another vregd holds {line}; stop that one first. If "
                            "it is stopped, let the line go: systemctl clean --what=fdstore vregd"
                        )

    def bus(self, spec: BusSpec) -> i2c.Adapter:
        return self._adapters.setdefault(spec.identity, i2c.Adapter(self._udev, spec))

    def enable_line(self, spec: LineSpec) -> gpio.Enable:
        return gpio.Enable(self._lines, spec)

    def sense_line(self, spec: LineSpec) -> gpio.Sense:
        return gpio.Sense(self._lines, spec)

    def sensor(self, spec: SensorSpec) -> hwmon.Channel:
        return hwmon.Channel(self._udev, spec)

    def pwm(self, spec: PwmSpec) -> pwm.Channel:
        return self._channels.setdefault(spec.identity, pwm.Channel(self._udev, spec))

    def clock(self, spec: ClockSpec) -> Clock | CpuCheckedClock:
        return CpuCheckedClock(self._clock(spec), spec) if spec.cpu else self._clock(spec)

    def _clock(self, spec: ClockSpec) -> Clock:
        return self._clocks.setdefault(spec.identity, Clock(spec._replace(cpu=None)))

    def regulator(self, name: str) -> regulator.Regulator:
        return regulator.Regulator(self._udev, name)

    def watch(self, changed: Callable[[], None]) -> None:
        def on_event() -> None:
            for adapter in self._adapters.values():
                if adapter.is_gone:  # in a thread, because a stuck transfer may hold its lock
                    threading.Thread(target=adapter.release_if_gone, daemon=True).start()
            changed()

        self._udev.watch(on_event)

"""The real board as the daemon meets it."""

import contextlib
import threading
from collections.abc import Callable

from vregd.config.model import BoardConfig
from vregd.errors import Unavailable
from vregd.hardware import BusSpec, LineSpec, SensorSpec
from vregd.linux import gpio, hwmon, i2c
from vregd.linux.process import AlreadyRunning
from vregd.linux.systemd import ServiceManager
from vregd.linux.udev import Udev


class LinuxPlatform:
    boot_time = 0.0

    def __init__(self, manager: ServiceManager) -> None:
        self._udev = Udev()
        self._lines = gpio.Lines(self._udev, manager)
        self._adapters: dict[str, i2c.Adapter] = {}

    def claim(self, board: BoardConfig) -> None:
        """Raise if another daemon has any of this hardware. Touches none of it."""
        for rail in board.rails.values():
            try:
                if rail.bus:
                    self.bus(rail.bus).open()
            except i2c.Taken as error:
                raise AlreadyRunning(f"{rail.name}: {error}") from None
            except Unavailable:
                pass  # the rail will say so
            for spec in filter(None, (rail.enable_gpio, rail.power_good_gpio, rail.fault_gpio)):
                with contextlib.suppress(Unavailable):
                    if self._lines.is_another_daemons(line := gpio.find_line(self._udev, spec)):
                        raise AlreadyRunning(
                            f"{rail.name}: another vregd holds {line}; stop that one first"
                        )

    def bus(self, spec: BusSpec) -> i2c.Adapter:
        return self._adapters.setdefault(spec.identity, i2c.Adapter(self._udev, spec))

    def enable_line(self, spec: LineSpec) -> gpio.Enable:
        return gpio.Enable(self._lines, spec)

    def sense_line(self, spec: LineSpec) -> gpio.Sense:
        return gpio.Sense(self._lines, spec)

    def sensor(self, spec: SensorSpec) -> hwmon.Channel:
        return hwmon.Channel(self._udev, spec)

    def watch(self, changed: Callable[[], None]) -> None:
        def on_event() -> None:
            for adapter in self._adapters.values():
                if adapter.is_gone:  # a transfer may be stuck in it, so not on the loop
                    threading.Thread(target=adapter.release_if_gone, daemon=True).start()
            changed()

        self._udev.watch(on_event)

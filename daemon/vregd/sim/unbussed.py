"""The regulators that a PWM, select pins or a kernel driver controls.

They are not real parts, so their timing is merely plausible. `memory` is state of the SoC or of the
kernel, so it survives when the regulator loses power.
"""

import math
import struct
from collections.abc import Mapping

from vregd.config.model import RailConfig
from vregd.hardware import PwmState, RegulatorState
from vregd.sim.converter import Behaviour, Converter, Phase

_CHANNEL = struct.Struct("<QQ??")
WARM = 120.0  # °C


def _plausible(config: RailConfig) -> Behaviour:
    return Behaviour(config.components.soft_start or 1e-3, 10e-3, 150, 130)


class Unbussed(Converter):
    memory: bytearray

    def preset(self, found: Mapping[str, int]) -> None:
        """Set the state in which the bootloader leaves the regulator."""
        raise NotImplementedError


class PwmConverter(Unbussed):
    """A filter turns the share of the time for which the pin is high into a feedback current."""

    def __init__(self, config: RailConfig) -> None:
        super().__init__(config, _plausible(config))
        self.suspended = False
        self.preset({})

    def preset(self, found: Mapping[str, int]) -> None:
        """The keys are `period`, `inverted`, `enabled`, and `duty` or `voltage`."""
        spec = self.config.pwm
        assert spec is not None
        period, inverted = found.get("period", spec.period), found.get("inverted", spec.inverted)
        voltage = found.get("voltage") or self.config.boot_voltage or self._off_the_grid()
        at_low, swing = self._transfer_curve()
        exact = (voltage - at_low) / swing * period
        high = math.ceil(exact - 1e-6) if swing > 0 else math.floor(exact + 1e-6)
        duty = found.get("duty", period - high if inverted else high)
        self.channel = PwmState(period, duty, bool(inverted), bool(found.get("enabled", True)))

    @property
    def channel(self) -> PwmState:
        return PwmState(*_CHANNEL.unpack(self.memory))

    @channel.setter
    def channel(self, state: PwmState) -> None:
        self.memory = bytearray(_CHANNEL.pack(*state))

    @property
    def internal(self) -> bool:
        return True

    @property
    def setpoint(self) -> int:
        """The pin of a stopped channel is inactive: low, or high if the channel is inverted."""
        period, duty, inverted, enabled = self.channel
        if enabled and not self.suspended:
            high = (period - duty if inverted else duty) / period
        else:
            high = float(inverted)
        at_low, swing = self._transfer_curve()
        return max(round(at_low + swing * high), 0)

    def _transfer_curve(self) -> tuple[float, float]:
        """The output while the pin stays low, and what a pin that stays high adds to that."""
        assert self.config.pwm is not None
        (lower, first), (upper, second) = self.config.duty
        if self.config.pwm.inverted:
            first, second = 1 - first, 1 - second
        swing = (upper - lower) / (second - first)
        return lower - swing * first, swing

    def _off_the_grid(self) -> int:
        config = self.config
        assert config.part.control is not None
        grid = config.part.control.grid
        below = grid.down((config.min_voltage + config.max_voltage) // 2)
        return min(below + (grid.up(below + 1) - below) * 2 // 5, config.max_voltage)


class SelectConverter(Unbussed):
    """Each pin switches a resistor in the divider. `memory` has the logical level of each."""

    def __init__(self, config: RailConfig) -> None:
        super().__init__(config, _plausible(config))
        self.preset({})

    def preset(self, found: Mapping[str, int]) -> None:
        """The key is `pattern` or `voltage`."""
        config = self.config
        voltage = found.get("voltage") or config.boot_voltage or config.max_voltage
        pattern = found.get("pattern", dict(config.states)[voltage])
        self.memory = bytearray(pattern >> line & 1 for line in range(len(config.select_gpios)))

    @property
    def pattern(self) -> int:
        return sum(level << line for line, level in enumerate(self.memory))

    @property
    def internal(self) -> bool:
        return True

    @property
    def setpoint(self) -> int:
        """The selected voltage, or 0 for a pattern that the configuration does not list."""
        return {pattern: voltage for voltage, pattern in self.config.states}.get(self.pattern, 0)


class KernelConverter(Unbussed):
    """Its driver has every flag that the model can raise. None of them is sticky."""

    def __init__(self, config: RailConfig) -> None:
        super().__init__(config, _plausible(config))
        self.preset({})

    def preset(self, found: Mapping[str, int]) -> None:
        """The only key is `enabled`."""
        self.memory = bytearray([found.get("enabled", True)])

    @property
    def enabled(self) -> bool:
        return bool(self.memory[0])

    @property
    def setpoint(self) -> int:
        config = self.config
        return config.external_voltage or config.max_voltage or 5_000_000

    def update(self, now: float, powered: bool, enable_pin: bool, awake: bool = True) -> None:
        """The kernel calls a regulator enabled only once it has started, so no start shows."""
        super().update(now, powered, enable_pin, awake)
        if self.phase is Phase.STARTING:
            self.phase, self.deadline = Phase.REGULATING, math.inf

    def state(self) -> RegulatorState:
        on = self.enabled
        flags = {
            "under_voltage": on and self.phase is Phase.OFF,
            "over_current": on and self.shorted,
            "regulation_out": on and not self.regulating,
            "over_temp": self.overheated,
            "over_temp_warn": self.temperature >= WARM,
        }
        return RegulatorState(on, self.setpoint, flags)

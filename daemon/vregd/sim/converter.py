"""What all regulators have in common, at their pins: soft start, power-good, hiccup and heat.

A model has no clock of its own. `update` gives it the time and its inputs, and `deadline` says when
it needs the next update.
"""

import math
from enum import StrEnum, auto
from typing import NamedTuple

from vregd.config.model import RailConfig

AMBIENT = 45.0  # °C


class Phase(StrEnum):
    OFF = auto()
    STARTING = auto()
    REGULATING = auto()
    RESTING = auto()  # stopped by a fault, and will retry
    LATCHED = auto()


class Behaviour(NamedTuple):
    """Typical values, in seconds and °C."""

    start: float  # from enable to power-good
    hiccup: float  # from one attempt to the next under a short circuit
    too_hot: float
    cool_again: float
    cooling_pause: float = 0.0


class Converter:
    def __init__(self, config: RailConfig, behaviour: Behaviour) -> None:
        self.config = config
        self.behaviour = behaviour
        self.phase = Phase.OFF
        self.deadline = math.inf
        self.awake = False  # its logic has power, whether or not its power stage has
        self.enable_pin = False
        # Set by injected faults.
        self.shorted = False
        self.temperature = AMBIENT
        self.overheated = False
        self._stopped_at = 0.0

    @property
    def enabled(self) -> bool:
        return self.enable_pin

    @property
    def setpoint(self) -> int:
        return self.config.external_voltage

    @property
    def internal(self) -> bool:
        return False

    @property
    def regulating(self) -> bool:
        return self.phase is Phase.REGULATING

    def latches(self) -> bool:
        return False

    def stopped(self, by_fault: bool) -> None:
        """Called when the converter stops switching."""

    def lost_power(self) -> None:
        """Called when the converter loses its input supply."""

    def boot(self) -> None:
        """Put the chip in the state in which the bootloader would leave it."""

    def update(self, now: float, powered: bool, enable_pin: bool, awake: bool = True) -> None:
        was_active = self.awake and (self.enabled or self.phase is not Phase.OFF)
        if self.awake and not awake:
            self.lost_power()
        self.awake, self.enable_pin = awake, enable_pin
        limit = self.behaviour.cool_again if self.overheated else self.behaviour.too_hot
        was_overheated, self.overheated = self.overheated, self.temperature >= limit

        if not powered or not self.enabled:
            self.phase, self.deadline = Phase.OFF, math.inf
            if was_active and not (awake and self.enabled):
                self.stopped(by_fault=False)
        elif self.phase is Phase.LATCHED:
            pass
        elif self.shorted or self.overheated:
            latch = self.shorted and self.latches()
            if self.phase is not Phase.RESTING or latch:
                self._stop(now, Phase.LATCHED if latch else Phase.RESTING)
            self.deadline = math.inf  # attempts that fail do not show at the pins
        elif self.phase is Phase.RESTING and self.deadline == math.inf:
            hiccup = self.behaviour.hiccup
            next_attempt = hiccup - (now - self._stopped_at) % hiccup
            self.deadline = now + (self.behaviour.cooling_pause if was_overheated else next_attempt)
        elif self.phase is Phase.OFF or (self.phase is Phase.RESTING and now >= self.deadline):
            self.phase, self.deadline = Phase.STARTING, now + self.behaviour.start
        elif self.phase is Phase.STARTING and now >= self.deadline:
            self.phase, self.deadline = Phase.REGULATING, math.inf

    def _stop(self, now: float, phase: Phase) -> None:
        self.phase, self.deadline, self._stopped_at = phase, math.inf, now
        self.stopped(by_fault=True)


class I2cConverter(Converter):
    """A converter with an I2C port. `memory` holds all of its settings."""

    memory: bytearray
    quirks_off_by_default: frozenset[str] = frozenset()  # all other quirks start as True

    def __init__(self, config: RailConfig, behaviour: Behaviour) -> None:
        super().__init__(config, behaviour)
        #: Behaviour that the datasheet leaves open. True, the usual default, is the harder case for
        #: the daemon.
        self.quirks: dict[str, bool] = {}

    def transfer(self, now: float, written: bytes, read_length: int) -> bytes | None:
        """Handle one I2C transfer. Return the bytes read, or None for a NACK."""
        raise NotImplementedError


def capacitor_ramp(config: RailConfig, volts: float, amperes: float, default: float) -> float:
    """The time in which the soft-start current charges its capacitor."""
    parts = config.components
    if parts.soft_start_capacitor:
        return parts.soft_start_capacitor * volts / amperes
    return parts.soft_start or default

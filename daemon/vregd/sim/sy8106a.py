"""The SY8106A at its I2C pins.

No source gives the start time, the hiccup time or the thermal thresholds: all are merely plausible.
"""

from vregd.config.model import RailConfig
from vregd.sim.converter import Behaviour
from vregd.sim.register_chip import RegisterChip

VOUT, COMMAND, STATUS = 1, 2, 6


class Sy8106a(RegisterChip):
    def __init__(self, config: RailConfig) -> None:
        behaviour = Behaviour(config.components.soft_start or 1e-3, 10e-3, 150, 135)
        # The reset code is the highest, so that a test notices if it takes effect before it is
        # written.
        super().__init__(config, behaviour, {VOUT: 127, COMMAND: 0, STATUS: 0x5A})

    @property
    def switched_on(self) -> bool:
        return self.memory[COMMAND] % 2 == 0

    @property
    def internal(self) -> bool:
        return self.memory[VOUT] >= 128

    @property
    def setpoint(self) -> int:
        return 680_000 + 10_000 * (self.memory[VOUT] - 128) if self.internal else super().setpoint

    def boot(self) -> None:
        self.memory[COMMAND] = 0b0101_0100
        if self.config.boot_voltage:
            self.memory[VOUT] = 128 + (self.config.boot_voltage - 680_000) // 10_000

"""The TPS62864, 62866, 62868 and 62869 at their I2C pins. VID is held at the configured bank.

The hiccup time and the warning above 130 °C are TI's. The start time and the thresholds of the
thermal shutdown have no source, and are merely plausible.
"""

from vregd.config.model import RailConfig
from vregd.sim.converter import Behaviour, Phase
from vregd.sim.register_chip import RegisterChip, boot_voltage, nearest_code

VOUT1, VOUT2, CONTROL, STATUS, WRITTEN = 1, 2, 3, 5, 6  # the last is no register
HOT, HICCUP, UVLO = 16, 8, 1
#: Millivolts that go with each address from 0x40 up, before the factor.
STARTS = (450, 900, 950, 1000, 1050, 1100, 1150, 400, 850, 800, 750, 700, 650, 600, 550, 500)


class Tps6286x(RegisterChip):
    warm = 131

    def __init__(self, config: RailConfig) -> None:
        behaviour = Behaviour(config.components.soft_start or 1e-3, 128e-6, 150, 130)
        super().__init__(config, behaviour, {VOUT1: 100, VOUT2: 100, CONTROL: 0x6F, STATUS: 0}, 1)
        self.quirks |= dict.fromkeys(
            ("reset_reads_set", "status_sticks", "hides_strap", "latch_unflagged"), True
        )
        halves = {"0A": 1, "2A": 4}.get(str(config.variant), 2)
        self._voltages = [(400_000 + 5_000 * code) * halves // 2 for code in range(256)]
        self._strap = (STARTS[(config.address or 0) % 16] - 400) // 5
        self._live = VOUT2 if config.bank else VOUT1

    @property
    def switched_on(self) -> bool:
        return bool(self.memory[CONTROL] & 0x20)

    @property
    def setpoint(self) -> int:
        strapped = self._live == VOUT1 and not self.memory[WRITTEN]
        return self._voltages[self._strap if strapped else self.memory[self._live]]

    def latches(self) -> bool:
        return not self.memory[CONTROL] & 0x04

    def boot(self) -> None:
        self.store(VOUT1 + VOUT2 - self._live, 3)
        self.store(self._live, nearest_code(self._voltages, boot_voltage(self.config)))
        self.memory[CONTROL] = 0b0011_0110

    def lost_power(self) -> None:
        self.reset()
        self.memory[STATUS] = UVLO  # its input passes the threshold on the way back

    def note_flags(self) -> None:
        retries = self.phase is Phase.RESTING and self.shorted
        latched = self.phase is Phase.LATCHED and not self.quirks["latch_unflagged"]
        self.memory[STATUS] |= (
            HOT * (self.temperature >= self.warm)
            + HICCUP * (retries or latched)
            + UVLO * (not self.powered)
        )

    def load(self, register: int) -> int:
        value = self.memory[register]
        if register == VOUT1 and not self.memory[WRITTEN] and not self.quirks["hides_strap"]:
            return self._strap
        if register == CONTROL and self.quirks["reset_reads_set"]:
            return value | 0x80
        if register == STATUS and not self.quirks["status_sticks"]:
            self.memory[STATUS] = 0
            self.note_flags()
        return value

    def store(self, register: int, value: int) -> None:
        if register == CONTROL and value >= 0x80:
            self.reset()
        elif register != STATUS:
            self.memory[register] = value
            self.memory[WRITTEN] |= register == VOUT1

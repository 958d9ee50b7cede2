"""The TPS62870 to TPS62873 at their I2C pins, in the Z0 order code.

The start time is the reset value in Zephyr's driver. The hiccup time and the thresholds of the
thermal warning and shutdown have no source, and are merely plausible.
"""

from vregd.config.model import RailConfig
from vregd.sim.converter import Behaviour, Phase
from vregd.sim.register_chip import RegisterChip, boot_voltage, nearest_code

VSET, CONTROL1, CONTROL2, CONTROL3, STATUS, RANGE = range(6)  # the last is the range in force
HICCUP, LIMIT, WARNING, SHUTDOWN, LOW = 32, 16, 8, 4, 2
STARTS = (0x50, 0x46, 0x5F, 0x50)  # by the strap, which also ends the address


def _voltage(span: int, code: int) -> int:
    return (800_000 if span == 3 else 400_000) + code * (1_250 << span)


class Tps6287x(RegisterChip):
    has_id = True  # its range serves as one
    quirks_off_by_default = frozenset({"flags_once"})

    def __init__(self, config: RailConfig) -> None:
        behaviour = Behaviour(config.components.soft_start or 1e-3, 7e-3, 170, 150)
        code = STARTS[(config.address or 0) % 4]
        super().__init__(config, behaviour, dict(enumerate((code, 0x2A, 0x09, 0, LOW))), 1)
        del self.quirks["off_resets"]  # its registers hold for as long as it has an input
        self.quirks["flags_once"] = False

    @property
    def switched_on(self) -> bool:
        return bool(self.memory[CONTROL1] & 0x20)

    @property
    def setpoint(self) -> int:
        return _voltage(self.memory[RANGE], self.memory[VSET])

    def reset(self) -> None:
        super().reset()
        self.memory[RANGE] = 2
        self._causes = 0  # the flags' conditions at the last `note_flags`

    def boot(self) -> None:
        span = int((self.config.variant or "2")[-1])
        self.memory[CONTROL1 : CONTROL3 + 1] = 0b0111_0001, 4 * span + 1, 0b11
        voltages = (_voltage(span, code) for code in range(256))
        self.store(VSET, nearest_code(voltages, boot_voltage(self.config)))

    def note_flags(self) -> None:
        limits = self.phase is Phase.RESTING and self.shorted and not self.overheated
        causes = (
            HICCUP * (limits and bool(self.memory[CONTROL1] & 0x04))
            + LIMIT * limits
            + WARNING * (self.temperature >= self.warm)
            + SHUTDOWN * self.overheated
            + LOW * (not self.regulating)
        )
        self.memory[STATUS] |= causes & ~self._causes if self.quirks["flags_once"] else causes
        self._causes = causes

    def load(self, register: int) -> int:
        value = self.memory[register]
        if register == STATUS:
            self.memory[STATUS] = 0
            self.note_flags()
        return value ^ 0x04 if register == CONTROL2 and self.wrong_id else value

    def store(self, register: int, value: int) -> None:
        if register == CONTROL1 and value >= 0x80:
            self.reset()
        elif register != STATUS:
            self.memory[register] = value
        if register == VSET:
            self.memory[RANGE] = self.memory[CONTROL2] // 4 % 4

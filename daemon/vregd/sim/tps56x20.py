"""The TPS56x20 at its I2C pins, from the register map of SLVSCB6E.

Its timing and its temperature thresholds were not at hand: those here are merely plausible.
"""

from vregd.config.model import RailConfig
from vregd.sim.converter import Behaviour, I2cConverter

VOUT, A, B = range(3)
REGISTERS = {0x00: VOUT, 0x08: A, 0x09: B}
RESET = bytes([0x32, 0x73, 0x37])
WARM = 120  # °C
ODD = [f"{byte:b}".count("1") % 2 == 1 for byte in range(256)]


class Tps56x20(I2cConverter):
    def __init__(self, config: RailConfig) -> None:
        start = config.components.soft_start or 1e-3
        super().__init__(config, Behaviour(start, 10e-3, 150, 130))
        # Whether a VOUT write sets the enable bit, and what taking EN low does to the I2C side.
        self.quirks = {"vout_enables": True, "off_resets": True, "off_silences": True}
        self.memory = bytearray(RESET)

    @property
    def enabled(self) -> bool:
        return self.enable_pin or self.memory[B] >= 0x80

    @property
    def internal(self) -> bool:
        return self.memory[A] >= 0x80

    @property
    def setpoint(self) -> int:
        return 600_000 + 10_000 * (self.memory[VOUT] % 128) if self.internal else super().setpoint

    def latches(self) -> bool:
        return not self.memory[B] & 0x10  # a short circuit is an under-voltage

    def boot(self) -> None:
        config = self.config
        if config.software_enable and not config.always_on:
            return
        self.memory[B] |= 0x80 if config.software_enable else 0
        if config.boot_voltage:
            code = (config.boot_voltage - 600_000) // 10_000
            self._write(VOUT, code if ODD[code] else code + 128)

    def lost_power(self) -> None:
        self.memory[:] = RESET

    def stopped(self, by_fault: bool) -> None:
        if not by_fault and self.quirks["off_resets"] and not self.config.software_enable:
            self.memory[:] = RESET

    def transfer(self, now: float, written: bytes, read_length: int) -> bytes | None:
        # With EN tied low for good the port must be awake, or the enable bit would be no use.
        asleep = not self.config.software_enable and self.quirks["off_silences"]
        if not self.awake or (asleep and not self.enabled):
            return None
        if len(written) == 1 and read_length == 1:
            if written[0] in REGISTERS:
                return bytes([self.memory[REGISTERS[written[0]]]])
            if written[0] == 0x18:  # the other bits are undefined, so they are not zero here
                return bytes(
                    [0xA8 + 4 * self.overheated + 2 * (self.temperature >= WARM) + self.regulating]
                )
        elif len(written) == 2 and read_length == 0 and written[0] in REGISTERS:
            self._write(REGISTERS[written[0]], written[1])
            return b""
        return None

    def _write(self, register: int, value: int) -> None:
        if register != VOUT:
            self.memory[register] = value
        elif ODD[value]:
            self.memory[VOUT] = value
            self.memory[A] |= 0x80
            self.memory[B] |= 0x80 if self.quirks["vout_enables"] else 0

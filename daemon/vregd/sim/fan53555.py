"""The FAN53555 family at its I2C pins. The board holds VSEL at the configured bank.

No source gives the hiccup time or the thermal thresholds, so they are merely plausible. So are the
start times, which are a little less than Linux waits.
"""

from typing import NamedTuple

from vregd.config.model import RailConfig
from vregd.sim.converter import Behaviour
from vregd.sim.register_chip import RegisterChip, boot_voltage, nearest_code, usual_voltage

CONTROL, ID1, ID2, MONITOR, CAP = 2, 3, 4, 5, 8


class Kind(NamedTuple):
    id1: int
    id2: int
    base: int  # µV
    step: int
    span: int = 64  # of the code's field
    codes_in: tuple[int, int] = (0, 1)  # the register for each bank
    switches_in: tuple[int, int] = (0, 1)
    start: float = 300e-6


# The clones' vendor bits and revisions are unknown, so the model makes them differ from the
# original's.
SILERGY = Kind(0x28, 0x06, 712_500, 12_500)
RK8602 = Kind(0x4A, 0x02, 500_000, 6_250, 256, codes_in=(6, 7))
KINDS = {
    "fan53526": Kind(0x81, 0x08, 600_000, 6_250, 128, start=200e-6),
    **dict.fromkeys(("syr827", "syr828", "rk8600", "rk8601"), SILERGY),
    **dict.fromkeys(("rk8602", "rk8603"), RK8602),
    "tcs4525": Kind(0x6C, 0x05, 600_000, 6_250, 128, (0x11, 0x10), (0x11, 0x10)),
}
ORIGINALS = {
    **{f"0{n}": Kind(0x80 + n, 0x03, 600_000, 10_000) for n in (0, 1, 3, 5)},
    "08": Kind(0x88, 0x01, 600_000, 10_000, start=150e-6),
    "18": Kind(0x88, 0x0F, 600_000, 10_000),
    "79": Kind(0x81, 0x08, 600_000, 10_000),
    "04": Kind(0x84, 0x0F, 603_000, 12_826),
    "09": Kind(0x8C, 0x0F, 603_000, 12_826),
    "13": Kind(0x80, 0x0F, 800_000, 10_000),
    "23": Kind(0x80, 0x0C, 600_000, 12_500),
    "24": Kind(0x80, 0x04, 603_000, 12_967),
}


class Fan53555(RegisterChip):
    has_id = True

    def __init__(self, config: RailConfig) -> None:
        self._name = name = config.part.name
        self._kind = kind = KINDS.get(name) or ORIGINALS[str(config.variant)]
        self._bank = config.bank or 0
        self._voltages = range(kind.base, kind.base + kind.span * kind.step, kind.step)
        defaults = {ID1: kind.id1, ID2: kind.id2}
        defaults |= {0x13: 0, 0x14: 0} if name == "tcs4525" else {CONTROL: 0x80, MONITOR: 0}
        defaults |= {CAP: 160} if name.startswith("rk") else {}
        defaults |= dict.fromkeys(kind.codes_in, 0) | dict.fromkeys(kind.switches_in, 0x80)
        for register in kind.codes_in:
            defaults[register] += nearest_code(self._voltages, usual_voltage(config))
        start = config.components.soft_start or kind.start
        super().__init__(config, Behaviour(start, 2e-3, 150, 135), defaults)
        self.quirks |= {"reset_reads_set": True} if CONTROL in defaults else {}
        self.quirks |= {"ceiling_binds": True} if CAP in defaults else {}

    @property
    def switched_on(self) -> bool:
        return self.memory[self._kind.switches_in[self._bank]] >= 0x80

    @property
    def setpoint(self) -> int:
        code = self.memory[self._kind.codes_in[self._bank]] % self._kind.span
        capped = self.quirks.get("ceiling_binds")
        return self._voltages[min(code, self.memory[CAP]) if capped else code]

    def boot(self) -> None:
        kind, memory = self._kind, self.memory
        live, other = kind.codes_in[self._bank], kind.codes_in[1 - self._bank]
        code = nearest_code(self._voltages, boot_voltage(self.config))
        memory[live] += code - memory[live] % kind.span
        memory[other] += 3 - memory[other] % kind.span
        memory[kind.switches_in[1 - self._bank]] %= 0x80  # off in suspend
        # Forced PWM in both banks, and a slower slew.
        if self._name == "tcs4525":
            memory[0x13], memory[0x14] = 0b0100_1001, 0b1100_0001
        elif self._name == "fan53526":
            memory[CONTROL] = 0b0011_0011
        else:
            memory[CONTROL] = 0b0011_0000
            memory[0] |= 0x40
            memory[1] |= 0x40

    def load(self, register: int) -> int:
        value = self.memory[register]
        if register == ID1 and self.wrong_id:
            return value // 16 * 16 + 7  # a die that none of the family has
        if register == CONTROL and self.quirks["reset_reads_set"]:
            return value | 4
        if register == MONITOR:  # only Silergy's is known to work
            return 0x15 + 0x80 * (self.regulating and self._name.startswith("syr"))
        return value

    def store(self, register: int, value: int) -> None:
        if register == CONTROL and value & 4:
            self.reset()
        elif register not in (ID1, ID2, MONITOR):
            self.memory[register] = value

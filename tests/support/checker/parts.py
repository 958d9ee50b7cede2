"""What the bytes, duties and patterns on the wires mean, from the parts' register maps."""

from typing import NamedTuple


class Bits(NamedTuple):
    register: int
    mask: int

    def of(self, value):
        return (value & self.mask) // (self.mask & -self.mask)


class Map(NamedTuple):
    """The live bank of a register chip. What is not named here must never be written."""

    code: Bits
    scale: tuple  # the voltage of code 0, and the step
    enable: Bits
    pwm_mode: Bits | None = None
    hiccup: Bits | None = None
    without_hiccup: str | None = None  # the fault response while that bit is clear
    reset: Bits | None = None
    slew: Bits | None = None
    rates: tuple = ()  # mV/µs, for each value of `slew`
    obeys: Bits | None = None  # while it is clear, the resistor divider is in charge
    enable_means: int = 1
    identity: tuple = ()  # each field that tells another chip, with the values of the right one
    unsure_code: int | None = None  # it may show this one while it runs at its strap's voltage
    alarms: Bits | None = None  # flags of a failed output, which reading may not clear
    codes: int | None = None  # if the field holds more than the chip has

    def grid(self):
        lowest, step = self.scale
        return [lowest + step * code for code in range(self.codes or self.code.mask + 1)]


#: The parts whose status register says whether they regulate.
WITNESSES = ("syr827", "syr828")
TPS56X20 = ("tps56520", "tps56720", "tps56920", "tps56c20")
#: The die, the revisions, the voltage of code 0 and the step of each option.
FAN53555 = {
    **{f"0{die}": (die, (3,), 600_000, 10_000) for die in (0, 1, 3, 5)},
    **dict.fromkeys(("08", "18"), (8, (1, 15), 600_000, 10_000)),
    "79": (1, (8,), 600_000, 10_000),
    "04": (4, (15,), 603_000, 12_826),
    "09": (12, (15,), 603_000, 12_826),
    "13": (0, (15,), 800_000, 10_000),
    "23": (0, (12,), 600_000, 12_500),
    "24": (0, (4,), 603_000, 12_967),
}


def _id(die, *revisions):
    return ((Bits(0x03, 0x0F), (die,)), *[(Bits(0x04, 0x0F), revisions)] * bool(revisions))


def _fan_family(chip, variant, bank):
    common = Map(
        Bits(bank, 0x3F),
        (712_500, 12_500),
        Bits(bank, 0x80),
        pwm_mode=Bits(bank, 0x40),
        reset=Bits(0x02, 0x04),
        slew=Bits(0x02, 0x70),
        rates=(64, 32, 16, 8, 4, 2, 1, 0.5),
        identity=_id(8),
    )
    fine = 600_000, 6250
    match chip:
        case "syr827" | "syr828" | "rk8600" | "rk8601":
            return common
        case "syr837" | "syr838":
            return common._replace(identity=_id(9))
        case "fan53555":
            die, revisions, *scale = FAN53555[variant]
            return common._replace(scale=scale, identity=_id(die, *revisions))
        case "rk8602" | "rk8603":
            code = Bits(0x06 + bank, 0xFF)
            return common._replace(code=code, scale=(500_000, 6250), identity=_id(10), codes=160)
        case "fan53526":
            code, mode = Bits(bank, 0x7F), Bits(0x02, 1 << bank)
            return common._replace(code=code, scale=fine, pwm_mode=mode, identity=_id(1, 8))
        case "tcs4525" | "tcs4526":
            return Map(
                Bits(0x11 - bank, 0x7F),
                fine,
                Bits(0x11 - bank, 0x80),
                pwm_mode=Bits(0x14, 0x80 >> bank),
                slew=Bits(0x13, 0x18),
                rates=(18.7, 9.3, 4.6, 2.3),
                identity=_id(12 if chip == "tcs4525" else 0),
            )
    return None


def _ti(code, scale, control, rates):
    masks = {"enable": 0x20, "pwm_mode": 0x10, "hiccup": 0x04, "reset": 0x80}
    fields = {name: Bits(control, mask) for name, mask in masks.items()}
    return Map(Bits(code, 0xFF), scale, **fields, slew=Bits(control, 0x03), rates=rates)


def register_map(chip, variant=None, bank=None):
    """None for a part that is no register chip."""
    variant, bank = variant and variant.upper(), bank or 0
    if chip == "sy8106a":
        code, go = Bits(0x01, 0x7F), Bits(0x01, 0x80)
        return Map(code, (680_000, 10_000), Bits(0x02, 0x01), obeys=go, enable_means=0)
    if chip in ("tps62864", "tps62866", "tps62868", "tps62869"):
        halves = {"0A": 1, "1A": 2, "2A": 4, None: 2}[variant]
        common = _ti(0x01 + bank, (200_000 * halves, 2500 * halves), 0x03, (20, 10, 5, 1))
        return common._replace(without_hiccup="latchoff", unsure_code=0x64, alarms=Bits(0x05, 0x09))
    if chip in ("tps62870", "tps62871", "tps62872", "tps62873"):
        scales = (400_000, 1250), (400_000, 2500), (400_000, 5000), (800_000, 10_000)
        number = int(variant.removeprefix("RANGE-")) if variant else 2
        common = _ti(0x00, scales[number], 0x01, (10, 5, 1.25, 0.5))
        return common._replace(
            without_hiccup="current-limit", identity=((Bits(0x02, 0x0C), (number,)),)
        )
    return _fan_family(chip, variant, bank)


def is_write(entry):
    return entry["kind"] == "i2c" and entry["read"] is None


def pwm_voltage(terms, share):
    """By the board's calibration. `share` is the duty, from 0 to 1."""
    (low, at_low), (high, at_high) = terms["duty"]
    return round(low + (high - low) * (share - at_low) / (at_high - at_low))


def stopped_voltage(terms, inverted):
    """A stopped PWM's pin is inactive, as at a duty of 0 in the polarity that the channel has."""
    return max(pwm_voltage(terms, 0 if inverted == terms["inverted"] else 1), 0)


class Decoder:
    """Follows one rail's entries, and tells the voltage that each of them commands."""

    def __init__(self, terms, period=None):
        self.terms = terms
        self.map = register_map(*terms["order_code"]) if terms["family"] == "register" else None
        self.registers = {}  # as they were last read or written
        self._period = period or terms.get("period")

    def field(self, bits, default=None):
        known = bits and bits.register in self.registers
        return bits.of(self.registers[bits.register]) if known else default

    @property
    def internal(self):
        return not self.map or bool(self.field(self.map.obeys, True))

    @property
    def slew(self):
        """The rate in µV/s that the chip has said it is set to, or None."""
        code = self.field(self.map.slew) if self.map else None
        return None if code is None else self.map.rates[code] * 1e9

    @property
    def voltage(self):
        """By a register chip's code, or None if that has not been seen."""
        return (self._setpoint(self.registers) or [None])[0]

    def follow(self, entry):
        """The microvolts, or None if the entry is no write of a voltage."""
        match entry["kind"], self.terms["family"]:
            case "pwm", _ if entry["enabled"]:
                self._period, share = entry["period"], entry["duty"] / entry["period"]
                share = share if entry["inverted"] == self.terms["inverted"] else 1 - share
                return self.nominal(pwm_voltage(self.terms, share))
            case "select", _:
                states = self.terms["states"]
                return next((v for v, pattern in states if pattern == entry["pattern"]), None)
            case "i2c", "register":
                return self._register(entry)
            case "i2c", _ if is_write(entry):
                data = entry["write"]
                if len(data) == 1 and data[0] % 128 <= 76:
                    return 720_000 + 10_000 * (data[0] % 128)
                if len(data) == 2 and data[0] == 0x00:
                    return 600_000 + 10_000 * (data[1] % 128)
        return None

    def nominal(self, voltage):
        """A duty is whole nanoseconds, so a PWM may lie up to one of them above its grid."""
        if self.terms["family"] != "pwm":
            return voltage
        tick = abs(pwm_voltage(self.terms, 1 / self._period) - pwm_voltage(self.terms, 0))
        return max((v for v in self.terms["grid"] if -1 <= voltage - v <= tick), default=voltage)

    def _register(self, entry):
        (register, *written), chip = entry["write"], self.map
        if not is_write(entry):
            if entry["ack"]:
                self.registers[register] = entry["read"][0]
            return None
        after = self.registers | {register: written[0]}
        old, new = self._setpoint(self.registers), self._setpoint(after)
        if entry["taken"]:
            self.registers = after
        return new[0] if register == chip.code.register and new != old else None

    def _setpoint(self, registers):
        """The voltage, and whether it is that of the code."""
        chip, value = self.map, registers.get(self.map.code.register)
        if value is None:
            return None
        if chip.obeys and not chip.obeys.of(value):
            return self.terms["divider"], False
        lowest, step = chip.scale
        return lowest + step * chip.code.of(value), True

"""TPS56921: a 9 A buck converter with a write-only I2C port. TI datasheet SLVSBL4.

A transfer is the address and one byte. The chip starts on its resistor divider, and ignores the bus
until its soft start is over.
"""

import math

from vregd.chips.part import (
    CAPACITOR_MARGIN,
    GENEROUS_START,
    ComponentError,
    Components,
    Control,
    Grid,
    Options,
    Part,
    Span,
    Timing,
    check_frequency,
)
from vregd.hardware import I2cBus

GRID = Grid.even(720_000, 1_480_000, 10_000)  # µV, Table 3
ADDRESSES = range(0x34, 0x38)  # "I2C Address Byte"
EXTERNAL_MODE = 0x7F  # Table 4
# Clock cycles to code, Table 4. The table calls 0x7B 4 cycles; the text below it has it right.
BLANKING = {0: 0x78, 4: 0x79, 8: 0x7A, 16: 0x7B}
DEFAULT_BLANKING = 4  # cycles, "PWRGD Blanking Control Codes"

# Electrical Characteristics
V_REF = 0.8  # V
V_SS_PWRGD = 1.4  # V on SS before PWRGD can rise; I2C answers earlier, from about 1.23 V
I_SS = 2.3e-6  # A, typical; no limits are given
GOOD_WINDOW = (94, 104)  # percent
HICCUP_CYCLES = 512 + 16384
F_SW = Span(200e3, 1600e3)  # Hz
RT_POINTS = ((29e3, 1600e3), (100e3, 480e3), (240e3, 200e3))  # ohms, Hz

# vregd's own choices, for what the datasheet and the configuration leave open.
START_MARGIN = 1.5
SHORTEST_UNKNOWN_START = 1e-3  # s


def with_checksum(code: int) -> int:
    """Bit 7 makes the parity even ("ChkSum Bit")."""
    return code | (code.bit_count() & 1) << 7


class Tps56921:
    def __init__(self, bus: I2cBus, address: int) -> None:
        self._bus = bus
        self._address = address

    def read(self) -> None:
        return None

    def holds(self, setpoint: int | None) -> bool:
        return True

    def set_voltage(self, setpoint: int | None) -> None:
        code = EXTERNAL_MODE if setpoint is None else GRID.code(setpoint)
        self._bus.send_byte(self._address, with_checksum(code))

    def configure(self, options: Options) -> None:
        code = BLANKING[int(options.get("power_good_blanking", DEFAULT_BLANKING))]
        self._bus.send_byte(self._address, with_checksum(code))

    def set_enable_bit(self, on: bool) -> None:
        pass


def _frequency(resistor: float | str) -> float:
    """Interpolated, on logarithmic axes, between the points that the datasheet specifies."""
    if isinstance(resistor, str) or not RT_POINTS[0][0] <= resistor <= RT_POINTS[-1][0]:
        raise ComponentError(
            "timing_resistor", "RT/CLK takes a resistor of 29 to 240 kΩ", "check the schematic"
        )
    (r0, f0), (r1, f1) = RT_POINTS[:2] if resistor <= RT_POINTS[1][0] else RT_POINTS[1:]
    return f0 * math.pow(f1 / f0, math.log(resistor / r0, r1 / r0))


def timing(parts: Components) -> Timing:
    frequency = parts.switching_frequency  # an external clock overrides RT
    check_frequency("switching_frequency", frequency, F_SW)
    if parts.timing_resistor is not None:
        free_running = _frequency(parts.timing_resistor)
        frequency = frequency or free_running
    hiccup = HICCUP_CYCLES / frequency if frequency else None

    soft_start = parts.soft_start
    if parts.soft_start_capacitor is not None:
        soft_start = parts.soft_start_capacitor * V_REF / I_SS  # Equation 6
    if soft_start is None:
        return Timing(None, SHORTEST_UNKNOWN_START, GENEROUS_START, frequency, hiccup)
    longest = soft_start * V_SS_PWRGD / V_REF * START_MARGIN * CAPACITOR_MARGIN
    return Timing(soft_start, soft_start, longest, frequency, hiccup)


PART = Part(
    name="tps56921",
    timing=timing,
    components=frozenset(
        {"soft_start", "soft_start_capacitor", "switching_frequency", "timing_resistor"}
    ),
    options={"power_good_blanking": tuple(BLANKING)},
    reference=800_000,
    input=Span(4_500_000, 17_000_000),  # VIN
    lowest_power_input=1_600_000,  # PVIN
    output=Span(800_000, 3_300_000),  # "Setting the Output Voltage", with the VOUT pin connected
    max_duty=1.0,
    min_on_time=150e-9,  # Electrical Characteristics
    fastest_clock=560 / 480,  # Equation 2 takes the highest frequency; this is at 100 kΩ
    push_pull_advice="the datasheet asks for open-drain drive of EN",
    enable_floats_high=True,  # the table of pins
    rated_current=9_000_000,  # the title
    thermal_shutdown=150_000,  # Electrical Characteristics: the minimum; 170 °C is typical
    # "Setting the Output Voltage": with the VOUT pin floating, only the input bounds the output.
    output_without_i2c=Span(800_000, 17_000_000),
    control=Control(Tps56921, GRID, ADDRESSES, GOOD_WINDOW, readable=False, has_divider=True),
)

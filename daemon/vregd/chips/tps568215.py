"""TPS568215: an 8 A buck converter, set up by a divider on MODE. TI datasheet SLVSDI8C."""

import math
from typing import NamedTuple

from vregd.chips.part import (
    CAPACITOR_MARGIN,
    GENEROUS_START,
    ComponentError,
    Components,
    Divider,
    Part,
    Span,
    Timing,
)

V_REF = 0.6  # V, section 6.5
I_SS, I_SS_MIN, I_SS_MAX = 6e-6, 4.9e-6, 7.1e-6  # A, section 6.5
T_SS_INTERNAL = 1.045e-3  # s, section 6.6
T_READ_MODE = 600e-6  # s, section 7.3.4
T_PGOOD_DEGLITCH = 200e-6  # s, section 7.3.7
HICCUP_SOFT_STARTS = 1 + 7  # t_UVPDEL and t_UVPEN, section 6.6
MODE_TOLERANCE = 0.05  # the table is for 5 % resistors, section 7.3.4
MODE_CLOSE = 0.03  # ours: the nearest 1 % values lie within this, and some rows are 10 % apart
RATED_CURRENTS = {"ILIM-1": 6_000_000, "ILIM": 8_000_000}  # µA, section 7.3.4


class Mode(NamedTuple):
    bottom: float  # ohms
    top: float
    light_load: str
    current_limit: str
    frequency: float  # Hz


MODES = (  # Table 7-3
    Mode(5.1e3, 300e3, "FCCM", "ILIM-1", 400e3),
    Mode(10e3, 200e3, "FCCM", "ILIM", 400e3),
    Mode(20e3, 160e3, "FCCM", "ILIM-1", 800e3),
    Mode(20e3, 120e3, "FCCM", "ILIM", 800e3),
    Mode(51e3, 200e3, "FCCM", "ILIM-1", 1200e3),
    Mode(51e3, 180e3, "FCCM", "ILIM", 1200e3),
    Mode(51e3, 150e3, "DCM", "ILIM-1", 400e3),
    Mode(51e3, 120e3, "DCM", "ILIM", 400e3),
    Mode(51e3, 91e3, "DCM", "ILIM-1", 800e3),
    Mode(51e3, 82e3, "DCM", "ILIM", 800e3),
    Mode(51e3, 62e3, "DCM", "ILIM-1", 1200e3),
    Mode(51e3, 51e3, "DCM", "ILIM", 1200e3),
)


def _mode(divider: Divider) -> tuple[Mode, str | None]:
    """Return the nearest row of the MODE table, and a warning if the match is not close."""

    def distance(mode: Mode) -> float:
        """The pin sees only the ratio."""
        return abs(math.log(divider.top / divider.bottom * mode.bottom / mode.top))

    mode, second, *_ = sorted(MODES, key=distance)
    if distance(mode) > MODE_TOLERANCE:
        raise ComponentError(
            "mode_resistors",
            "this divider matches no row of the MODE table",
            f"the nearest has top {mode.top / 1e3:g} kΩ and bottom {mode.bottom / 1e3:g} kΩ",
        )
    if distance(mode) <= MODE_CLOSE:
        return mode, None
    row, other = MODES.index(mode) + 1, MODES.index(second) + 1
    return mode, (
        f"this divider is {distance(mode):.1%} off row {row} of the MODE table "
        f"(top {mode.top / 1e3:g} kΩ, bottom {mode.bottom / 1e3:g} kΩ), "
        f"so the part may take it for row {other}"
    )


def timing(parts: Components) -> Timing:
    frequency, row, doubt, rating = parts.switching_frequency, None, None, None
    if frequency is not None and frequency not in {mode.frequency for mode in MODES}:
        raise ComponentError(
            "switching_frequency",
            f"the part cannot switch at {frequency / 1e3:.4g} kHz",
            "choose 400, 800 or 1200 kHz",
        )
    if parts.mode_resistors is not None:
        mode, doubt = _mode(parts.mode_resistors)
        if frequency not in (None, mode.frequency):
            raise ComponentError(
                "switching_frequency",
                f"mode_resistors select {mode.frequency / 1e3:g} kHz",
                "remove one of the two keys",
            )
        frequency, rating = mode.frequency, RATED_CURRENTS[mode.current_limit]
        light_load = "eco mode" if mode.light_load == "DCM" else "forced continuous"
        row = (
            f"row {MODES.index(mode) + 1}: {frequency / 1e3:g} kHz, "
            f"{mode.light_load} ({light_load}), {mode.current_limit}"
        )

    soft_start = parts.soft_start
    if parts.soft_start_capacitor is not None:
        soft_start = parts.soft_start_capacitor * V_REF / I_SS  # Equation 3
    if soft_start is None:
        shortest = T_SS_INTERNAL * I_SS / I_SS_MAX
        return Timing(
            None,
            shortest,
            GENEROUS_START,
            frequency,
            None,
            row,
            mode_advice=doubt,
            rated_current=rating,
        )
    soft_start = max(soft_start, T_SS_INTERNAL)
    return Timing(
        soft_start,
        soft_start * I_SS / I_SS_MAX / CAPACITOR_MARGIN,
        T_READ_MODE + soft_start * I_SS / I_SS_MIN * CAPACITOR_MARGIN + T_PGOOD_DEGLITCH,
        frequency,
        HICCUP_SOFT_STARTS * soft_start,
        row,
        mode_advice=doubt,
        rated_current=rating,
    )


PART = Part(
    name="tps568215",
    timing=timing,
    components=frozenset(
        {"soft_start", "soft_start_capacitor", "switching_frequency", "mode_resistors"}
    ),
    options={},
    reference=600_000,
    input=Span(4_500_000, 17_000_000),  # section 6.3
    # Table 8-2 makes its 5.5 V with 82.5 kΩ over 10 kΩ, which is 5.55 V.
    output=Span(600_000, 5_550_000),
    max_duty=1.0,
    min_on_time=54e-9,  # typical; section 6.6 gives no maximum
    min_off_time=310e-9,  # section 6.6
    enable_floats_high=True,  # section 7.3.6
    frequencies=Span(400e3, 1200e3),  # Table 7-3
    rated_current=RATED_CURRENTS["ILIM"],
    thermal_shutdown=160_000,  # T_SDN, typical; section 6.5 gives no minimum
)

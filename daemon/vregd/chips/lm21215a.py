"""LM21215A: a 15 A buck converter for a 3.3 V or 5 V input. TI datasheet "LM21215A"."""

from vregd.chips.part import (
    CAPACITOR_MARGIN,
    GENEROUS_START,
    Components,
    Part,
    Span,
    Timing,
    check_frequency,
)

# Electrical Characteristics
V_REF = 0.6  # V
I_SS, I_SS_MIN, I_SS_MAX = 1.9e-6, 1.3e-6, 2.5e-6  # A
T_INTSS, T_INTSS_MIN, T_INTSS_MAX = 500e-6, 350e-6, 675e-6  # s
T_RESETSS, T_RESETSS_MAX = 110e-6, 200e-6  # s
PGOOD_EARLIEST = 0.82  # of the ramp
F_DEFAULT = 500e3  # Hz
F_SYNC = Span(300e3, 1500e3)  # Hz


def timing(parts: Components) -> Timing:
    check_frequency("switching_frequency", parts.switching_frequency, F_SYNC)
    frequency = parts.switching_frequency or F_DEFAULT

    ramp = parts.soft_start
    if parts.soft_start_capacitor is not None:
        ramp = parts.soft_start_capacitor * V_REF / I_SS  # Equation 1
    if ramp is None:
        return Timing(None, T_INTSS_MIN * PGOOD_EARLIEST, GENEROUS_START, frequency, T_RESETSS)
    return Timing(
        max(ramp, T_INTSS),
        max(ramp * I_SS / I_SS_MAX / CAPACITOR_MARGIN, T_INTSS_MIN) * PGOOD_EARLIEST,
        max(ramp * I_SS / I_SS_MIN * CAPACITOR_MARGIN, T_INTSS_MAX) + T_RESETSS_MAX,
        frequency,
        T_RESETSS,
    )


PART = Part(
    name="lm21215a",
    timing=timing,
    components=frozenset({"soft_start", "soft_start_capacitor", "switching_frequency"}),
    options={},
    reference=600_000,
    input=Span(2_950_000, 5_500_000),
    output=Span(600_000, 5_500_000),
    max_duty=1.0,
    min_on_time=140e-9,  # t_MINON, typical; no maximum is given
    push_pull_advice="EN must never be more than 0.3 V above PVIN",  # Absolute Maximum Ratings
    enable_floats_high=True,  # Pin Functions
    rated_current=15_000_000,  # section 6.3
    thermal_shutdown=165_000,  # T_TSD, typical; section 6.5 gives no minimum
)

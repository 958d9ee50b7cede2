"""TPS40195: a buck controller with a digital soft start. TI datasheet "TPS40195".

Its EN pin clamps itself, and a low-impedance high can destroy it (section 8.3.1).
"""

from vregd.chips.part import (
    GENEROUS_START,
    ComponentError,
    Components,
    Part,
    Span,
    Timing,
    check_frequency,
)

V_REF = 0.591  # V, of the soft-start DAC's 1 V ramp, section 8.3.5
N_DAC = {"gnd": 2048, "floating": 1024, "bp": 512}  # clock cycles by SS_SEL, Table 2
HICCUP_RAMPS = 7  # Equation 8
F_SW = Span(100e3, 600e3)  # Hz, section 8.3.3
F_STRAPPED = {"gnd": 250e3, "bp": 500e3}  # Hz by RT, section 8.3.3
RT_CONSTANT = 2.5e10  # Hz times ohms, Equation 1
F_SLOWEST, F_FASTEST = 0.8, 1.16  # of typical, section 7.4


def _frequency(parts: Components) -> float | None:
    check_frequency("switching_frequency", parts.switching_frequency, F_SW)
    resistor = parts.timing_resistor
    if resistor is None:
        return parts.switching_frequency
    free_running = F_STRAPPED[resistor] if isinstance(resistor, str) else RT_CONSTANT / resistor
    check_frequency("timing_resistor", free_running, F_SW)
    given = parts.switching_frequency
    if isinstance(resistor, str) and given not in (None, free_running):
        raise ComponentError(
            "switching_frequency",
            f"a strapped RT gives {free_running / 1e3:g} kHz, and makes SYNC an output",  # Table 1
            "remove one of the two keys",
        )
    return given or free_running


def _clock_advice(parts: Components) -> str | None:
    """Section 8.3.3. The lower bound is 0.95 and not 1, to allow for a rounded frequency."""
    resistor, clock = parts.timing_resistor, parts.switching_frequency
    if isinstance(resistor, float) and clock and not 0.95 <= clock * resistor / RT_CONSTANT <= 1.2:
        return f"SYNC should lie up to 20 % above RT's {RT_CONSTANT / resistor / 1e3:.4g} kHz"
    return None


def timing(parts: Components) -> Timing:
    frequency, advice = _frequency(parts), _clock_advice(parts)
    if parts.soft_start is not None:
        ramp = parts.soft_start / V_REF
    elif parts.soft_start_select is not None and frequency is not None:
        ramp = N_DAC[parts.soft_start_select] / frequency
    else:
        shortest = V_REF * min(N_DAC.values()) / F_SW.high / F_FASTEST
        return Timing(None, shortest, GENEROUS_START, frequency, clock_advice=advice)
    soft_start = V_REF * ramp  # Equation 4
    # Power-good waits for the soft start to end, which may mean the DAC's whole ramp.
    shortest, longest = soft_start / F_FASTEST, ramp / F_SLOWEST
    return Timing(soft_start, shortest, longest, frequency, HICCUP_RAMPS * ramp, None, advice)


PART = Part(
    name="tps40195",
    timing=timing,
    components=frozenset(
        {"soft_start", "soft_start_select", "switching_frequency", "timing_resistor"}
    ),
    options={},
    reference=591_000,
    input=Span(4_500_000, 20_000_000),  # section 7.4
    output=Span(591_000, 17_000_000),  # the reference, up to D_MAX of the highest input
    max_duty=0.85,  # D_MAX, section 7.4
    min_on_time=130e-9,  # t_ON(min), section 7.4
    fastest_clock=F_FASTEST,
    push_pull_harms=True,
    push_pull_advice="the inverting stage must be open-drain, or limit EN to 500 µA",
    enable_floats_high=True,  # Pin Functions
    thermal_shutdown=150_000,  # T_JSD, typical; section 7.4 gives no minimum
)

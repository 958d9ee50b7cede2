"""Warnings about a part's switching frequency, duty cycle and soft start."""

from vregd.chips.part import Part
from vregd.config import divider
from vregd.config.section import Section
from vregd.text import duration, volts


def advise(rail: Section, part: Part) -> None:
    values, timing = rail.values, rail.values["timing"]
    if timing.clock_advice:
        rail.warn("switching_frequency", timing.clock_advice, "check it and timing_resistor")
    if timing.mode_advice:
        rail.warn("mode_resistors", timing.mode_advice, "check them against the datasheet's table")
    if values.keys() >= {"min_voltage", "input_voltage"}:
        _on_time(rail, part)
        _off_time(rail, part)
    if timing.soft_start and values["startup_timeout"] < timing.longest_start:
        cause = f"the soft start can take {duration(timing.longest_start)} to reach power-good"
        rail.warn("startup_timeout", cause, "allow at least that")
    if "soft_start_select" in values and timing.soft_start is None:
        cause = "the soft start cannot be derived without the frequency"
        rail.warn("soft_start_select", cause, "add timing_resistor or switching_frequency")


def _on_time(rail: Section, part: Part) -> None:
    values, frequency = rail.values, rail.values["timing"].frequency
    if not (frequency and part.min_on_time):
        return
    duty = part.min_on_time * frequency * part.fastest_clock
    least = int(round(values["input_voltage"].high * duty, -3))
    if values["min_voltage"] < least:
        rail.warn(
            "min_voltage" if part.control else divider.key_of(rail),
            f"below {volts(least)} the on-time is under the part's minimum, so it may skip pulses",
            "lower the input voltage or the frequency",
        )


def _off_time(rail: Section, part: Part) -> None:
    values, frequency = rail.values, rail.values["timing"].frequency
    output, supply = values.get("max_voltage", 0), values["input_voltage"].low
    frequencies = (frequency, frequency) if frequency else part.frequencies
    if not (frequencies and part.min_off_time) or output >= supply:  # supplies.check reports that
        return
    at_slowest, at_fastest = (
        int(round(supply * (1 - part.min_off_time * f), -3)) for f in frequencies
    )
    if output <= at_fastest:
        return
    if frequency:
        most, when, fix = at_fastest, "", "raise the input voltage, or lower the frequency"
    elif output > at_slowest:
        most, when, fix = at_slowest, " at every frequency", "raise the input voltage"
    else:
        most, when = at_fastest, f" at {frequencies[1] / 1e3:g} kHz"
        fix = "give the frequency, so that this can be checked"
    cause = f"above {volts(most)} the off-time is under the part's minimum{when}"
    rail.warn(divider.key_of(rail), cause, fix)

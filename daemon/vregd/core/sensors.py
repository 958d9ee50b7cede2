"""Interprets a rail's sensors: its temperature, its load, and whether its voltage is right.

A sensor may cache or average. So a reading is evidence of a change only once the sensor's age has
passed, or if the value has moved as the change predicts.
"""

from collections.abc import Callable
from typing import NamedTuple

from vregd.core import doubt
from vregd.core.known import FAULT, OFF, ON, STARTING, STOPPING, Chip, Feed, Gauge
from vregd.core.orders import Sample
from vregd.core.rail import Rail
from vregd.errors import VregError
from vregd.text import amperes, celsius, volts

STRIKES = 2  # settled readings in a row, a poll apart, that make a mismatch
OVERHEATED = "over-temperature shutdown"


class Stress(NamedTuple):
    """A quantity with a warning limit and a critical one."""

    name: str
    event: str
    show: Callable[[int], str]
    release: Callable[[int], int]  # for a limit, the value at which its alarm ends

    def limits(self, rail: Rail) -> tuple[int | None, int | None]:
        config = rail.config
        return getattr(config, f"warn_{self.name}"), getattr(config, f"critical_{self.name}")


STRESSES = {
    "temperature_sensor": Stress("temperature", "thermal", celsius, lambda limit: limit - 5000),
    "current_sensor": Stress("current", "current", amperes, lambda limit: limit * 95 // 100),
}


def take_reading(rail: Rail, gauge: Gauge, sample: Sample | None, error: VregError | None) -> None:
    if gauge.lost != (error is not None):
        news = f"reads as unknown: {error}" if error else "answers again"
        rail.event("sensor", f"{gauge.key} {news}", Key=gauge.key)
    before, gauge.value, gauge.dead = gauge.value, sample.value if sample else None, False
    gauge.error, gauge.lost = error, error is not None
    if sample is None:
        return
    value, gauge.age = sample
    if before is not None and not doubt.matches(rail, value, before):
        gauge.moved_after = gauge.valued_at
    gauge.valued_at = gauge.read_at
    if stress := STRESSES.get(gauge.key):
        _judge_stress(rail, gauge, stress, value)
    elif not rail.watch:  # the kernel may change its own rail's voltage at any time
        gauge.dead = is_dead(rail, value)
        _judge_voltage(rail, gauge, value)


def _judge_stress(rail: Rail, gauge: Gauge, stress: Stress, value: int) -> None:
    started_by = rail.switched_at + rail.config.timing.longest_start
    is_inrush = stress.name == "current" and not gauge.is_from_after(started_by)

    def reaches(limit: int | None, was_over: bool) -> bool:
        if limit is None:
            return False
        return value > stress.release(limit) if was_over else value >= limit and not is_inrush

    warn, critical = stress.limits(rail)
    if reaches(critical, gauge.alarm == "shutdown"):
        gauge.alarm = "shutdown"
    else:
        gauge.alarm = "warning" if reaches(warn, gauge.alarm != "ok") else "ok"


def excess(rail: Rail) -> str:
    """Which critical limit the rail has passed, if any."""
    for gauge in rail.gauges.values():
        if gauge.alarm == "shutdown":
            stress = STRESSES[gauge.key]
            value = f"the {stress.name}" if gauge.value is None else stress.show(gauge.value)
            return f"{value} is past critical_{stress.name}"
    return ""


def _voltages(rail: Rail) -> list[int]:
    """Return the voltages that the rail may have if it regulates."""
    return [p.voltage for p in rail.chip.places] if rail.chip else [rail.config.external_voltage]


def fits(rail: Rail, measured: int) -> bool:
    return any(doubt.matches(rail, measured, voltage) for voltage in _voltages(rail))


def is_dead(rail: Rail, measured: int) -> bool:
    """Whether the reading is too low for a rail that regulates, even if it predates a ramp."""
    return 2 * measured < min(rail.config.min_voltage, *_voltages(rail))


def has_sample(rail: Rail, gauge: Gauge, since: float) -> bool:
    """Like `Rail.has_read`, but the value itself must be newer than `since`, despite any cache."""
    if gauge.taken_after >= since or gauge.stuck:
        return True
    if gauge.awaited < since:
        gauge.awaited = since
        rail.agenda.schedule(rail)
    return rail.has_read(gauge, since) and gauge.lost


def shows_on(rail: Rail, gauge: Gauge, since: float) -> bool | None:
    """Whether the sensor shows that a rail which was down regulates. None if the sensor failed."""
    if not rail.has_read(gauge, since):
        return False
    if gauge.value is None:
        return None
    return fits(rail, gauge.value) and (
        gauge.moved_after >= rail.down_at or has_sample(rail, gauge, since)
    )


def shows_off(rail: Rail, gauge: Gauge) -> bool:
    """Whether the sensor shows the rail off since it was switched. True if the sensor failed."""
    if not rail.has_read(gauge, rail.switched_at):
        return False
    if gauge.value is None or (gauge.dead and gauge.has_confirmed):
        return True
    return not fits(rail, gauge.value) and has_sample(rail, gauge, rail.switched_at)


def shows_place(rail: Rail, chip: Chip, gauge: Gauge, since: float) -> bool:
    """Whether the sensor can tell the voltage of a chip that may have restarted before `since`.

    This is also True if the sensor has failed, because there is then nothing to wait for.
    """
    if rail.wait_until(since) or not rail.has_read(gauge, since):
        return False
    if gauge.dead:  # it may have sampled a gap, so allow time for a start
        since += rail.config.startup_timeout
        return not rail.wait_until(since) and has_sample(rail, gauge, since)
    # An average of the last code and a gap can look like a lower divider voltage, but never like a
    # higher one.
    is_proof = _has_gone_to_divider(rail, chip, gauge) and max(chip.places) == chip.divider
    return is_proof or has_sample(rail, gauge, since)


def _has_gone_to_divider(rail: Rail, chip: Chip, gauge: Gauge) -> bool:
    """Whether the sensor showed the last written code, and has since moved to the divider's."""
    if gauge.value is None or gauge.fitted_at < chip.ready_at:
        return False
    on_code = doubt.matches(rail, gauge.value, chip.level.voltage)
    return doubt.matches(rail, gauge.value, chip.divider.voltage) and not on_code


def _judge_voltage(rail: Rail, gauge: Gauge, measured: int) -> None:
    chip = None if rail.readable else rail.chip
    if rail.chip and (chip or (rail.chip.readout and rail.chip.readout.assumed)):
        _place_unwritten(rail, rail.chip, gauge, measured)
    if chip:
        _follow_chip(rail, chip, gauge, measured)
    config = rail.config
    # A reading counts once the output has been still for a poll, and for the reading's age.
    still_since = max(rail.since, rail.chip.ready_at if rail.chip else 0.0)
    still = rail.settled and gauge.read_at - still_since >= max(config.poll_interval, gauge.age)
    if fits(rail, measured):
        gauge.strikes = 0
        if gauge.mismatch:
            gauge.mismatch = ""
            rail.event("mismatch", f"measures {volts(measured)}, which is right again")
        return
    if rail.phase is not ON or rail.above.feed is not Feed.UP or gauge.read_at < rail.since:
        return
    if rail.sole_sensor and gauge.dead and (gauge.has_confirmed or gauge.taken_after >= rail.since):
        gauge.strikes = STRIKES
    elif still and gauge.read_at - gauge.struck_at >= max(config.poll_interval / 2, gauge.age):
        gauge.strikes, gauge.struck_at = gauge.strikes + 1, gauge.read_at
    if gauge.strikes < STRIKES:
        return
    if chip and doubt.matches(rail, measured, chip.divider.voltage):
        gauge.strikes = 0
        doubt.suspect_restart(rail)
    elif not gauge.mismatch:
        commanded = _voltages(rail)[0]
        gauge.mismatch = f"measures {volts(measured)}, but is set to {volts(commanded)}"
        rail.event("mismatch", gauge.mismatch, Measured=measured, Commanded=commanded)


def _follow_chip(rail: Rail, chip: Chip, gauge: Gauge, measured: int) -> None:
    """Suspect a restart if a write-only chip measures its divider's voltage instead of its code."""
    if doubt.matches(rail, measured, chip.level.voltage):
        gauge.fitted_at = gauge.valued_at
    watched = rail.phase is STARTING or (rail.settled and gauge.fitted_at >= chip.ready_at)
    if watched and doubt.matches(rail, measured, chip.divider.voltage) and not fits(rail, measured):
        doubt.suspect_restart(rail)


def _place_unwritten(rail: Rail, chip: Chip, gauge: Gauge, measured: int) -> None:
    """Take the level of a chip that has never been written from its sensor."""
    unwritten = chip.assumed and (rail.readable or chip.doubted_since is None) and not rail.ramping
    is_back = rail.readable and rail.phase is FAULT  # after a reset, at an unknown voltage
    unplaced = not rail.ready or ((rail.parked or is_back) and not fits(rail, measured))
    is_fading = rail.phase in (STOPPING, OFF) or rail.cut_off  # a falling output hides the code
    if not unwritten or not unplaced or is_fading or gauge.taken_after < chip.written_by:
        return
    if level := doubt.from_measurement(chip, measured):
        if rail.standing.request == chip.level and rail.parked and not chip.guessed:
            rail.want(request=level)
        chip.level, chip.guessed = level, False

"""What a rail's sensor readings mean: how hot it is, and whether its voltage is what was set."""

from vregd.core import doubt
from vregd.core.known import ON, STARTING, Chip, Feed, Gauge
from vregd.core.rail import Rail
from vregd.errors import VregError
from vregd.text import volts

HYSTERESIS = 5000  # millidegrees
#: Seconds by which a hwmon driver's cached reading may lag. A start or stop that only a sensor can
#: vouch for gets that much longer.
LAG = 2.0
STRIKES = 2  # settled readings in a row, a poll apart, that make a mismatch


def take_reading(rail: Rail, gauge: Gauge, value: int | None, error: VregError | None) -> None:
    if gauge.lost != (error is not None):
        news = f"reads as unknown: {error}" if error else "answers again"
        rail.event("sensor", f"{gauge.key} {news}", Key=gauge.key)
    gauge.value, gauge.error, gauge.lost = value, error, error is not None
    gauge.dead = value is not None and gauge.key == "voltage_sensor" and is_dead(rail, value)
    if value is None:
        return
    if gauge.key == "temperature_sensor":
        config = rail.config
        rail.heat = heat(rail.heat, value, config.warn_temperature, config.critical_temperature)
    elif gauge.key == "voltage_sensor":
        _judge_voltage(rail, gauge, value)


def heat(before: str, temperature: int, warn: int | None, critical: int | None) -> str:
    def reaches(threshold: int | None, was_over: bool) -> bool:
        if threshold is None:
            return False
        return temperature > threshold - HYSTERESIS if was_over else temperature >= threshold

    if reaches(critical, before == "shutdown"):
        return "shutdown"
    return "warning" if reaches(warn, before != "ok") else "ok"


def _voltages(rail: Rail) -> list[int]:
    """Those that the rail may have, if it regulates."""
    return [p.voltage for p in rail.chip.places] if rail.chip else [rail.config.external_voltage]


def fits(rail: Rail, measured: int) -> bool:
    return any(doubt.matches(rail, measured, voltage) for voltage in _voltages(rail))


def is_dead(rail: Rail, measured: int) -> bool:
    """No cached reading of a rail that regulates is this low, whatever ramp it has missed."""
    return 2 * measured < min(rail.config.min_voltage, *_voltages(rail))


def _judge_voltage(rail: Rail, gauge: Gauge, measured: int) -> None:
    chip = None if rail.readable else rail.chip
    unwritten = chip and chip.assumed and chip.doubted_since is None and not rail.ramping
    if chip and unwritten and (not rail.ready or (rail.parked and not fits(rail, measured))):
        _locate(rail, chip, measured)
    on_divider = chip is not None and doubt.matches(rail, measured, chip.divider.voltage)
    if on_divider and rail.phase is STARTING and not fits(rail, measured):
        doubt.suspect_restart(rail)
    config = rail.config
    # A sensor may cache, so a reading counts only once the output has been still for a poll.
    still_since = max(rail.since, rail.chip.ready_at if rail.chip else 0.0)
    still = rail.settled and gauge.read_at - still_since >= config.poll_interval
    if fits(rail, measured):
        gauge.strikes = 0
        if gauge.mismatch:
            gauge.mismatch = ""
            rail.event("mismatch", f"measures {volts(measured)}, which is right again")
        return
    if rail.phase is not ON or rail.above.feed is not Feed.UP or gauge.read_at < rail.since:
        return
    if rail.sole_sensor and is_dead(rail, measured):
        gauge.strikes = STRIKES
    elif still and gauge.read_at - gauge.struck_at >= config.poll_interval / 2:
        gauge.strikes, gauge.struck_at = gauge.strikes + 1, gauge.read_at
    if gauge.strikes < STRIKES:
        return
    if on_divider:
        gauge.strikes = 0
        doubt.suspect_restart(rail)
    elif not gauge.mismatch:
        commanded = _voltages(rail)[0]
        gauge.mismatch = f"measures {volts(measured)}, but is set to {volts(commanded)}"
        rail.event("mismatch", gauge.mismatch, Measured=measured, Commanded=commanded)


def _locate(rail: Rail, chip: Chip, measured: int) -> None:
    """A chip that has never been written is wherever its sensor says."""
    if level := doubt.from_measurement(chip, measured):
        if rail.standing.request == chip.level and rail.parked and not chip.guessed:
            rail.want(request=level)
        chip.level, chip.guessed = level, False

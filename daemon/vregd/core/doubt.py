"""Tracks a chip's voltage through power cycles, and through restarts that are only suspected.

A chip that restarts returns to the voltage of its resistor divider. A readable chip then reports
that. A write-only chip may be at that voltage or at its last code, and docs/faults.md lists the
evidence that can tell which.
"""

from math import inf

from vregd.core.known import ON, Chip
from vregd.core.rail import Rail
from vregd.core.ramp import Level
from vregd.errors import IO
from vregd.text import volts


def matches(rail: Rail, measured: int, voltage: int) -> bool:
    return abs(measured - voltage) <= voltage * rail.config.voltage_tolerance


def _has_code(rail: Rail, chip: Chip) -> bool:
    """Whether this is a write-only chip whose output a restart would change."""
    moved = rail.ramping or chip.guessed or any(place != chip.divider for place in chip.places)
    return moved and not rail.readable


def went_off(rail: Rail) -> None:
    """Note that the chip's EN is low or its input is gone, so it may have lost its settings."""
    if not (chip := rail.chip) or not (rail.has_en or rail.unpowered):
        return
    chip.readout = chip.given = None
    _lose_bit(rail, chip)
    if not chip.control.has_divider:  # it may keep its code, and is read when it is back
        chip.epoch = chip.reset_epoch = chip.epoch + 1
        chip.assumed, chip.pending, chip.doubted_since = True, None, None
        return
    is_reset = rail.en_is_low or (rail.unpowered and rail.config.supply_feeds == "all")
    # A write that is on its way may arrive after the chip has started again.
    if not is_reset or (rail.ramping and not rail.readable):
        suspect_restart(rail)
        return
    chip.epoch = chip.reset_epoch = chip.epoch + 1
    chip.level, chip.pending, chip.assumed, chip.guessed = chip.divider, None, False, False
    chip.doubted_since = chip.suspected_at = chip.probe_since = None


def _lose_bit(rail: Rail, chip: Chip) -> None:
    config = rail.config
    if rail.unpowered and (config.supply_feeds == "all" or config.reset_may_enable):
        chip.bit = None if config.reset_may_enable else False


def suspect_restart(rail: Rail, since: float = -inf) -> None:
    """Note that the chip may have restarted at some time after `since`."""
    if not (chip := rail.chip):
        return
    chip.given = None
    if rail.readable and rail.phase is ON:
        chip.epoch, chip.doubted_since = chip.epoch + 1, rail.agenda.now
    if _has_code(rail, chip):
        chip.epoch += 1
        chip.doubted_since = min(since, inf if chip.doubted_since is None else chip.doubted_since)
        chip.suspected_at = rail.agenda.now
        rail.parked = False
        rail.halt(chip if rail.ramping else None)
    rail.touch()


def probe(rail: Rail, since: float) -> None:
    """Ask for a `Probe`. A chip that keeps answering during a fault has not restarted."""
    chip = rail.chip
    if chip and _has_code(rail, chip) and chip.probe_since is None and since > -inf:
        chip.probe_since = since


def kept_answering(chip: Chip, since: float) -> None:
    """Drop the suspicion of a restart if a successful probe covers the whole time in doubt."""
    if chip.suspected_at is not None and (chip.doubted_since or -inf) >= since:
        chip.doubted_since = chip.suspected_at = None


def expect_silence(rail: Rail) -> None:
    """Stop counting the chip as lost, because a chip that is not regulating may ignore the bus."""
    if (chip := rail.chip) and chip.lost and isinstance(chip.error, IO):
        chip.lost = False
        rail.touch()


def choose_place(rail: Rail, chip: Chip, measured: int | None) -> None:
    """Choose the voltage to assume for a chip that may have restarted.

    Use the candidate that the sensor confirms, or else the highest, so as not to undervolt.
    """
    places, last = chip.places, chip.level
    nearest = min(places, key=lambda level: abs(level.voltage - (measured or 0)))
    if measured is not None and matches(rail, measured, nearest.voltage):
        chip.level, chip.guessed = nearest, False
        if nearest == chip.divider:
            rail.event("restart", f"the chip has restarted, and measures {volts(measured)}")
    else:
        chip.level, chip.guessed = max(places), True
        what = "has probably" if rail.config.supply_feeds == "all" else "may have"
        rail.event(
            "restart",
            f"the chip {what} restarted, so it is at {volts(chip.divider.voltage)} or at "
            f"{volts(last.voltage)}; writing the higher first, so as not to undervolt",
        )
    chip.assumed, chip.pending, chip.suspected_at = True, None, None
    rail.touch()


def from_measurement(chip: Chip, measured: int) -> Level | None:
    """Return the level that a measurement indicates, or None if the chip has no such level."""
    grid = chip.control.grid
    if abs(grid.nearest(measured) - measured) > grid.step:
        return None
    if abs(measured - chip.divider.voltage) <= grid.step // 2:
        return chip.divider
    return Level(grid.nearest(measured))

"""Keeping track of a chip through power cycles, and through restarts that only may have happened.

A chip that restarts is back on its divider. A readable chip then says so. A write-only chip is
either there or at its last code, and docs/faults.md lists the evidence that can tell which.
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
    """Whether a restart would go unseen, and would move the output."""
    moved = rail.ramping or chip.guessed or any(place != chip.divider for place in chip.places)
    return moved and not rail.readable


def went_off(rail: Rail) -> None:
    """A chip whose EN is low, or that has no input, will start on its divider if it has one."""
    if not (chip := rail.chip) or not (rail.has_en or rail.unpowered):
        return
    chip.readout = chip.given = None
    expect_silence(rail)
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
    """The chip may have restarted at some time after `since`."""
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
    """Have the chip addressed again and again, in case that proves that it has not restarted."""
    chip = rail.chip
    if chip and _has_code(rail, chip) and chip.probe_since is None and since > -inf:
        chip.probe_since = since


def kept_answering(chip: Chip, since: float) -> None:
    if chip.suspected_at is not None and (chip.doubted_since or -inf) >= since:
        chip.doubted_since = chip.suspected_at = None


def expect_silence(rail: Rail) -> None:
    """A chip that is not regulating may ignore the bus, so its silence says nothing of the bus."""
    if (chip := rail.chip) and chip.lost and isinstance(chip.error, IO):
        chip.lost = False
        rail.touch()


def choose_place(rail: Rail, chip: Chip, measured: int | None) -> None:
    """Settle where a suspect chip is taken to be: where its sensor says, or else the highest."""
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
    """The level that a measurement points to, if the chip could be there at all."""
    grid = chip.control.grid
    if abs(grid.nearest(measured) - measured) > grid.step:
        return None
    if abs(measured - chip.divider.voltage) <= grid.step // 2:
        return chip.divider
    return Level(grid.nearest(measured))

"""Turns a readable chip's readout into what is known of its rail."""

from vregd.chips.part import HICCUP, UNDER_VOLTAGE, Readout
from vregd.core import doubt
from vregd.core.known import FAULT, OFF, ON, Chip
from vregd.core.rail import Rail
from vregd.core.ramp import Level, Pace
from vregd.core.wanted import Requests
from vregd.text import volts


def report_flags(rail: Rail, chip: Chip, readout: Readout) -> None:
    """Report a readout's flags.

    This is done for stale readouts too, as reading clears the flags.
    """
    lasting = chip.readout.flags if chip.readout and rail.phase is FAULT else ()
    for flag in readout.flags:
        if flag not in lasting and (flag != UNDER_VOLTAGE or rail.phase in (ON, FAULT)):
            rail.event("flag", f"the chip reports {flag}", Flag=flag)


def take_readout(rail: Rail, chip: Chip, readout: Readout) -> None:
    if readout.assumed and _is_as_written(rail, chip, readout):
        readout = readout._replace(assumed=False)
    before, level = chip.readout, _level(rail, chip, readout)
    readout = _track_hiccup(rail, chip, readout)
    if rail.phase is ON and rail.ready and readout.power_good and not chip.assumed:
        _report_unexpected(rail, chip, level, before, readout)
    if rail.phase is OFF and readout.enable_bit and chip.bit is False:
        if rail.config.reset_may_enable:
            rail.event("restart", "the chip has restarted, which set its enable bit; clearing it")
        elif rail.config.software_enable:
            rail.look_again()
    chip.readout, chip.bit = readout, readout.enable_bit and rail.config.uses_enable_bit
    chip.level, chip.assumed, chip.pending = level, readout.assumed, None
    if not chip.found_at and not chip.assumed:  # it may be switched off, and reset, before it is on
        chip.found_at = chip.on_grid.voltage
    is_down = not readout.power_good or rail.phase is FAULT or rail.suspect
    chip.may_latch = readout.latches or (chip.may_latch and is_down)  # a new setting ends no latch
    if readout.asleep not in (None, chip.control.asleep):
        chip.control = chip.control._replace(asleep=readout.asleep)
        for each in (rail, *rail.dependants):  # their clock ceilings in suspend depend on it
            each.touch()
    if readout.slew_rate != chip.slew_rate:
        _take_slew_rate(rail, chip, readout.slew_rate)
    if rail.found_options is None:
        rail.found_options = dict(readout.options)
        rail.update_options()
        rail.note_found(Requests(eco_mode=bool(readout.options.get("eco_mode"))))


def _is_as_written(rail: Rail, chip: Chip, readout: Readout) -> bool:
    """Whether to trust a code that the chip also shows after a reset, at another voltage.

    The code is trusted if the daemon wrote it, and has seen no sign of a reset since.
    """
    written = not chip.assumed and chip.level.voltage == readout.setpoint
    ran_on = rail.phase is ON and chip.doubted_since is None and UNDER_VOLTAGE not in readout.flags
    return bool(rail.config.bus) and written and ran_on and readout.power_good


def _level(rail: Rail, chip: Chip, readout: Readout) -> Level:
    if readout.setpoint is None:
        return chip.divider
    gauge = rail.gauges.get("voltage_sensor")
    if readout.assumed and gauge and gauge.value is not None:
        if chip.assumed and chip.readout and chip.readout.assumed:
            return chip.level  # `sensors` keeps it up to date
        return doubt.from_measurement(chip, gauge.value) or Level(readout.setpoint)
    return Level(readout.setpoint)


def _track_hiccup(rail: Rail, chip: Chip, readout: Readout) -> Readout:
    """On a rail with no witness, treat a chip that flagged a hiccup as down while it may be.

    A chip that latches flags the hiccup only once. A flag that stays set may mean a lasting short
    or an old one.
    """
    if rail.has_witness:
        return readout
    # At a daemon's start, a flag that never clears may be from a fault that was cleared long ago.
    if HICCUP in readout.flags and rail.adopted and rail.phase is not OFF:
        chip.stopped_by = readout.cause
    elif HICCUP not in readout.standing and not chip.may_latch and not readout.latches:
        chip.stopped_by = ""
    return readout._replace(power_good=False, cause=chip.stopped_by) if chip.stopped_by else readout


def _take_slew_rate(rail: Rail, chip: Chip, slew_rate: int | None) -> None:
    before, chip.slew_rate, rail.pace = rail.pace, slew_rate, Pace.of(rail.config, slew_rate)
    if rail.pace != before:  # the wait after the last write was worked out for another rate
        chip.ready_at = max(chip.ready_at, rail.agenda.now + rail.pace.longest_step_us() / 1e6)


def _report_unexpected(
    rail: Rail, chip: Chip, level: Level, before: Readout | None, readout: Readout
) -> None:
    unexpected = [
        key
        for key, value in rail.chip_options.items()
        if before and before.options.get(key) == value != readout.options.get(key)
    ]
    if level not in chip.places:
        unexpected.insert(0, f"{volts(level.voltage)} in place of {volts(chip.level.voltage)}")
        rail.parked = False
    if unexpected:
        rail.event(
            "restart",
            f"the chip has restarted or was written by someone else ({', '.join(unexpected)}); "
            "setting it up again",
        )

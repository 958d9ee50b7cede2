"""The records that a daemon leaves for the next one, and how the next one restores them.

The core writes each rail's record and the board's. A write-only chip also has a step record, which
its bus's worker writes before each step. Epochs tell whether the rail's record or the step record
is newer.
"""

import zlib
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from vregd.chips.part import Grid
from vregd.config.model import RailConfig
from vregd.core import arbiter, voltage
from vregd.core.known import FAULT, Chip
from vregd.core.rail import Rail
from vregd.core.ramp import Level, Step
from vregd.core.wanted import Hold, Wanted
from vregd.text import quoted, volts

SLOWEST_SLEW = 1000  # µV/s; a recorded wait that is longer than this allows makes no sense


class RailRecord(NamedTuple):
    wanted: Wanted
    switched: bool | None
    switched_at: float
    parked: bool
    terms: str  # the limits and couplings under which it was written
    found_options: dict[str, str | int | bool] | None
    fault_count: int
    epoch: int = 1
    reset_epoch: int = 0  # a step from before this epoch has been wiped by a power cycle
    doubted: bool = False  # a step from before `epoch` may have been wiped by a restart
    may_latch: bool = False
    initial_due: bool = False
    needed_by: str = ""  # its dependants when it was written
    bit_uncleared: bool = False  # its EN is low, and its enable bit may keep it on
    off_at: float = 0.0
    tied_fault: str = ""
    found_at: int = 0
    stopped_by: str = ""
    long_wait: float = 0.0
    line_stays_off: bool = False  # it is in fault, and its enable line reads off although driven on


class StepRecord(NamedTuple):
    step: Step
    done: bool
    guessed: bool  # the chip may be on its divider instead
    before: Level | None = None  # where it is if a step that is not done never reached it
    epoch: int = 1


#: For a chip that has not been written since the boot.
UNWRITTEN = StepRecord(Step(Level(0, internal=False), 0), True, False, None, 0)


class BoardRecord(NamedTuple):
    profile: str = ""
    profile_before_sleep: str | None = None  # None while awake
    shutting_down: bool = False


class Found(NamedTuple):
    """A rail's records."""

    rail: RailRecord | None
    step: StepRecord | None
    spoilt: bool  # a record of this boot was there, and could not be used


def terms(rail: Rail) -> str:
    """Return the rail's limits and couplings as text, to detect a change of configuration."""
    links = sorted((k.other, k.spread) for k in rail.links if k.rail == rail.name)
    return repr((rail.config.min_voltage, rail.config.max_voltage, links))


def needed_by(rail: Rail) -> str:
    """Return a checksum of the rail's dependants, to detect a change of configuration."""
    names = sorted(lower.name for lower in rail.dependants)
    return f"{zlib.crc32(repr(names).encode()):08x}"


def was_starting(found: Found) -> bool:
    """Whether a call was turning the rail on when the last daemon ended."""
    return bool(found.rail and found.rail.wanted.starting and not found.rail.initial_due)


def record(rail: Rail) -> RailRecord:
    chip, pin = rail.chip, rail.pin
    of_chip: tuple[int, int, bool, bool] = (1, 0, False, False)
    if chip and rail.readable:
        of_chip = (1, 0, False, chip.may_latch)
    elif chip:
        doubted = chip.doubted_since is not None or bool(pin and pin.good is False)
        of_chip = (chip.epoch, chip.reset_epoch, doubted, False)
    wanted, line = rail.wanted, rail.switcher.wanted
    if wanted is not line:  # in case the next daemon's rail has the line to itself
        wanted = wanted._replace(enabled=line.enabled, latch=line.latch)
    return RailRecord(
        wanted,
        rail.switched,
        rail.switched_at,
        rail.parked,
        rail.terms,
        rail.found_options,
        rail.fault_count,
        *of_chip,
        rail.standing.starting,
        rail.needed_by,
        bool(chip and rail.has_en and chip.bit is not False and rail.switched is not True),
        rail.off_at,
        rail.tied_fault,
        rail.output.found_at,
        rail.output.stopped_by,
        rail.output.long_wait,
        bool(
            rail.phase is FAULT and rail.switch and rail.switch.on and rail.switch.readback_differs
        ),
    )


def is_possible(config: RailConfig, found: RailRecord) -> bool:
    wanted, control = found.wanted, config.part.control
    offered = dict(config.part.options)
    offered["fault_response"] = "hiccup", "latchoff", *offered.get("fault_response", ())
    options = {**(found.found_options or {}), **(wanted.options or {})}
    levels = [wanted.request, wanted.before_sleep and wanted.before_sleep.request]
    codes = [level.voltage for level in levels if level and level.internal]
    # A grid that comes from the configuration may have changed, and a PWM may be found off it.
    return (
        all(value in offered.get(key, ()) for key, value in options.items())
        and all(control and (control.grid.nearest(c) == c or not config.bus) for c in codes)
        and all(max(h.floor, h.ceiling, h.uid, h.pid) < 2**32 for h in wanted.holds)
        and found.reset_epoch <= found.epoch
    )


def is_possible_step(config: RailConfig, found: StepRecord) -> bool:
    assert config.part.control
    grid, levels = config.part.control.grid, filter(None, (found.step.level, found.before))
    on_grid = all(grid.nearest(voltage) == voltage for voltage, internal in levels if internal)
    return on_grid and found.step.wait_us <= _longest_wait(config, grid) * 1e6


def _longest_wait(config: RailConfig, grid: Grid) -> float:
    return (grid.highest - grid.lowest) / SLOWEST_SLEW + max(config.settling_time)


def restore(rail: Rail, found: Found, of_members: Sequence[Found]) -> None:
    """Restore the rail from its records, or set it up for a new boot. It must be linked already."""
    config, chip, saved = rail.config, rail.chip, found.rail
    # A line that has only just become shared has no record, so use its members' records.
    members = [each.rail for each in of_members if each.rail]
    found = found._replace(spoilt=found.spoilt or bool(members))
    rail.terms, rail.needed_by = terms(rail), saved.needed_by if saved else ""
    now, discharge_time = rail.agenda.now, config.discharge_time
    rail.off_at = (now if found.spoilt else rail.agenda.boot_time) + discharge_time
    if saved:
        lingering = max([now, *(feeder.off_at for feeder in rail.feeders)]) + discharge_time
        rail.off_at = min(saved.off_at or saved.switched_at + discharge_time, lingering)
        rail.standing = _fitted(rail, saved.wanted)
        rail.switched, rail.switched_at = saved.switched, min(saved.switched_at, rail.agenda.now)
        rail.found_options, rail.fault_count = saved.found_options, saved.fault_count
        rail.tied_fault = saved.tied_fault
        # Its "off" does not mean that someone turned it off.
        if rail.switch and saved.line_stays_off:
            rail.switch.on, rail.switch.reads_on = True, False
        rail.parked, rail.terms_changed = saved.parked, saved.terms != rail.terms
        if rail.terms_changed and chip:
            rail.terms = saved.terms  # until it is known whether the rail stays as it is
    elif not found.spoilt:  # a spoilt record shows that the defaults were applied this boot
        default = config.default_voltage
        rail.parked = default is None
        rail.standing = (
            Wanted(Level(default), requested_by="default_voltage") if default else Wanted()
        )
    if config.initial != "keep" and (saved.initial_due if saved else not found.spoilt):
        on = config.initial == "on"
        rail.standing = rail.standing._replace(enabled=None if on else False, starting=on)
        rail.switched, rail.actor = None, f'initial = "{config.initial}"'
    if members and rail.can_switch_off:
        rail.standing = rail.standing._replace(latch=max(each.wanted.latch for each in members))
    rail.wanted = rail.standing
    rail.update_options()
    if chip:
        # An earlier daemon may have made its last write a moment ago.
        chip.ready_at = rail.agenda.now + rail.pace.longest_step_us() / 1e6
        if saved:
            chip.may_latch, chip.stopped_by = saved.may_latch, saved.stopped_by
            chip.found_at = saved.found_at and chip.reachable(Level(saved.found_at)).voltage
            chip.long_wait = min(saved.long_wait, _longest_wait(config, chip.control.grid))
            chip.ready_at = max(chip.ready_at, rail.agenda.now + chip.long_wait)
        if saved and saved.bit_uncleared:
            chip.bit = rail.switched = None
        if not rail.readable:
            _restore_chip(rail, chip, saved, found.step)


def _fitted(rail: Rail, wanted: Wanted) -> Wanted:
    """Adapt recorded requests and holds to the configuration, which may have changed since."""

    def fitted(level: Level | None) -> Level | None:
        if level is None or level.internal or not (chip := rail.chip):
            return level
        return chip.divider if chip.control.has_divider else Level(level.voltage)

    saved = wanted.before_sleep
    return wanted._replace(
        request=fitted(wanted.request),
        holds=tuple(_fitted_hold(rail, hold) for hold in wanted.holds if hold.granted),
        before_sleep=saved and saved._replace(request=fitted(saved.request)),
        latch=wanted.latch if rail.can_switch_off else "",
    )


def _fitted_hold(rail: Rail, hold: Hold) -> Hold:
    low, high, grid = rail.config.min_voltage, rail.config.max_voltage, rail.output.control.grid
    floor = grid.up(hold.floor)
    hold = hold._replace(floor=floor, ceiling=hold.ceiling and max(grid.down(hold.ceiling), floor))
    if not arbiter.obstacle([hold], low, high):
        return hold
    limit = high if hold.floor > high else low
    rail.event(
        "adopted",
        f"the hold {arbiter.bounds(hold.floor, hold.ceiling)} for {quoted(hold.reason)} no longer "
        f"fits the limits, and is kept at {volts(limit)}",
        Uid=hold.uid,
        Pid=hold.pid,
    )
    return hold._replace(
        floor=min(hold.floor, high), ceiling=hold.ceiling and max(hold.ceiling, low)
    )


def _restore_chip(
    rail: Rail, chip: Chip, saved: RailRecord | None, step: StepRecord | None
) -> None:
    def fitted(level: Level) -> Level:
        return level if level.internal else chip.divider

    now = rail.agenda.now
    if saved:
        chip.epoch, chip.reset_epoch = saved.epoch, saved.reset_epoch
    if step is None or step.epoch:
        chip.written_by = now
    if step is None:
        _lose_track(rail, chip)
        return
    chip.ready_at = max(chip.ready_at, now + step.step.wait_us / 1e6 + max(rail.pace.settling_time))
    doubted = saved is not None and saved.doubted and step.epoch < chip.epoch
    chip.epoch = max(chip.epoch, step.epoch)
    if step.epoch < chip.reset_epoch:
        chip.level, chip.assumed = chip.divider, False
    elif step.epoch:
        chip.level = fitted(step.before or step.step.level)
        # Without the rail's record, nothing says whether a power cycle has come after the step.
        chip.assumed = not saved or not (step.done or step.before)
        if not step.done and step.before:
            chip.pending = step.step._replace(level=fitted(step.step.level))
        if chip.assumed and chip.pending:
            chip.level, chip.pending = max(chip.places), None
        doubted = doubted or step.guessed
    if doubted and any(place != chip.divider for place in chip.places):
        chip.epoch += 1
        chip.doubted_since, chip.suspected_at, rail.parked = -inf, now, False


def _lose_track(rail: Rail, chip: Chip) -> None:
    """With no step record, assume the higher of the chip's boot voltage and its target."""
    wanted = voltage.demand(rail, chip, rail.wanted).target()
    if rail.wanted.request in (None, chip.level) and not rail.wanted.holds:
        return
    chip.level, chip.guessed, rail.parked = max(chip.level, wanted), True, True
    rail.event(
        "adopted", f"its voltage was not recorded, and is assumed {volts(chip.level.voltage)}"
    )

"""A final safety check of each order before it goes to the runtime.

It checks the promises of range, step, order and clock in their simplest form, independently of
`decide`. No order should ever be stopped here, so a refusal is reported as a bug.
"""

from vregd.chips import ways
from vregd.core import ramp, voltage
from vregd.core.known import OFF, ON, Chip
from vregd.core.orders import Cap, Drive, Order, Ramp, SetBit
from vregd.core.rail import Rail


def objection(rail: Rail, order: Order) -> str:
    """Return the promise that the order would break, or "" if it breaks none."""
    task = order.task
    if isinstance(task, Ramp):
        if not rail.chip:
            return "it has no chip"
        return _check_ramp(rail, rail.chip, task) or _check_lowering(rail, rail.chip, task)
    if isinstance(task, Cap):
        return _check_ceiling(rail, order.part, task.hertz)
    if isinstance(task, Drive) or (isinstance(task, SetBit) and rail.config.software_enable):
        return _check_start(rail) if task.on else _check_stop(rail)
    return ""


def _check_start(rail: Rail) -> str:
    for need in rail.needs:
        if need.phase is not ON:
            return f"in order: {need.name} is not on"
    return ""


def _check_stop(rail: Rail) -> str:
    if rail.config.always_on:
        return "in order: it is always_on"
    for lower in () if rail.phase is OFF else rail.dependants:
        if lower.phase is ON and lower.switch_works:
            return f"in order: {lower.name} is still on"
    return ""


def _check_lowering(rail: Rail, chip: Chip, task: Ramp) -> str:
    old = max(chip.places)
    for new, _ in task.steps if rail.clocks else ():
        for clock in rail.clocks if new.voltage < old.voltage else ():
            if clock.at_most > clock.config.ceiling(new.voltage):
                return f"the clock's promise: {new.voltage} may not carry {clock.key}"
        old = new
    return ""


def _check_ceiling(rail: Rail, key: str, hertz: int) -> str:
    chip, clock = rail.output, next(clock for clock in rail.clocks if clock.key == key)
    voltage = min(chip.places).voltage if rail.phase is ON else 0
    if hertz > clock.config.ceiling(voltage):
        return f"the clock's promise: {voltage} does not carry {hertz} Hz"
    is_moving = rail.ramping or rail.agenda.now < chip.ready_at
    if is_moving and hertz > max(clock.seen, clock.config.ceiling(0)):
        return f"the clock's promise: {key} would rise before the voltage has"
    return ""


def _check_ramp(rail: Rail, chip: Chip, task: Ramp) -> str:
    config, grid = rail.config, chip.control.grid
    if rail.phase is not ON:
        return "in order: it is not on"
    if task.not_before < chip.ready_at:
        return "in steps: the last wait would be cut short"
    low, high = voltage.demand(rail, chip, rail.wanted).window()

    if chip.control.moves:  # its path may cross a hold that is not granted yet
        low, high = voltage.demand(rail, chip, rail.standing).window()
        low, high = min(low, task.steps[-1].level.voltage), max(high, task.steps[-1].level.voltage)

    def strays(old: int, new: int) -> bool:
        # A change of mode passes through the code that is closest to the divider's voltage.
        is_closest = chip.control.has_divider and new == grid.nearest(chip.divider.voltage)
        rounding = grid.step // 2 * is_closest
        return ways.outside(new, (low, high)) > ways.outside(old, (low, high)) + rounding

    old, places = task.start, chip.places
    for new, wait_us in task.steps:
        if old is None:
            if not wait_us and low != high:
                return "in steps: a write to a chip that may be anywhere has no wait"
            if task.guessed and new.voltage > high:
                return f"in range: the guess {new.voltage} is above {high}"
        else:
            repeats = new in places
            if not repeats and not low <= new.voltage <= high and strays(old.voltage, new.voltage):
                return f"in range: {new.voltage} leaves {low} to {high}"
            if not repeats and not ramp.is_one_step(
                old.voltage, new.voltage, chip.control, config.max_step
            ):
                return f"in steps: {old.voltage} to {new.voltage} is too far"
            change = new.voltage - old.voltage
            if not repeats and wait_us * config.slew_rate.of(change) < abs(change) * 10**6:
                return f"in steps: the wait after {new.voltage} is too short"
        old = new
    return ""

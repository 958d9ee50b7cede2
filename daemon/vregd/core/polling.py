"""Decides when to read a rail's parts: on request, at each poll, and often in a start or stop."""

from math import inf

from vregd.core import witnesses
from vregd.core.known import (
    FAULT,
    OFF,
    ON,
    STARTING,
    STARVED,
    STOPPING,
    UNKNOWN,
    Chip,
    Gauge,
    Part,
    Pin,
)
from vregd.core.orders import Inspect, Probe, ReadLine, ReadRegulator, ReadSensor
from vregd.core.rail import Rail, every

SHORTEST_POLL = 1e-3  # seconds between looks at a start or stop that raises no interrupt


def read_what_is_due(rail: Rail) -> None:
    if (chip := rail.chip) and _is_free(chip):
        _read_chip(rail, chip)
    if (switch := rail.switch) and _is_free(switch):
        awaited = switch.readback_differs and rail.phase is not ON
        if _is_due(rail, switch, switch.lost or awaited):
            rail.give(switch, ReadLine(keep_on=_must_drive(rail)))
    if (watch := rail.watch) and _is_free(watch) and _is_due(rail, watch, True):
        rail.give(watch, ReadRegulator())
    for line in rail.lines:
        if _is_free(line):
            _read_pin(rail, line)
    for gauge in rail.gauges.values():
        if _is_free(gauge) and (_is_due(rail, gauge, True) or _is_awaited(rail, gauge)):
            rail.give(gauge, ReadSensor())


def look(rail: Rail, since: float) -> bool:
    """Whether every part of the rail has been read since `since`. If not, ask for the readings."""
    for line in rail.lines:
        if line.asked_at < since:
            line.check_line = True
    switcher = rail.switcher
    rail.wait_for(switcher)
    shared = switcher is rail or look(switcher, since)
    parts = (*rail.parts, *(clock for clock in rail.clocks if clock.error))
    return every(rail.has_read(part, since) for part in parts) and shared


def _is_free(part: Part) -> bool:
    return part.order is None and not part.stuck


def _is_due(rail: Rail, part: Part, polled: bool) -> bool:
    if part.asked_at > part.read_at:
        return True
    if not polled:
        return False
    interval = rail.config.poll_interval
    if rail.phase in (STARTING, STOPPING) and not part.lost:
        confirms = part is rail.chip and rail.pin and rail.pin.good
        if confirms or part is rail.switch or part in witnesses.polled(rail):
            interval = min(interval, _fast_interval(rail, rail.since))
    return not rail.wait_until(part.polled_at + interval)


def _fast_interval(rail: Rail, since: float) -> float:
    """Return the poll interval for something awaited since `since`. It grows with the wait."""
    return max(SHORTEST_POLL, (rail.agenda.now - since) / 8)


def _is_awaited(rail: Rail, gauge: Gauge) -> bool:
    """Whether it is time to read a sensor from which a fresh sample is awaited.

    The value may change at any moment, and is certain to be fresh once the sensor's age has passed.
    """
    if gauge.awaited <= gauge.taken_after or gauge.lost:
        return False
    next_look = gauge.polled_at + _fast_interval(rail, gauge.awaited)
    return not rail.wait_until(min(next_look, gauge.awaited + gauge.age))


def _must_drive(rail: Rail) -> bool:
    """Whether to drive an enable line that `initial` wants on, even if it already reads on.

    The line may be an input that only a weak pull holds at that level.
    """
    spec = rail.config.enable_gpio
    is_due = rail.phase is UNKNOWN and rail.standing.starting
    return bool(is_due and spec and spec.drive == "push-pull")


def _read_pin(rail: Rail, pin: Pin) -> None:
    counts = pin is rail.pin or pin is rail.flag
    undecided = counts and pin.good is False and not pin.dropped and rail.phase is ON
    if undecided and not rail.wait_until(pin.decided_at):
        pin.asked_at = max(pin.asked_at, pin.decided_at)
    if _is_due(rail, pin, pin.polled):
        rail.give(pin, ReadLine(edges_suffice=not pin.check_line and pin.good is not None))
        pin.check_line = False


def _read_chip(rail: Rail, chip: Chip) -> None:
    if chip.probe_since is not None and rail.phase in (FAULT, STARVED, STARTING):
        give_probe(rail, chip)
        return
    awake = rail.phase is not OFF or chip.readout or rail.config.software_enable
    polled = chip.lost or (rail.readable and bool(awake) and not rail.unpowered)
    if _is_due(rail, chip, polled):
        # Writing its options again is the only way to learn whether a write-only chip is there.
        rewrites = not rail.readable and rail.phase is ON and not rail.suspect
        rail.give(
            chip, Inspect(rail.chip_options, chip.ready_at) if rewrites else Inspect(None, -inf)
        )


def give_probe(rail: Rail, chip: Chip) -> None:
    since, chip.probe_since = chip.probe_since, None
    assert since is not None
    rail.give(chip, Probe(since, rail.config.timing.shortest_start, rail.chip_options))


def is_configured(rail: Rail, chip: Chip) -> bool:
    """Whether the chip has its options. If not, write them as soon as the chip is free."""
    if chip.readout:
        if rail.chip_options.items() <= chip.readout.options.items():
            return True
    elif chip.given == rail.chip_options:
        return True
    if chip.order is None and not chip.stuck:
        rail.give(chip, Inspect(rail.chip_options, chip.ready_at))
    elif rail.ramping:
        rail.halt(chip)
    return False

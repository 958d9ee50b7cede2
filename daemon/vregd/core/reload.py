"""Checks that a new configuration can be applied without moving a rail, and applies it."""

from collections.abc import Iterator, Mapping

from vregd.config.model import BoardConfig, RailConfig
from vregd.core import arbiter, faults, memory, report, sensors, voltage
from vregd.core.arbiter import Demand
from vregd.core.known import OFF, ON, Chip, Clock, Gauge
from vregd.core.orders import Ramp
from vregd.core.rail import SENSOR_KEYS, Rail
from vregd.core.ramp import Level, Pace
from vregd.errors import Conflict
from vregd.text import volts


def _wiring(config: RailConfig) -> dict[str, object]:
    """Return the settings that identify a rail's hardware. A reload cannot change them."""
    return {
        "chip": config.part.name,
        "bus": config.bus and config.bus.identity,
        "address": config.address,
        "variant": config.variant,
        "bank": config.bank,
        "pwm": config.pwm,
        "duty": config.duty,
        "voltage_step": config.pwm and config.part.control and config.part.control.grid.step,
        "select_gpios": config.select_gpios,
        "states": config.states,
        "regulator": config.regulator,
        "external_voltage": config.external_voltage,
        "enable_gpio": config.enable_gpio,
        "power_good_gpio": config.power_good_gpio,
        "fault_gpio": config.fault_gpio,
        "enabled_by": config.enabled_by,
        "the sharing of enable_gpio": config.shared_line,
        "software_enable": config.software_enable,
    }


def obstacles(rails: Mapping[str, Rail], new: BoardConfig) -> Iterator[str]:
    for name, rail in rails.items():
        config = new.nodes.get(name)
        if config is None:
            for hold in rail.wanted.holds[:1]:
                yield f"{name}: cannot be removed while it is {arbiter.describe(hold)}"
            continue
        before, after = _wiring(rail.config), _wiring(config)
        for key in before:
            if before[key] != after[key]:
                yield f"{name}: {key}: cannot change while the daemon runs; restart it"
        if before == after:
            yield from _limit_obstacles(rail, config)
            yield from _neighbour_obstacles(rail, config, rails)
        if config.always_on and not rail.config.always_on:
            if rail.wanted.latch or rail.standing.latch:
                yield f"{name}: always_on: the rail is latched off; clear the fault first"
            elif rail.should_stop and rail.phase is not OFF:
                yield f"{name}: always_on: the rail is being turned off; try again"
    yield from _coupling_obstacles(rails, new)


def _coupling_obstacles(rails: Mapping[str, Rail], new: BoardConfig) -> Iterator[str]:
    """Yield the conflicts of the new couplings and dropouts with the holds and present voltages."""

    def conflict(configs: Mapping[str, RailConfig]) -> Conflict | None:
        demands = {}
        for name, config in configs.items():
            rail, low = rails.get(name), config.min_voltage
            control = config.part.control
            if config.dropout and not control and not (rail and rail.phase is OFF):
                control = Chip.fixed(low).control
            if control:
                holds = (*rail.wanted.holds, *rail.standing.holds) if rail else ()
                demands[name] = Demand(control.grid, low, config.max_voltage, Level(low), holds)
        return arbiter.targets(demands, arbiter.links(configs))[1]

    if (found := conflict(new.nodes)) and not conflict({n: r.config for n, r in rails.items()}):
        yield f"coupled: {found}"

    old = arbiter.links({name: rail.config for name, rail in rails.items()})
    for link in arbiter.links(new.nodes):
        high, low = rails.get(link.rail), rails.get(link.other)
        if link in old or not (high and low and high.phase is low.phase is ON):
            continue
        is_dropout = new.nodes[low.name].supply == high.name
        key, needed = "dropout" if is_dropout else "coupled", low.output.level.voltage - link.spread
        if high.ramping or low.ramping:
            yield f"{low.name}: {key}: it or {high.name} is being ramped; try again"
        elif high.output.level.voltage < needed:
            yield (
                f"{low.name}: {key}: it would need {high.name} at {volts(needed)} or more, and "
                f"that is at {volts(high.output.level.voltage)}; raise it first"
            )


def _limit_obstacles(rail: Rail, config: RailConfig) -> Iterator[str]:
    low, high = config.min_voltage, config.max_voltage
    if (low, high) == (rail.config.min_voltage, rail.config.max_voltage) or rail.watch:
        return
    levels = [rail.wanted.request, rail.standing.request]
    if rail.chip and rail.chip.order and isinstance(task := rail.chip.order.task, Ramp):
        levels.append(task.steps[-1].level)
    voltages = {report.voltage(rail), *(level.voltage for level in levels if level)} - {0}
    for set_to in sorted(voltages):
        if not low <= set_to <= high:
            yield (
                f"{rail.name}: {'min_voltage' if set_to < low else 'max_voltage'}: the rail "
                f"is set to {volts(set_to)}; bring it inside the new limits first"
            )
    for hold in dict.fromkeys((*rail.wanted.holds, *rail.standing.holds)):
        if arbiter.obstacle([hold], low, high):
            yield f"{rail.name}: the limits leave no room, for it is {arbiter.describe(hold)}"


def _neighbour_obstacles(
    rail: Rail, config: RailConfig, rails: Mapping[str, Rail]
) -> Iterator[str]:
    for need in (rails[n] for n in config.needs if n in rails and n not in rail.config.needs):
        down = need.phase is not ON or faults.trouble(need) or need.above.culprit
        if rail.phase is not OFF and (down or need.should_stop):
            state = report.state(need)
            yield f"{rail.name}: it would need {need.name}, which is {state}; turn that on first"


def reconfigure(rail: Rail, config: RailConfig) -> None:
    before, rail.config, rail.pace = rail.config, config, Pace.of(config, rail.output.slew_rate)
    # Where the file has just changed an option, it is newer than what a client asked for.
    asked = (rail.standing.options or {}).items()
    kept = {k: v for k, v in asked if before.options.get(k) == config.options.get(k)}
    rail.want(options=kept)
    rail.update_options()
    rail.gauges = {
        key: rail.gauges[key] if spec == getattr(before, key) else Gauge(key)
        for key in SENSOR_KEYS
        if (spec := getattr(config, key))
    }
    for key, stress in sensors.STRESSES.items():
        if (gauge := rail.gauges.get(key)) and stress.limits(rail)[1] is None:
            gauge.alarm = "ok" if gauge.alarm == "shutdown" else gauge.alarm
    _reconfigure_clocks(rail)
    if rail.ramping:  # the ramp is planned again with the new settings
        rail.halt(rail.chip)


def _reconfigure_clocks(rail: Rail) -> None:
    """Make the rail's clocks match its configuration. A removed clock keeps its last ceiling."""
    old, rail.clocks = {(clock.key, clock.config.spec): clock for clock in rail.clocks}, []
    for config in rail.config.clocks:
        rail.clocks.append(old.pop((config.key, config.spec), Clock(config)))
        rail.clocks[-1].config = config
    for clock in old.values():
        rail.halt(clock)


def stay_put(rail: Rail, was_leaving: bool) -> None:
    """Keep a rail on and at its voltage when a reload removes the dependant or link for it."""
    if rail.should_stop and not was_leaving and not rail.victim_of and rail.phase is not OFF:
        rail.want(enabled=True)
    if rail.adopted:
        rail.needed_by = memory.needed_by(rail)
        if rail.terms != (terms := memory.terms(rail)):
            rail.terms = terms
            if (chip := rail.chip) and rail.settled and voltage.target(rail, chip) != chip.level:
                rail.parked = True

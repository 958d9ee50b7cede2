"""Whether a new configuration can replace the running one without moving a rail, and doing so."""

from collections.abc import Iterator, Mapping

from vregd.config.model import BoardConfig, RailConfig
from vregd.core import arbiter, faults, memory, report, voltage
from vregd.core.arbiter import Demand
from vregd.core.known import OFF, ON, Gauge
from vregd.core.orders import Ramp
from vregd.core.rail import SENSOR_KEYS, Rail
from vregd.core.ramp import Level, Pace
from vregd.errors import Conflict
from vregd.text import volts


def _wiring(config: RailConfig) -> dict[str, object]:
    """What says which hardware a rail is."""
    return {
        "chip": config.part.name,
        "bus": config.bus and config.bus.identity,
        "address": config.address,
        "external_voltage": config.external_voltage,
        "enable_gpio": config.enable_gpio,
        "power_good_gpio": config.power_good_gpio,
        "software_enable": config.software_enable,
    }


def obstacles(rails: Mapping[str, Rail], new: BoardConfig) -> Iterator[str]:
    for name, rail in rails.items():
        config = new.rails.get(name)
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
    """The floors of coupled rails must leave their partners room under the new terms too."""

    def conflict(configs: Mapping[str, RailConfig]) -> Conflict | None:
        demands, links = {}, []
        for name, config in configs.items():
            if control := config.part.control:
                rail, low = rails.get(name), config.min_voltage
                holds = (*rail.wanted.holds, *rail.standing.holds) if rail else ()
                demands[name] = Demand(control.grid, low, config.max_voltage, Level(low), holds)
            links += arbiter.links_of(config)
        return arbiter.targets(demands, links)[1]

    if (found := conflict(new.rails)) and not conflict({n: r.config for n, r in rails.items()}):
        yield f"coupled: {found}"


def _limit_obstacles(rail: Rail, config: RailConfig) -> Iterator[str]:
    low, high = config.min_voltage, config.max_voltage
    if (low, high) == (rail.config.min_voltage, rail.config.max_voltage):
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
    if config.coupled and config.coupled != rail.config.coupled:
        other = rails.get(config.coupled.rail)
        if other and other.phase is rail.phase is ON and other.chip and rail.chip:
            spread = abs(other.chip.level.voltage - rail.chip.level.voltage)
            at = {rail.name: rail.chip.level.voltage, other.name: other.chip.level.voltage}
            if rail.ramping or other.ramping:
                yield f"{rail.name}: coupled: it or {other.name} is being ramped; try again"
            elif any(at[k.rail] < at[k.other] - k.spread for k in arbiter.links_of(config)):
                yield (
                    f"{rail.name}: coupled: it lies {volts(spread)} from {other.name}; "
                    "bring the two closer first"
                )


def reconfigure(rail: Rail, config: RailConfig) -> None:
    before, rail.config, rail.pace = rail.config, config, Pace.of(config)
    # Where the file has just changed an option, it is newer than what a client asked for.
    asked = (rail.standing.options or {}).items()
    kept = {k: v for k, v in asked if before.options.get(k) == config.options.get(k)}
    rail.want(options=kept or None)
    rail.reoption()
    rail.gauges = {
        key: rail.gauges[key] if spec == getattr(before, key) else Gauge(key)
        for key in SENSOR_KEYS
        if (spec := getattr(config, key))
    }
    if not config.temperature_sensor or config.critical_temperature is None:
        rail.heat = "ok" if rail.heat == "shutdown" else rail.heat
    if rail.ramping:  # it goes on with the new steps
        rail.halt(rail.chip)


def stay_put(rail: Rail, was_leaving: bool) -> None:
    """Keep a rail as it is, although what had brought it there is no longer linked to it."""
    if rail.should_stop and not was_leaving and not rail.victim_of and rail.phase is not OFF:
        rail.want(enabled=True)
    if rail.adopted:
        rail.needed_by = memory.needed_by(rail)
        if rail.terms != (terms := memory.terms(rail)):
            rail.terms = terms
            if (chip := rail.chip) and rail.settled and voltage.target(rail, chip) != chip.level:
                rail.parked = True

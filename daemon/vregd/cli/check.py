"""`vregctl check`: prints a configuration's problems and the values derived from it."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from vregd.cli.terminal import Styled, print_json, say, say_wrapped
from vregd.cli.views import as_json
from vregd.config import loader
from vregd.config.advice.voltages import largest_step
from vregd.config.model import BoardConfig, ClockConfig, RailConfig
from vregd.config.section import TooManyProblems, count_errors
from vregd.core import ramp
from vregd.text import duration, hertz, volts

#: For each GPIO key: the JSON field that lists the rails on the same line, and the text label.
_SHARING = {
    "enable_gpio": ("SharesEnableWith", "enable"),
    "power_good_gpio": ("SharesPowerGoodWith", "power-good"),
    "fault_gpio": ("SharesFaultWith", "fault flag"),
}


def _micros(seconds: float | None) -> int | None:
    return None if seconds is None else round(seconds * 1e6)


def _derive(rail: RailConfig, rails: Mapping[str, RailConfig]) -> dict[str, Any]:
    timing = rail.timing
    facts = {
        "Name": rail.name,
        "Chip": rail.part.name,
        "ExternalVoltage": rail.external_voltage,
        "MinVoltage": rail.min_voltage,
        "MaxVoltage": rail.max_voltage,
        "LoadMinVoltage": rail.load_min_voltage,
        "LoadMaxVoltage": rail.load_max_voltage,
        "SoftStartUs": _micros(timing.soft_start),
        "LongestStartUs": _micros(timing.longest_start),
        "StartupTimeoutUs": _micros(rail.startup_timeout),
        "MinOffTimeUs": _micros(rail.min_off_time),
        "DebounceUs": _micros(rail.debounce),
        "FrequencyHz": timing.frequency and round(timing.frequency),
        "Mode": timing.mode,
        "HiccupPeriodUs": _micros(timing.hiccup_period),
        "RatedCurrent": timing.rated_current or rail.part.rated_current,
        **_control(rail),
        "Clocks": [_clock(clock, rail) for clock in rail.clocks] or None,
        **_wiring(rail, rails),
    }
    if control := rail.part.control:
        top, bottom = ramp.Level(rail.max_voltage), ramp.Level(rail.min_voltage)
        limits = rail.min_voltage, rail.max_voltage
        down = ramp.plan(top, bottom, control, ramp.Pace.of(rail), limits)
        up = ramp.plan(bottom, top, control, ramp.Pace.of(rail), limits)
        facts |= {
            "LargestSafeStep": largest_step(control, rail.min_voltage),
            "FullRampSteps": len(down),
            "FullRampUs": sum(step.wait_us for step in down),
            "FullRampUpSteps": len(up),
            "FullRampUpUs": sum(step.wait_us for step in up),
        }
    return {key: value for key, value in facts.items() if value is not None}


def _control(rail: RailConfig) -> dict[str, Any]:
    control = rail.part.control
    return {
        "Variant": rail.variant,
        "Bank": rail.bank,
        "Regulator": rail.regulator,
        "Pwm": rail.pwm and rail.pwm.identity,
        "PwmPeriodNs": rail.pwm and rail.pwm.period,
        "States": [{"Voltage": v, "Pattern": pattern} for v, pattern in rail.states] or None,
        "GridStep": control.grid.step if control and not rail.states else None,
        "MaxStep": control and rail.max_step,
        "BootVoltage": rail.boot_voltage,
        "SuspendVoltage": control and control.asleep,
    }


def _clock(clock: ClockConfig, rail: RailConfig) -> dict[str, Any]:
    facts = {
        "Name": clock.name,
        "Device": clock.spec.identity,
        "Points": [{"FrequencyHz": rate, "Voltage": voltage} for rate, voltage in clock.points],
        "HighestCeilingHz": clock.ceiling(rail.max_voltage),
        "LeastBootVoltage": clock.points[-1][1],
        "TimeoutUs": _micros(clock.timeout),
    }
    if boot := rail.boot_voltage or rail.external_voltage:
        facts["BootCarriesHz"] = clock.ceiling(boot) if boot >= clock.points[0][1] else 0
    return facts


def _wiring(rail: RailConfig, rails: Mapping[str, RailConfig]) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    for key, (field, _) in _SHARING.items():
        line = getattr(rail, key)
        others = [n for n, r in rails.items() if line and r is not rail and getattr(r, key) == line]
        facts[field] = others or None
    # A shared line waits for the longest delay of its rails.
    delays = [rails[name].start_delay for name in (rail.name, *(facts["SharesEnableWith"] or ()))]
    facts |= {
        "EnabledBy": rail.enabled_by,
        "StartsAfter": list(rail.starts_after) or None,
        "StartDelayUs": _micros(max(delays) or None),
        "DischargeTimeUs": _micros(rail.discharge_time or None),
        "Supply": rail.supply,
        "SupplyFeeds": rail.supply and rail.supply_feeds,
        "Dropout": rail.dropout,
    }
    if rail.supply and rail.dropout:
        least, control = rail.min_voltage + rail.dropout, rails[rail.supply].part.control
        facts["LeastSupplyVoltage"] = control.grid.up(least) if control else least
    if rail.coupled:
        facts |= zip(("CoupledWith", "MinOffset", "MaxOffset"), rail.coupled, strict=True)
    return facts


def _stages(board: BoardConfig) -> list[list[str]]:
    """Groups the rails into power-up stages. The rails of one stage can start in parallel."""
    enabled: dict[str, int] = {}
    # The stage in which a rail becomes good. That is later than the stage in `enabled` if the rail
    # shares its enable line with its own supply.
    good: dict[str, int] = {}
    for name, node in board.nodes.items():
        line = node.shared_line
        earlier = [other for other in (*node.needs, *node.starts_after) if other != line]
        ready = max((good[other] + 1 for other in earlier), default=0)
        enabled[name] = enabled[line] if line else ready
        good[name] = max(enabled[name], ready)
    stages: dict[int, list[str]] = {}
    for name in board.rails:
        stages.setdefault(enabled[name], []).append(name)
    return [stages[number] for number in sorted(stages)]


def _between(low: int | None, high: int | None) -> str:
    if low is not None and high is not None:
        return volts(low) if low == high else f"{volts(low)} to {volts(high)}"
    if low is not None:
        return f"at least {volts(low)}"
    return "" if high is None else f"at most {volts(high)}"


def _time(facts: dict[str, Any], key: str) -> str:
    return duration(facts[key] / 1e6) if key in facts else ""


def _ramp(facts: dict[str, Any], key: str) -> str:
    steps = facts[f"{key}Steps"]
    return f"{_time(facts, f'{key}Us')} in {steps} step{'s' * (steps != 1)}"


def _describe_voltage(facts: dict[str, Any]) -> str:
    limits = _between(facts["MinVoltage"] or None, facts["MaxVoltage"] or None)
    if "Regulator" in facts:
        return f"the kernel's to set{limits and '; '}{limits}"
    if not facts["ExternalVoltage"]:
        return f"limits {limits}"
    voltage = volts(facts["ExternalVoltage"]) + " by the divider" * (facts["Chip"] != "fixed")
    if load := _between(facts.get("LoadMinVoltage"), facts.get("LoadMaxVoltage")):
        return f"{voltage}, fixed; the load tolerates {load}"
    return f"{voltage}; limits {limits}" if "MaxStep" in facts else voltage


def _describe_control(facts: dict[str, Any]) -> dict[str, str | None]:
    states = (f"{volts(each['Voltage'])} = {each['Pattern']}" for each in facts.get("States", ()))
    lines = {
        "voltage": _describe_voltage(facts),
        "watches": facts.get("Regulator"),
        "variant": facts.get("Variant"),
        "bank": str(facts.get("Bank", "")),
        "states": ", ".join(states),
    }
    if "Pwm" in facts:
        lines["PWM"] = f"{facts['Pwm']}, with a period of {facts['PwmPeriodNs']} ns"
    if "SuspendVoltage" in facts:
        lines["in suspend"] = f"{volts(facts['SuspendVoltage'])}, for the kernel stops the PWM"
    if "MaxStep" in facts and "LargestSafeStep" not in facts:
        grid = f", on a grid of {volts(facts['GridStep'])}" if "GridStep" in facts else ""
        lines["step"] = f"at most {volts(facts['MaxStep'])}{grid}"
    return lines


def _describe_clock(clock: dict[str, Any]) -> str:
    slowest, fastest = clock["Points"][0]["FrequencyHz"], clock["Points"][-1]["FrequencyHz"]
    text = (
        f"{clock['Name']} ({clock['Device']}): "
        f"a ceiling from {hertz(slowest)} to {hertz(clock['HighestCeilingHz'])}; "
    )
    if carried := clock.get("BootCarriesHz"):
        return f"{text}the boot voltage carries {hertz(carried)}"
    return (
        f"{text}the rail must boot at {volts(clock['LeastBootVoltage'])} or more "
        f"if the kernel may choose {hertz(fastest)} before the daemon starts"
    )


def _describe_part(facts: dict[str, Any]) -> dict[str, str | None]:
    if "Regulator" in facts:
        return {}
    lines = {
        "soft start": f"{_time(facts, 'SoftStartUs') or 'not given'}; good within "
        f"{_time(facts, 'LongestStartUs')}; time-out {_time(facts, 'StartupTimeoutUs')}",
        "frequency": f"{facts['FrequencyHz'] / 1e3:.4g} kHz" if "FrequencyHz" in facts else "",
        "MODE": facts.get("Mode"),
        "hiccup period": _time(facts, "HiccupPeriodUs"),
        "rated for": f"{facts['RatedCurrent'] / 1e6:g} A" if "RatedCurrent" in facts else "",
    }
    if "FullRampUs" in facts:
        down, up = _ramp(facts, "FullRamp"), _ramp(facts, "FullRampUp")
        if "LargestSafeStep" in facts:
            lines["safe step"] = f"{volts(facts['LargestSafeStep'])} at the lower limit"
        lines["full ramp"] = down if down == up else f"{down} down; {up} up"
    return lines


def _describe_wiring(facts: dict[str, Any]) -> dict[str, str | None]:
    lines: dict[str, str | None] = {
        label: f"one line with {', '.join(facts[field])}"
        for field, label in _SHARING.values()
        if field in facts
    }
    lines |= {
        "enabled by": facts.get("EnabledBy"),
        "starts after": ", ".join(facts.get("StartsAfter", ())),
        "start delay": _time(facts, "StartDelayUs"),
        "discharge": _time(facts, "DischargeTimeUs"),
    }
    if facts.get("SupplyFeeds") == "power-stage":
        lines["supply"] = f"{facts['Supply']} feeds only the power stage"
    if "Dropout" in facts:
        least = volts(facts["LeastSupplyVoltage"])
        lines["dropout"] = (
            f"{volts(facts['Dropout'])}; needs at least {least} from {facts['Supply']}"
        )
    if "CoupledWith" in facts:
        offsets = _between(facts.get("MinOffset"), facts.get("MaxOffset"))
        lines["coupled"] = f"{offsets} above {facts['CoupledWith']}"
    return lines


def _show(facts: dict[str, Any]) -> None:
    say(Styled(facts["Name"], "bold"), f" ({facts['Chip']})")
    lines = _describe_control(facts) | _describe_part(facts) | _describe_wiring(facts)
    clocks = [("clock", _describe_clock(clock)) for clock in facts.get("Clocks", ())]
    for label, text in (*lines.items(), *clocks, *facts.get("Devices", {}).items()):
        if text:
            say_wrapped(f"  {label:<13}  ", text)


def _probe(verdict: loader.Verdict, board: BoardConfig, rails: list[dict[str, Any]]) -> None:
    from vregd.linux.probe import Probe

    probe = Probe()
    for facts in rails:
        rail, facts["Devices"] = board.nodes[facts["Name"]], {}
        clocks = {c.key: (verdict.clocks[c.name], c.spec.kind) for c in rail.clocks}
        for device, severity, text in probe.rail(rail):
            section, key = clocks.get(device, (verdict.rails[rail.name], device))
            cause, _, fix = text.partition("; ")
            if severity is None:
                facts["Devices"][device] = text
            else:
                (section.error if severity == "error" else section.warn)(key, cause, fix)


def check(arguments: Namespace) -> int:
    verdict = loader.load(arguments.file)
    board, problems, complete = verdict.board, verdict.problems, verdict.complete
    configs = board.rails if board else {}
    rails = [_derive(rail, configs) for rail in configs.values()]
    if board and arguments.probe:
        try:
            _probe(verdict, board, rails)
        except TooManyProblems:
            problems.append(TooManyProblems.notice(arguments.file))
            complete = False
    errors = count_errors(problems)
    stages = _stages(board) if board else []

    if arguments.json:
        print_json(
            {"Valid": not errors, "Problems": as_json(problems), "Rails": rails, "Order": stages}
        )
        return int(errors > 0)
    for facts in rails:
        _show(facts)
    if stages:
        say()
        say(Styled("Power-up order", "bold"))
        for number, stage in enumerate(stages, 1):
            say_wrapped(f"  {number}. ", ", ".join(stage))
        say()
    for problem in problems:
        say(Styled(str(problem), "red" if problem.severity == "error" else "yellow"))
    counts = ((errors if complete else errors - 1, "error"), (len(problems) - errors, "warning"))
    tally = ", ".join(f"{count} {word}{'s' * (count > 1)}" for count, word in counts if count)
    say(f"{arguments.file}: {tally or 'no problems'}{'' if complete else ' so far'}")
    return int(errors > 0)

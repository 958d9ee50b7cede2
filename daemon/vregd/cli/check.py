"""`vregctl check`: a configuration's problems, and what follows from it."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from vregd.cli.terminal import Styled, print_json, say, say_wrapped
from vregd.cli.views import as_json
from vregd.config import loader
from vregd.config.advice.voltages import largest_step
from vregd.config.model import BoardConfig, RailConfig
from vregd.config.section import TooManyProblems, count_errors
from vregd.core import ramp
from vregd.text import duration, volts

#: For each key of a line: its field in the report, and its label.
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
        **_wiring(rail, rails),
    }
    if control := rail.part.control:
        top, bottom = ramp.Level(rail.max_voltage), ramp.Level(rail.min_voltage)
        down = ramp.plan(top, bottom, control, ramp.Pace.of(rail))
        up = ramp.plan(bottom, top, control, ramp.Pace.of(rail))
        facts |= {
            "LargestSafeStep": largest_step(control, rail.min_voltage),
            "FullRampSteps": len(down),
            "FullRampUs": sum(step.wait_us for step in down),
            "FullRampUpSteps": len(up),
            "FullRampUpUs": sum(step.wait_us for step in up),
        }
    return {key: value for key, value in facts.items() if value is not None}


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
    """The rails that can start side by side."""
    enabled: dict[str, int] = {}
    good: dict[str, int] = {}  # later than `enabled` where its supply is on the same line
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
        return f"{volts(low)} to {volts(high)}"
    if low is not None:
        return f"at least {volts(low)}"
    return "" if high is None else f"at most {volts(high)}"


def _time(facts: dict[str, Any], key: str) -> str:
    return duration(facts[key] / 1e6) if key in facts else ""


def _describe_part(facts: dict[str, Any]) -> dict[str, str | None]:
    voltage = f"{volts(facts['ExternalVoltage'])} by the divider"
    if load := _between(facts.get("LoadMinVoltage"), facts.get("LoadMaxVoltage")):
        voltage += f", fixed; the load tolerates {load}"
    lines = {
        "voltage": voltage,
        "soft start": f"{_time(facts, 'SoftStartUs') or 'not given'}; good within "
        f"{_time(facts, 'LongestStartUs')}; time-out {_time(facts, 'StartupTimeoutUs')}",
        "frequency": f"{facts['FrequencyHz'] / 1e3:.4g} kHz" if "FrequencyHz" in facts else "",
        "MODE": facts.get("Mode"),
        "hiccup period": _time(facts, "HiccupPeriodUs"),
        "rated for": f"{facts['RatedCurrent'] / 1e6:g} A" if "RatedCurrent" in facts else "",
    }
    if "FullRampUs" in facts:
        down = f"{_time(facts, 'FullRampUs')} in {facts['FullRampSteps']} steps"
        up = f"{_time(facts, 'FullRampUpUs')} in {facts['FullRampUpSteps']} steps"
        lines |= {
            "voltage": f"{voltage}; limits {_between(facts['MinVoltage'], facts['MaxVoltage'])}",
            "safe step": f"{volts(facts['LargestSafeStep'])} at the lower limit",
            "full ramp": down if down == up else f"{down} down; {up} up",
        }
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
    lines = _describe_part(facts) | _describe_wiring(facts) | facts.get("Devices", {})
    for label, text in lines.items():
        if text:
            say_wrapped(f"  {label:<13}  ", text)


def _probe(verdict: loader.Verdict, board: BoardConfig, rails: list[dict[str, Any]]) -> None:
    from vregd.linux.probe import Probe

    probe = Probe()
    for facts in rails:
        section, facts["Devices"] = verdict.rails[facts["Name"]], {}
        for key, severity, text in probe.rail(board.nodes[facts["Name"]]):
            cause, _, fix = text.partition("; ")
            if severity is None:
                facts["Devices"][key] = text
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

"""`vregctl check`: a configuration's problems, and what follows from it."""

from argparse import Namespace
from typing import Any

from vregd.cli.terminal import Styled, print_json, say, say_wrapped
from vregd.cli.views import as_json
from vregd.config import advice, loader
from vregd.config.model import BoardConfig, RailConfig
from vregd.config.section import TooManyProblems
from vregd.core import ramp
from vregd.text import duration, volts


def _derive(rail: RailConfig) -> dict[str, Any]:
    def micros(seconds: float | None) -> int | None:
        return None if seconds is None else round(seconds * 1e6)

    timing = rail.timing
    facts = {
        "Name": rail.name,
        "Chip": rail.part.name,
        "ExternalVoltage": rail.external_voltage,
        "MinVoltage": rail.min_voltage,
        "MaxVoltage": rail.max_voltage,
        "SoftStartUs": micros(timing.soft_start),
        "LongestStartUs": micros(timing.longest_start),
        "StartupTimeoutUs": micros(rail.startup_timeout),
        "MinOffTimeUs": micros(rail.min_off_time),
        "DebounceUs": micros(rail.debounce),
        "FrequencyHz": timing.frequency and round(timing.frequency),
        "Mode": timing.mode,
        "HiccupPeriodUs": micros(timing.hiccup_period),
    }
    if control := rail.part.control:
        top, bottom = ramp.Level(rail.max_voltage), ramp.Level(rail.min_voltage)
        steps = ramp.plan(top, bottom, control, ramp.Pace.of(rail))
        facts |= {
            "LargestSafeStep": advice.largest_step(control, rail.min_voltage),
            "FullRampSteps": len(steps),
            "FullRampUs": sum(step.wait_us for step in steps),
        }
    return {key: value for key, value in facts.items() if value is not None}


def _stages(board: BoardConfig) -> list[list[str]]:
    """The rails that can start side by side."""
    depth: dict[str, int] = {}
    for name, rail in board.rails.items():
        depth[name] = max((depth[need] + 1 for need in rail.needs), default=0)
    return [[n for n in depth if depth[n] == stage] for stage in range(max(depth.values()) + 1)]


def _show(facts: dict[str, Any]) -> None:
    def time(key: str) -> str:
        return duration(facts[key] / 1e6) if key in facts else ""

    ramps = "FullRampUs" in facts
    limits = f"; limits {volts(facts['MinVoltage'])} to {volts(facts['MaxVoltage'])}" * ramps
    lines = {
        "voltage": f"{volts(facts['ExternalVoltage'])} by the divider{limits}",
        "soft start": f"{time('SoftStartUs') or 'not given'}; good within "
        f"{time('LongestStartUs')}; time-out {time('StartupTimeoutUs')}",
        "frequency": "FrequencyHz" in facts and f"{facts['FrequencyHz'] / 1e3:.4g} kHz",
        "MODE": facts.get("Mode"),
        "hiccup period": time("HiccupPeriodUs"),
        "safe step": ramps and f"{volts(facts['LargestSafeStep'])} at the lower limit",
        "full ramp": ramps and f"{time('FullRampUs')} in {facts['FullRampSteps']} steps",
        **facts.get("Devices", {}),
    }
    say(Styled(facts["Name"], "bold"), f" ({facts['Chip']})")
    for label, text in lines.items():
        if text:
            say_wrapped(f"  {label:<13}  ", text)


def _probe(verdict: loader.Verdict, board: BoardConfig, rails: list[dict[str, Any]]) -> None:
    from vregd.linux.probe import Probe

    probe = Probe()
    try:
        for facts in rails:
            section, facts["Devices"] = verdict.rails[facts["Name"]], {}
            for key, severity, text in probe.rail(board.rails[facts["Name"]]):
                cause, _, fix = text.partition("; ")
                if severity is None:
                    facts["Devices"][key] = text
                else:
                    (section.error if severity == "error" else section.warn)(key, cause, fix)
    except TooManyProblems:
        return


def check(arguments: Namespace) -> int:
    verdict = loader.load(arguments.file)
    board, problems = verdict.board, verdict.problems
    rails = [_derive(rail) for rail in board.rails.values()] if board else []
    if board and arguments.probe:
        _probe(verdict, board, rails)
    errors = sum(problem.severity == "error" for problem in problems)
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
    counts = ((errors, "error"), (len(problems) - errors, "warning"))
    tally = ", ".join(f"{count} {word}{'s' * (count > 1)}" for count, word in counts if count)
    say(f"{arguments.file}: {tally or 'no problems'}")
    return int(errors > 0)

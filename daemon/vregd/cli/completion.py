"""Lists the words that can come next on a command line, for shell completion."""

import asyncio
import itertools
import os

from vregd.cli.arguments import COMMANDS
from vregd.client import VregError, connect
from vregd.text import hertz

TIMEOUT = 1.0  # seconds


async def _ask(where: str, kind: str, typed: list[str]) -> list[str]:
    async with asyncio.timeout(TIMEOUT), await connect(where, activate=False) as client:
        if kind == "PROFILE":
            return (await client.status()).profiles
        rails = await client.rails()
    named = [rail for rail in rails if rail.name in typed][:1]
    if kind == "CLOCK":
        return [clock for rail in named for clock in rail.clocks]
    if kind == "LEVEL":
        tables = [table for rail in named for table in rail.operating_points.values()]
        frequencies = sorted({point.frequency for table in tables for point in table})
        return [hertz(frequency).replace(" ", "") for frequency in frequencies]
    return [rail.name for rail in rails]


def _values(settings: dict[str, object], where: str, typed: list[str]) -> list[str]:
    kind, choices = settings.get("metavar"), settings.get("choices")
    if isinstance(choices, tuple):
        return list(choices)
    if kind == "FAULT":
        from vregd.sim.faults import FAULTS

        return list(FAULTS)
    if kind not in ("RAIL", "PROFILE", "CLOCK", "LEVEL"):
        return []
    try:
        return asyncio.run(_ask(where, kind, typed))
    except (VregError, TimeoutError):
        return []


def candidates(before: list[str], current: str) -> list[str]:
    where = os.environ.get("VREGD_BUS") or "system"
    if before[-1:] == ["--bus"]:
        return ["system", "session"]
    if "--bus" in before:
        at = before.index("--bus")
        where, before = before[at + 1], before[:at] + before[at + 2 :]
    command = next((word for word in before if word in COMMANDS), None)
    if "--" in before:
        return []
    if command is None:
        return ["--bus", "--json", "--help", "--version"] if current[:1] == "-" else list(COMMANDS)

    arguments = COMMANDS[command][2]
    options = {flag: settings for flags, settings in arguments for flag in flags if flag[0] == "-"}
    takes_value = {
        flag for flag, settings in options.items() if settings.get("action") != "store_true"
    }
    given = before[before.index(command) :]
    if before[-1] in takes_value:
        return _values(options[before[-1]], where, given[1:])
    if current[:1] == "-":
        return [*options, "--bus", "--json", "--help"]
    count = sum(
        word[:1] != "-" and last not in takes_value for last, word in itertools.pairwise(given)
    )
    positionals = [settings for flags, settings in arguments if flags[0][0] != "-"]
    return _values(positionals[count], where, given[1:]) if count < len(positionals) else []


def complete(words: list[str]) -> int:
    """`words` are the words after "vregctl". The last is the word that is being typed."""
    *before, current = words or [""]
    for word in candidates(before, current):
        if word.startswith(current):
            print(word)
    return 0

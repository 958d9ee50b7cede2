"""Value change dump (IEEE 1364), for GTKWave and PulseView."""

import re

from vregd import __version__, names
from vregd.cli.waves import UNKNOWN, Wave


def _identifier(index: int) -> str:
    """Uses only letters, because some VCD readers take "$" and "#" for a keyword or a time."""
    return (_identifier(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _change(wave: Wave, identifier: str, value: int) -> str:
    if wave.is_analogue:  # in volts or megahertz; a VCD real has no "x", so unknown is 0
        return f"r{max(value, 0) / 1e6} {identifier}"
    return f"{'x' if value == UNKNOWN else value}{identifier}"


def render(waves: list[Wave]) -> str:
    lines = [
        f"$version vregctl {__version__} $end",
        "$timescale 1 us $end",
        "$scope module board $end",
    ]
    start = min((wave.points[0][0] for wave in waves), default=0)
    plain = {wave.rail: re.sub("[^A-Za-z0-9]", "_", wave.rail) for wave in waves}
    if len(set(plain.values())) < len(plain):
        plain = {rail: names.escape(rail) for rail in plain}
    changes, first = [], []
    for index, wave in enumerate(waves):
        identifier, rail = _identifier(index), plain[wave.rail]
        signal = "_".join(map(names.escape, wave.signal.split(":", 1)))
        kind = "real 64" if wave.is_analogue else "wire 1"
        lines.append(f"$var {kind} {identifier} {'_' * rail[0].isdigit()}{rail}_{signal} $end")
        first.append(_change(wave, identifier, UNKNOWN))
        changes += [(when - start, _change(wave, identifier, value)) for when, value in wave.points]
    lines += ["$upscope $end", "$enddefinitions $end", "#0", "$dumpvars", *first, "$end"]

    now = 0
    for when, change in sorted(changes, key=lambda change: change[0]):
        lines += [change] if when == now else [f"#{when}", change]
        now = when
    return "\n".join([*lines, f"#{now + 1000}", ""])

"""Formats quantities and untrusted text for messages."""

import shlex
from collections.abc import Iterable, Sequence


def volts(microvolts: int) -> str:
    """Exact, with at least two decimals: 1.10 V, 1.099625 V."""
    whole, fraction = divmod(abs(microvolts), 1_000_000)
    decimals = f"{fraction:06d}".rstrip("0").ljust(2, "0")
    return f"{'-' if microvolts < 0 else ''}{whole}.{decimals} V"


def duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.4g} s"
    if seconds >= 0.0009995:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds * 1e6:.3g} µs"


def hertz(frequency: int) -> str:
    """Exact: 600 MHz, 1.398 GHz."""
    for size, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if frequency >= size:
            return f"{frequency / size:.12g} {unit}"
    return f"{frequency} Hz"


def megahertz(frequency: int) -> str:
    """Exact, and always in MHz, as in tables of operating points: 1398 MHz."""
    return f"{frequency / 1e6:.12g} MHz"


def amperes(microamperes: int) -> str:
    return f"{microamperes / 1e6:g} A"


def celsius(millidegrees: int) -> str:
    return f"{millidegrees / 1000:g} °C"


def printable(text: str) -> str:
    """Escape the characters that could move a cursor, reorder a line or forge a log entry."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(text: str, limit: int = 80) -> str:
    """Quote, escape and truncate untrusted text, so that it is safe in a message."""
    return f'"{printable(text[:limit])}{"..." if len(text) > limit else ""}"'


def some(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def vregctl(command: str, rail: str, *more: str) -> str:
    """A command that can be pasted into a shell, whatever the rail is called."""
    words = ("--", rail) if rail.startswith("-") else (rail,)
    return f"vregctl {command} {shlex.join((*words, *more))}"


def suggest(word: str, choices: Iterable[str], most: int = 16) -> str:
    """What to type instead of `word`: the closest of the choices, or else a list of them."""
    from difflib import get_close_matches

    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    if close := get_close_matches(word[:80].casefold(), folded, n=1, cutoff=0.7):
        return f"did you mean {quoted(folded[close[0]])}?"
    if not known:
        return "none is defined"
    return f"choose from {', '.join(known[:most])}{', ...' if len(known) > most else ''}"

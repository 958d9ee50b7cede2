"""Writes a TOML file with comments, and formats quantities with their units.

The file is ASCII, so that it looks the same on any console and in any locale.
"""

import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from vregd import text

WIDTH = 100


class Address(int):
    """An I2C address, which is written in hexadecimal."""


@dataclass(eq=False)
class Table:
    path: tuple[str, ...]
    keys: dict[str, Any] = field(default_factory=dict)
    about: list[str] = field(default_factory=list)  # comments above the table
    remarks: dict[str, str] = field(default_factory=dict)  # the comment above each key
    dropped: list[str] = field(default_factory=list)  # properties that no key can express

    def put(self, key: str, value: object, remark: str = "") -> None:
        self.keys[key] = value
        if remark:
            self.remarks[key] = remark


def render(tables: Iterable[Table]) -> str:
    return "\n\n".join("\n".join(_lines(table)) for table in tables) + "\n"


def _lines(table: Table) -> Iterator[str]:
    for paragraph in table.about:
        yield from _comment(paragraph)
    if table.path:
        yield f"[{'.'.join(map(_key, table.path))}]"
    for key, value in table.keys.items():
        if key in table.remarks:
            yield from _comment(table.remarks[key])
        yield f"{_key(key)} = {_value(value)}"
    for what in table.dropped:
        yield from _comment(f"Dropped: {what}")


def wrapped(paragraph: str, width: int) -> list[str]:
    """Wraps a paragraph into lines of printable ASCII, escaping any other text from the tree."""
    plain = text.printable(paragraph).encode("ascii", "backslashreplace").decode()
    return textwrap.wrap(plain[:2000], width, break_on_hyphens=False) or [""]


def _comment(paragraph: str) -> list[str]:
    return [f"# {line}".rstrip() for line in wrapped(paragraph, WIDTH - 2)]


def _key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {_value(v)}' for k, v in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str):
        return f'"{re.sub(_NEEDS_ESCAPE, _escaped, value)}"'
    return f"{value:#04x}" if isinstance(value, Address) else str(value).lower()


_NEEDS_ESCAPE = r'[^ -~]|["\\]'


def _escaped(match: re.Match[str]) -> str:
    code = ord(match[0])
    if match[0] in '"\\':
        return f"\\{match[0]}"
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def volts(microvolts: int) -> str:
    return f"{microvolts / 1e6:.10g} V"


def millivolts(microvolts: int) -> str:
    return f"{microvolts / 1e3:.10g} mV"


def duration(microseconds: int) -> str:
    for size, unit in ((10**6, "s"), (10**3, "ms")):
        if microseconds >= size:
            return f"{microseconds / size:.10g} {unit}"
    return f"{microseconds} us"


def rate(microvolts_per_microsecond: int) -> str:
    if microvolts_per_microsecond >= 1000:
        return f"{millivolts(microvolts_per_microsecond)}/us"
    return f"{microvolts_per_microsecond} mV/ms"


def listed(words: Iterable[str], most: int = 6) -> str:
    *others, last = every = list(dict.fromkeys(words))
    if len(every) > most:
        others, last = every[: most - 1], f"{len(every) - most + 1} more"
    return f"{', '.join(others)} and {last}" if others else last

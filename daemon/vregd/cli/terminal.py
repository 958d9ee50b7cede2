"""Adapts output to its destination: a colour terminal, a serial console or a pipe."""

import os
import re
import sys
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TextIO

from vregd.text import printable

COLOURS = {"green": "32", "yellow": "33", "red": "31", "dim": "2", "bold": "1"}
_PLAIN = str.maketrans({"µ": "u", "°": "", "Ω": "Ohm", "├": "|", "└": "`", "│": "|", "─": "-"})
_WORD = re.compile(r"\S+(?:(?<=\d) (?:[mµu]?[VAs]|°?C|[kMG]?Hz)\b\S*)?")


class Styled(NamedTuple):
    text: str
    style: str | None


Text = str | Styled


def _is_utf8(stream: TextIO) -> bool:
    # Python treats the C locale as UTF-8, but a serial console in that locale may not be UTF-8.
    locale = next(filter(None, map(os.environ.get, ("LC_ALL", "LC_CTYPE", "LANG"))), "")
    claims = not sys.flags.utf8_mode or "utf" in os.environ.get("LANG", "").lower()
    return (stream.encoding or "").lower() == "utf-8" and claims and locale not in ("C", "POSIX")


def safe(text: str, stream: TextIO | None = None) -> str:
    text = printable(text)
    if text.isascii() or _is_utf8(stream or sys.stdout):
        return text
    return text.translate(_PLAIN).encode("ascii", "backslashreplace").decode()


def width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def columns(stream: TextIO | None = None) -> int:
    """Returns the terminal's width, or 80. A serial console often reports no width, or 0."""
    try:
        return max(os.get_terminal_size((stream or sys.stdout).fileno()).columns, 0) or 80
    except (OSError, ValueError):
        return 80


def put(*pieces: Text, stream: TextIO | None = None) -> None:
    """Prints one line without wrapping it, such as a table row or a command to paste."""
    stream = stream or sys.stdout
    colourful = (
        stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    )
    line = ""
    for text, style in map(_styled, pieces):
        shown = safe(text, stream)
        line += f"\x1b[{COLOURS[style]}m{shown}\x1b[0m" if style and colourful else shown
    print(line.rstrip(" "), file=stream)


def say(*pieces: Text, stream: TextIO | None = None) -> None:
    """Prints a message. It is wrapped on a terminal, and stays on one line in a pipe or a file."""
    stream = stream or sys.stdout
    text = safe("".join(piece.text for piece in map(_styled, pieces)), stream)
    if not stream.isatty() or width(text) <= columns(stream):
        put(*pieces, stream=stream)
    else:
        words = text.lstrip(" ")
        lead = " " * (len(text) - len(words))
        say_wrapped(lead, words, _styled(pieces[0]).style, len(lead) + 2, stream)


def say_wrapped(
    lead: str,
    text: str,
    style: str | None = None,
    indent: int | None = None,
    stream: TextIO | None = None,
) -> None:
    """Prints wrapped text. Lines break between words, but never between a number and its unit."""
    start, line, room = safe(lead, stream), "", columns(stream)
    margin = " " * (width(start) if indent is None else indent)
    for word in _WORD.findall(safe(text, stream)):
        if line and width(start) + width(line) + 1 + width(word) > room:
            put(start, Styled(line, style), stream=stream)
            start, line = margin, ""
        line += f" {word}" if line else word
    put(start, Styled(line, style), stream=stream)


def _styled(piece: Text) -> Styled:
    return piece if isinstance(piece, Styled) else Styled(piece, None)


def table(rows: Sequence[Sequence[Text]]) -> None:
    """Prints aligned columns. If they do not fit, the first column is shortened in the middle."""
    cells = [[Styled(safe(text), style) for text, style in map(_styled, row)] for row in rows]
    widths = [max(width(cell.text) for cell in column) for column in zip(*cells, strict=True)]
    widths[0] = min(widths[0], max(columns() - sum(widths[1:]) - 2 * len(widths[1:]), 12))
    for row in cells:
        pieces: list[Text] = []
        for (text, style), room in zip(row, widths, strict=True):
            shown = _shortened(text, room)
            pieces += [Styled(shown, style), " " * (room - width(shown) + 2)]
        put(*pieces[:-1])


def _shortened(text: str, room: int) -> str:
    keep, shown = min(len(text), room), text
    while width(shown) > room:
        keep -= 1
        shown = f"{text[: (keep + 1) // 2]}~{text[len(text) - keep // 2 :]}"
    return shown


def print_json(value: object) -> None:
    import json

    print(json.dumps(value), flush=True)

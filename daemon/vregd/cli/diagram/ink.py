"""Builds SVG elements, and estimates the width of text."""

import unicodedata
from html import escape
from typing import NamedTuple

from vregd.text import printable

INK, FAINT, RULE, GRID, BAND = "#1f2328", "#57606a", "#afb8c1", "#e4e7eb", "#eef1f4"
SMALL = 10  # the font size of a label
HATCH = (
    '<defs><pattern id="unknown" width="5" height="5" patternUnits="userSpaceOnUse">'
    f'<rect width="5" height="5" fill="{BAND}"/>'
    '<path d="M0 5L5 0M-1 1L1-1M4 6L6 4" stroke="#8c959f" stroke-width="0.7"/></pattern></defs>'
)


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    def meets(self, other: "Box") -> bool:
        across = self.left < other.right and other.left < self.right
        return across and self.top < other.bottom and other.top < self.bottom

    def holds(self, other: "Box") -> bool:
        across = self.left <= other.left and other.right <= self.right
        return across and self.top <= other.top and other.bottom <= self.bottom


def _ems(character: str) -> float:
    if unicodedata.combining(character):
        return 0
    if character in " .,:;'|ijlI":
        return 0.34
    if character in "frt()[]/\\-!":
        return 0.42
    if character in "mwMW%@":
        return 1
    if character.isascii() or character == "µ":
        return 0.64 if character.isdigit() or character.islower() else 0.84
    return 1.1 if unicodedata.east_asian_width(character) in "WF" else 1.3


def width(words: str, size: float = SMALL, bold: bool = False) -> float:
    """Estimates a text's width in DejaVu Sans, the widest common font that a viewer may pick."""
    return sum(map(_ems, printable(words))) * size * (1.15 if bold else 1)


def shortened(words: str, room: float, size: float = SMALL, bold: bool = False) -> str:
    """Shortens text to fit by cutting its middle, because similar names differ at their ends."""
    shown = words = printable(words)
    keep = min(len(words), int(room))
    while width(shown, size, bold) > room:
        keep -= 1
        shown = f"{words[: (keep + 1) // 2]}…{words[len(words) - keep // 2 :]}"
    return shown


def wrapped(words: str, room: float, size: float = SMALL, bold: bool = False) -> list[str]:
    lines: list[str] = []
    for word in printable(words).split():
        if lines and width(f"{lines[-1]} {word}", size, bold) <= room:
            lines[-1] += f" {word}"
        else:
            lines.append(shortened(word, room, size, bold))
    return lines


def text(
    role: str,
    x: float,
    y: float,
    words: str,
    colour: str = FAINT,
    size: float = SMALL,
    anchor: str = "start",
    bold: bool = False,
) -> str:
    style = f'font-size="{size}" fill="{colour}"' + ' font-weight="bold"' * bold
    style += f' text-anchor="{anchor}"' * (anchor != "start")
    return f'<text class="{role}" x="{x:.1f}" y="{y:.1f}" {style}>{plain(words)}</text>'


def plain(words: str) -> str:
    return escape(printable(words))


def line(role: str, path: str, colour: str, weight: float = 1) -> str:
    return f'<path class="{role}" d="{path}" stroke="{colour}" stroke-width="{weight}"/>'


def rectangle(role: str, box: Box, fill: str) -> str:
    size = f'width="{box.right - box.left:.1f}" height="{box.bottom - box.top:.1f}"'
    return f'<rect class="{role}" x="{box.left:.1f}" y="{box.top:.1f}" {size} fill="{fill}"/>'


def unknown(role: str, box: Box) -> str:
    return rectangle(role, box, "url(#unknown)")


def break_mark(role: str, x: float, y: float, colour: str, reach: float = 3.5) -> str:
    """Draws two slashes across a line, and erases the line between them."""
    start, slash = f"M{x - 4:.1f} {y + reach:.1f}", f"l3 {-2 * reach}"
    gap = f'<path d="{start}{slash}h5l-3 {2 * reach}z" fill="{BAND}"/>'
    return gap + line(role, f"{start}{slash}m2 {2 * reach}{slash}", colour)

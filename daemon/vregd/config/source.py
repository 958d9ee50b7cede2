"""Reads configuration files in any common encoding into TOML tables, and finds each key's line."""

import codecs
import functools
import os
import re
import stat
from typing import Any

from vregd.config import parser
from vregd.config.problems import Mistake

LARGEST_FILE = 1 << 20  # bytes
LONGEST_LINE = 8192  # characters
DEEPEST = 8  # tables and arrays inside one another
MOST_DROP_INS = 64

KeyPath = tuple[str, ...]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = re.compile("[\u00a0\u2007\u2009\u202f]")
_INVISIBLE = re.compile("[\ufeff\u200b]")
_STRING = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|#.*")
_WORD = rf"(?:[\w-]+|{_STRING})"
_DOTTED = rf"{_WORD}(?:\s*\.\s*{_WORD})*"
_HEADER_OR_KEY = re.compile(rf"\s*(?:\[\[?\s*({_DOTTED})\s*\]|({_DOTTED})\s*=)")

#: Patterns for syntax from C, INI, YAML, device trees and datasheets, each with its fix in TOML.
_FOREIGN_SYNTAX = (
    (r"(^|[\s;\]}\"\d])//|/\*|\*/$|^(;|--|\*)|;\s*[^\s;=][^=]*$", "start a comment with #"),
    (r"^```", "remove the Markdown fence"),
    (r";$", "remove the semicolon"),
    (r"^[^\[{]*,$", "remove the comma at the end of the line"),
    (r"^address\s*=\s*(?:\$|0X|\d*'h)([0-9a-fA-F]{1,2})$", r"write 0x\1"),
    (r"^(?:address|number)\s*=\s*([0-9a-fA-F]{1,3})[hH]$", r"write 0x\1"),
    (r"=\s*<\s*(\w{1,20})\s*>$", r"write \1, without the angle brackets"),
    (r"=\s*0+(\d{1,20})\s*([,}]|$)", r"write \1, without the leading zero"),
    (r"(?i)=\s*(yes|no)$", "write true or false"),
    (r"^[\w-]+\s*:", "write = in place of the colon"),
)


class Unreadable(Mistake):
    def __init__(self, cause: str, fix: str, line: int = 0) -> None:
        super().__init__(cause, fix)
        self.line = line


class Source:
    def __init__(self, path: str, content: bytes | None = None) -> None:
        """Reads the file, unless its content is given. Raises Unreadable."""
        self.path = path
        self._text = decode(_read(path) if content is None else content)
        self.tables = _parse(self._text)

    def line_of(self, key: KeyPath) -> int:
        """The line of a key, or else of the closest table around it."""
        while key and key not in self._lines:
            key = key[:-1]
        return self._lines.get(key, 0)

    @functools.cached_property
    def _lines(self) -> dict[KeyPath, int]:
        # The parser keeps no positions. This scan needs to be right only for valid files.
        lines: dict[KeyPath, int] = {}
        table: KeyPath = ()
        for number, line in enumerate(self._text.split("\n"), 1):
            if match := _HEADER_OR_KEY.match(line):
                words = tuple(word.strip("\"'") for word in re.findall(_WORD, match[1] or match[2]))
                key = words if match[1] else table + words
                table = words if match[1] else table
                for length in range(1, len(key) + 1):
                    lines.setdefault(key[:length], number)
        return lines


def drop_ins(path: str) -> list[str]:
    """The paths of a file's drop-ins, in name order. Raises Unreadable."""
    directory = f"{path}.d"
    try:
        names = [n for n in os.listdir(directory) if n.endswith(".toml") and not n.startswith(".")]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise Unreadable(f"cannot list {directory}: {error.strerror}", "check its mode") from None
    if len(names) > MOST_DROP_INS:
        raise Unreadable(f"{directory} has more than {MOST_DROP_INS} files", "merge some")
    return [os.path.join(directory, name) for name in sorted(names)]


def _read(path: str) -> bytes:
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise Unreadable("this is not a regular file", "name the board's TOML file")
        with open(path, "rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except FileNotFoundError:
        raise Unreadable(
            "there is no such file",
            "describe the board's rails in it (see vregd.toml(5)), or name another file",
        ) from None
    except OSError as error:
        raise Unreadable(f"cannot read it: {error.strerror}", "check its path and mode") from None
    if len(raw) > LARGEST_FILE:
        raise Unreadable("it is larger than 1 MiB", "check that it is the right file")
    return raw


def decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and len(raw) >= 2 and (raw[0] == 0) != (raw[1] == 0):
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise Unreadable(f"it is broken {encoding.upper()}", "save it as UTF-8") from None
        text = _decode_legacy(raw)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return _INVISIBLE.sub("", _SPACES.sub(" ", text))


def _decode_legacy(raw: bytes) -> str:
    """Decodes as Windows-1252, but allows non-ASCII only in comments and in unit symbols."""
    text = raw.decode("cp1252", errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        code = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] == "#" else found[0], line)
        if doubtful := re.search("[^\x00-\x7f°µº\u00a0]", code):
            raise Unreadable(
                f"the file is not UTF-8, and {doubtful[0]!r} is only a guess at a character here",
                "save it as UTF-8",
                number,
            )
    return text


def _parse(text: str) -> dict[str, Any]:
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_LINE:
            raise Unreadable(f"the line is over {LONGEST_LINE} characters long", "split it", number)
        code = _STRING_OR_COMMENT.sub("", line)
        for bracket in re.findall(r"[\[\]{}]", code):
            depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
            if depth > DEEPEST:
                break
        if depth > DEEPEST or code.partition("=")[0].count(".") >= DEEPEST:
            raise Unreadable(f"this nests more than {DEEPEST} deep", "no key needs that", number)
    try:
        return parser.loads(text)
    except parser.NewerToml as error:
        raise Unreadable(
            f"this is TOML 1.1, which the installed tomli cannot read (column {error.column})",
            "install tomli 2.4 or later, or keep each { table } on one line with no comma at its "
            r"end, and write \u00.. for \e and \x..",
            error.line,
        ) from None
    except parser.NotToml as error:
        raise Unreadable(
            f"this is not TOML: {str(error)[:200]} (column {error.column})",
            _syntax_hint(lines[error.line - 1], str(error)),
            error.line,
        ) from None
    except (ValueError, RecursionError):
        raise Unreadable("it has a value that is far too long or deep", "remove that") from None


def _syntax_hint(line: str, complaint: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return 'use straight quotes (") in place of the curly ones'
    if "twice" in complaint or "overwrite" in complaint:
        return "give each table and key once"
    code = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] == "#" else '""', line).strip()
    for pattern, hint in _FOREIGN_SYNTAX:
        if found := re.search(pattern, code):
            return found.expand(hint)
    if re.match(r"\s*\[", line):
        return (
            'a name with other characters than letters, digits, _ and - needs quotes: [rail."1.1V"]'
        )
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return "write true and false in lower case"
    if re.search(r"=\s*[^\s\"'\[{]", line):
        return 'put quantities and names in quotes, as in min_voltage = "1.1 V"'
    return 'each line is a [table] or a key = "value"'

"""Parses TOML with any tomli from 2.0.1, and reports a syntax error alike for each version.

Before 2.1, tomli gives an error's position only in its message. Before 2.4, it reads only TOML 1.0.
"""

import re
from typing import Any

import tomli

_PLACE = re.compile(r"(?s)(.*) \(at (?:line (\d+), column (\d+)|end of document)\)")
#: An unclosed string matches to the end of its line or of the text, which keeps the scan linear.
_TOKEN = re.compile(
    r'''"""(?:[^\\]|\\[\s\S]?)*?(?:"{3,5}|\Z)|"(?:[^"\\\n]|\\.?)*"?'''
    r"""|'''[\s\S]*?(?:'{3,5}|\Z)|'[^'\n]*'?|#.*|[^ \t]"""
)
_ESCAPE = re.compile(r"\\(?:(e|x[0-9a-fA-F]{2})|.)")


class NotToml(Exception):
    def __init__(self, complaint: str, text: str, offset: int) -> None:
        super().__init__(complaint)
        self.line = text.count("\n", 0, offset) + 1
        self.column = offset - text.rfind("\n", 0, offset)


class NewerToml(NotToml):
    """The text is TOML 1.1, which the installed tomli cannot read."""


def loads(text: str) -> dict[str, Any]:
    """Raises NotToml, or ValueError or RecursionError for a value that is too long or deep."""
    try:
        return tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        complaint, offset = _explain(error, text)
    older = _as_toml_1_0(text)
    try:
        tomli.loads(older)
    except tomli.TOMLDecodeError as error:
        complaint, offset = _explain(error, older)
        raise NotToml(complaint, text, offset) from None
    raise (NotToml if reads_1_1() else NewerToml)(complaint, text, offset)


def reads_1_1() -> bool:
    try:
        return bool(tomli.loads("a = { b = 1, }"))
    except tomli.TOMLDecodeError:
        return False


def _explain(error: Exception, text: str) -> tuple[str, int]:
    found = _PLACE.fullmatch(str(error))
    if not found or not found[2]:
        return found[1] if found else str(error), len(text)
    before = text.split("\n")[: int(found[2]) - 1]
    return found[1], sum(len(line) + 1 for line in before) + int(found[3]) - 1


def _as_toml_1_0(text: str) -> str:
    """Blank out what TOML 1.1 added, and leave every other character in its place.

    TOML 1.1 allows line breaks, comments and a trailing comma in an inline table, and the escapes
    \\e and \\x. The result is used only to locate syntax errors, never to read values.
    """
    characters, depth, last, before_last = list(text), 0, 0, 0
    for token in _TOKEN.finditer(text):
        word, (start, end) = token[0], token.span()
        if word[0] in "#\n" and depth:
            characters[start:end] = " " * len(word)
            continue
        if word[0] == '"':
            characters[start:end] = _ESCAPE.sub(lambda e: f"_{e[1]}" if e[1] else e[0], word)
        elif word == "{":
            depth += 1
        elif word == "}" and depth:
            depth -= 1
            if text[last] == "," and text[before_last] not in "{,":
                characters[last] = " "
        last, before_last = start, last
    return "".join(characters)

"""The errors and warnings that a configuration can have."""

from typing import NamedTuple

from vregd.text import printable


class Mistake(Exception):
    """An invalid value. The code that catches this adds the file, line and key."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(f"{cause}; {fix}")
        self.cause, self.fix = cause, fix


class Problem(NamedTuple):
    severity: str  # "error" or "warning"
    file: str
    line: int  # 0 if it is about the whole file
    section: str  # such as "rail core"
    key: str
    cause: str
    fix: str

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        parts = (place, self.severity, self.section, self.key, f"{self.cause}; {self.fix}")
        return printable(": ".join(part for part in parts if part))

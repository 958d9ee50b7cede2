"""One table of the configuration, merged from all files, with the source of each key."""

from typing import Any

from vregd.config.problems import Mistake, Problem
from vregd.config.source import KeyPath, Source
from vregd.config.values import Type

MOST_ERRORS = 200


class TooManyProblems(Exception):
    """Stops the check at MOST_ERRORS, so that a thoroughly wrong file still gets a quick answer."""

    @staticmethod
    def notice(path: str) -> Problem:
        cause = f"the check stopped after {MOST_ERRORS} errors, and there may be more"
        return Problem("error", path, 0, "", "", cause, "mend these, and check again")


def count_errors(problems: list[Problem]) -> int:
    return sum(problem.severity == "error" for problem in problems)


class Section:
    def __init__(self, path: KeyPath, source: Source, problems: list[Problem]) -> None:
        self.path = path
        self.name = path[-1] if path else ""
        #: Every key in the files, valid or not, with its raw value and the file that set it.
        self.given: dict[str, tuple[object, Source]] = {}
        #: The valid values, and the values that the checks derive from them.
        self.values: dict[str, Any] = {}
        self._source = source
        self._problems = problems

    def read(self, key: str, kind: Type) -> None:
        try:
            self.values[key] = kind.read(self.given[key][0])
        except Mistake as mistake:
            self.error(key, mistake.cause, mistake.fix)

    def error(self, key: str, cause: str, fix: str) -> None:
        self._report("error", key, cause, fix)

    def reject(self, key: str, cause: str, fix: str) -> None:
        """Reports an error, and drops the value so that later checks do not use it."""
        self.values.pop(key, None)
        self.error(key, cause, fix)

    def warn(self, key: str, cause: str, fix: str) -> None:
        self._report("warning", key, cause, fix)

    def _report(self, severity: str, key: str, cause: str, fix: str) -> None:
        source = self.given[key][1] if key in self.given else self._source
        line = source.line_of((*self.path, key))
        title = " ".join(part[:80] for part in self.path)
        self._problems.append(Problem(severity, source.path, line, title, key[:80], cause, fix))
        if severity == "error" and count_errors(self._problems) >= MOST_ERRORS:
            raise TooManyProblems

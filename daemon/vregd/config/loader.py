"""Reads a configuration file and its drop-ins, and reports every problem in them at once."""

from collections.abc import Mapping
from typing import NamedTuple

from vregd import names
from vregd.config import advice, clocks, couplings, keys, lines, profiles, rail, supplies, tree
from vregd.config.model import BoardConfig
from vregd.config.problems import Problem
from vregd.config.section import Section, TooManyProblems
from vregd.config.source import Source, Unreadable, drop_ins
from vregd.config.values import Key
from vregd.errors import InvalidConfig
from vregd.hardware import BusSpec
from vregd.text import quoted, suggest

MOST_TABLES = 512  # rails; and as many buses, clocks and profiles
KINDS = ("bus", "rail", "clock", "profile")
_ADAPTER_KEYS = {"adapter", "path", "number"}


class Verdict(NamedTuple):
    board: BoardConfig | None  # None if there is an error
    problems: list[Problem]
    rails: Mapping[str, Section]  # lets a caller report further problems with their line numbers
    clocks: Mapping[str, Section]
    complete: bool = True  # False if the check stopped early, which the last problem then says

    def or_raise(self) -> BoardConfig:
        if self.board is None:
            raise InvalidConfig("\n".join(str(p) for p in self.problems if p.severity == "error"))
        return self.board


def load(path: str) -> Verdict:
    problems: list[Problem] = []
    sources = _read_files(path, problems)
    if problems:
        return Verdict(None, problems, {}, {})
    return _check_sources(sources)


def load_text(text: str) -> Verdict:
    """Like `load`, for a configuration that is not in a file."""
    try:
        return _check_sources([Source("", text.encode())])
    except Unreadable as error:
        return Verdict(None, [_unreadable("", error)], {}, {})


def _unreadable(path: str, error: Unreadable) -> Problem:
    return Problem("error", path, error.line, "", "", error.cause, error.fix)


def _check_sources(sources: list[Source]) -> Verdict:
    problems: list[Problem] = []
    board, tables = None, {kind: dict[str, Section]() for kind in KINDS}
    complete = True
    try:
        top = Section((), sources[0], problems)
        if all(_merge(source, top, tables, problems) for source in sources):
            board = _check(top, tables, problems)
    except TooManyProblems:
        complete = False
    files = [source.path for source in sources]
    problems.sort(key=lambda problem: (files.index(problem.file), problem.line))
    if not complete:
        problems.append(TooManyProblems.notice(files[0]))
    return Verdict(board, problems, tables["rail"], tables["clock"], complete)


def _read_files(path: str, problems: list[Problem]) -> list[Source]:
    sources, paths = [], [path]
    for each in paths:
        try:
            sources.append(Source(each))
            paths += drop_ins(path) if each is path else []
        except Unreadable as error:
            problems.append(_unreadable(each, error))
    return sources


def _merge(
    source: Source, top: Section, tables: dict[str, dict[str, Section]], problems: list[Problem]
) -> bool:
    """Merges a file over the earlier files. Returns False if there are too many tables."""
    for kind, content in source.tables.items():
        if kind not in KINDS:
            top.given[kind] = content, source
            continue
        outer = Section((kind,), source, problems)
        if not isinstance(content, dict):
            outer.error("", "this must be a set of named tables", f"write [{kind}.NAME]")
            continue
        if len(tables[kind].keys() | content.keys()) > MOST_TABLES:
            outer.error("", f"there are more than {MOST_TABLES} of these", "remove some")
            return False
        for name, table in content.items():
            if not isinstance(table, dict):
                outer.error(name, "this key stands in no named table", f"write [{kind}.NAME]")
            elif not 0 < len(name.encode()) <= keys.LONGEST_NAME or not name.isprintable():
                fix = f"use 1 to {keys.LONGEST_NAME} bytes of printable characters"
                outer.error(name, "this cannot be a name", fix)
            else:
                section = tables[kind].setdefault(name, Section((kind, name), source, problems))
                section.given.update((key, (value, source)) for key, value in table.items())
    return True


def _read_keys(section: Section, known: Mapping[str, Key], *others: str) -> None:
    for key, (value, _) in section.given.items():
        if key in known:
            section.read(key, known[key].type)
        elif section.path and isinstance(value, dict) and "chip" in value and "line" not in value:
            fix = f'write [{section.path[0]}."{section.name}.{key}"]'
            section.error(key, "a dot in a table's name starts another table", fix)
        else:
            section.error(key, "this key is not known", suggest(key, [*known, *others]))


def _bus(section: Section) -> BusSpec | None:
    _read_keys(section, keys.BUS_KEYS)
    if len(section.given.keys() & _ADAPTER_KEYS) != 1:
        section.error("", "this does not single out an adapter", "give adapter, path or number")
    elif section.values.keys() & _ADAPTER_KEYS:
        return BusSpec(section.name, **section.values)
    return None


def _check(
    top: Section, tables: Mapping[str, Mapping[str, Section]], problems: list[Problem]
) -> BoardConfig | None:
    buses, rails, named_clocks, named_profiles = (tables[kind] for kind in KINDS)
    _read_keys(top, keys.TOP_KEYS, *KINDS)
    if not rails:
        top.error("rail", "no rail is described", "add a [rail.NAME] table; see vregd.toml(5)")
    specs = {name: _bus(section) for name, section in buses.items()}
    for section in named_clocks.values():
        _read_keys(section, keys.CLOCK_KEYS)
    clocks.attach(named_clocks, rails)
    escaped: dict[str, str] = {}
    for name, section in rails.items():
        if (other := escaped.setdefault(names.escape(name), name)) != name:
            section.error("", f"its D-Bus path would be that of {other}", "rename one of the two")
        _read_keys(section, keys.RAIL_KEYS)
        rail.check(section, specs)
    shared = lines.check(rails)
    board = tree.Tree(rails, shared, tree.order(rails, shared))
    tree.check(board)
    supplies.check(rails)
    links = couplings.check(rails)
    for section in rails.values():
        advice.advise(section, board)
    for section in named_clocks.values():
        clocks.check(section, board)
        advice.units.advise_clock(section)

    sleep_profile = top.values.get("sleep_profile")
    for profile in named_profiles.values():
        for name in profile.given:
            if name in rails:
                profile.read(name, keys.SETTING)
            elif dotted := next((r for r in rails if r.startswith(f"{name}.")), None):
                profile.error(name, "a dot in a key starts a table", f'write "{dotted}" in quotes')
            elif name in keys.TOP_KEYS:
                profile.error(name, "here it counts as a rail's name", "move it to the file's top")
            else:
                profile.error(name, "there is no such rail", suggest(name, rails))
        profiles.check(profile, board, links, for_sleep=profile.name == sleep_profile)
    if sleep_profile is not None and sleep_profile not in named_profiles:
        fix = suggest(sleep_profile, named_profiles)
        top.error("sleep_profile", f"there is no profile {quoted(sleep_profile)}", fix)

    if any(problem.severity == "error" for problem in problems):
        return None
    return BoardConfig(
        lines.add_nodes({name: rail.build(rails[name]) for name in board.above}, shared),
        {name: profile.values for name, profile in named_profiles.items()},
        sleep_profile,
    )

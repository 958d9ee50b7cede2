"""Keeps each rail's trace in a file, a sample to a line: microseconds, value and signal."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

from vregd.core.rail import Rail
from vregd.core.trace import Sample, Trace
from vregd.names import CEILING, SIGNALS
from vregd.runtime.archive import file_name
from vregd.runtime.logbook import Logbook
from vregd.runtime.records import Store

SUFFIX = ".past"
_LINE = re.compile(rb"([0-9]{1,18}) (-1|[0-9]{1,18}) (.+)")


class Traces:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._books: dict[str, Logbook] = {}

    def follow(self, rails: Mapping[str, Rail]) -> None:
        """Track this set of rails. Load each added rail's saved trace, and delete unused files."""
        self._books = {name: self._books.get(name) or self._open(rails[name]) for name in rails}
        self._store.remove_others(SUFFIX, (book.path for book in self._books.values()))

    def save(self, samples: Iterable[tuple[str, Sample]]) -> None:
        by_rail = defaultdict(list)
        for name, sample in samples:
            by_rail[name].append(sample)
        for name, new in by_rail.items():
            if book := self._books.get(name):
                book.append(_lines(new))

    def _open(self, rail: Rail) -> Logbook:
        book = Logbook(self._store, file_name(rail.name, SUFFIX), partial(_whole, rail.trace))
        rail.trace.resume(_parse(book.read(), rail))
        return book


def _lines(samples: Iterable[Sample]) -> bytes:
    return "".join([f"{when} {value} {signal}\n" for when, signal, value in samples]).encode()


def _whole(trace: Trace) -> bytes:
    return _lines(trace.samples())


def _parse(lines: Iterable[bytes], rail: Rail) -> Iterator[Sample]:
    """Yield the samples in `lines`, and skip any malformed line."""
    ceilings = (CEILING + clock.name for clock in rail.config.clocks)
    signals = {signal.encode(): signal for signal in (*SIGNALS, *ceilings)}
    for line in lines:
        if (match := _LINE.fullmatch(line)) and match[3] in signals:
            yield int(match[1]), signals[match[3]], int(match[2])

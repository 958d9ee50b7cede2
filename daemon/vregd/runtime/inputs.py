"""Power-good lines and fault flags. Each is opened once, and all of its rails get its edges."""

from collections.abc import Callable
from typing import Any

from vregd.core.orders import Sensed
from vregd.errors import Unavailable, VregError
from vregd.hardware import Edge, LineSpec, SenseLine
from vregd.runtime.context import DeviceContext
from vregd.runtime.lanes import WorkItem, once

#: Takes a rail's name, the key of its line, and that line's edges or its failure.
Deliver = Callable[[str, str, list[Edge] | VregError], None]


class Inputs:
    def __init__(self, context: DeviceContext, deliver: Deliver) -> None:
        self.context = context
        self.deliver = deliver
        self.listening: dict[int, Input] = {}  # the lines with interrupts, by descriptor
        self._lines: dict[str, Input] = {}

    def join(self, spec: LineSpec, rail: str, key: str) -> "Input":
        line = self._lines.setdefault(spec.identity, Input(spec, self))
        line.users[rail] = key
        return line

    def leave(self, line: "Input", rail: str) -> None:
        del line.users[rail]
        if not line.users:
            self._lines.pop(line.spec.identity).close()

    def fetch_edges(self) -> None:
        for fd in self.context.scheduler.ready():
            if line := self.listening.get(fd):
                line.fetch_edges()


class _Found:
    """A line that has been looked up.

    Its worker opens it at the first read, for any of its rails.
    """

    def __init__(self, line: SenseLine) -> None:
        self.line = line
        self.fd: int | None = None
        self._is_open = False

    def read(self) -> bool:
        if not self._is_open:
            self.fd, self._is_open = self.line.open(), True
        return self.line.read()


class Input:
    """One input line and its rails.

    If it fails, it is dropped and looked up again at its next use.
    """

    def __init__(self, spec: LineSpec, inputs: Inputs) -> None:
        self.spec = spec
        self.users: dict[str, str] = {}  # rail name to the line's configuration key
        self._inputs, self._context = inputs, inputs.context
        self._found: _Found | None = None
        self._fd: int | None = None

    @property
    def has_interrupt(self) -> bool:
        return self._fd is not None

    def read(self, item: WorkItem) -> None:
        found, done, context = self._found, item.done, self._context
        if found is None:
            find = context.platform.sense_line
            context.find(lambda: find(self.spec), item, lambda line: self._read_found(line, item))
            return

        def was_read(level: Any, error: VregError | None) -> None:
            if found is not self._found:  # it has failed meanwhile
                error = error or Unavailable("the line has gone")
            elif error:
                self._fail(error)
            else:
                self._listen(found.fd)
                error = self.fetch_edges()
            done(None if error else Sensed(level != self.spec.active_low, found.fd is None), error)

        item.done = was_read
        context.lanes.run(context.gpio_lane(found.line), item, once(found.read))

    def fetch_edges(self) -> VregError | None:
        """Deliver the edges that the kernel has queued, with True for good. Does not block."""
        if self._found is None or self._fd is None:
            return None
        try:
            edges = self._found.line.edges()
        except VregError as error:
            self._fail(error)
            return error
        if edges:
            self._deliver(
                [edge._replace(level=edge.level != self.spec.active_low) for edge in edges]
            )
        return None

    def close(self) -> None:
        if found := self._found:
            self._forget()
            self._context.run_detached(self._context.gpio_lane(found.line), found.line.close)

    def _read_found(self, line: SenseLine, item: WorkItem) -> None:
        if not self.users:  # a reload has removed the line's rails
            item.done(None, None)
            return
        self._found = self._found or _Found(line)
        self.read(item)

    def _listen(self, fd: int | None) -> None:
        if fd is not None and self._fd is None:
            self._fd, self._inputs.listening[fd] = fd, self
            self._context.scheduler.listen(fd)

    def _deliver(self, news: list[Edge] | VregError) -> None:
        for rail, key in self.users.items():
            self._inputs.deliver(rail, key, news)

    def _fail(self, error: VregError) -> None:
        self._forget()
        self._deliver(error)

    def _forget(self) -> None:
        if self._fd is not None:
            self._context.scheduler.ignore(self._fd)
            del self._inputs.listening[self._fd]
        self._found = self._fd = None

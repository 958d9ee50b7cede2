"""GPIO lines. systemd stores their descriptors, so a restart of the daemon releases no line."""

import contextlib
import errno
import os
from collections.abc import Iterator
from typing import NamedTuple

from vregd.errors import IO, Unavailable
from vregd.hardware import Edge, LineSpec
from vregd.linux import gpio_uapi as uapi
from vregd.linux.systemd import ServiceManager
from vregd.linux.udev import Udev, at_path, listed, open_failure
from vregd.text import quoted, suggest

CONSUMER = "vregd"


class Location(NamedTuple):
    node: str
    label: str
    offset: int
    info: uapi.LineInfo

    @property
    def key(self) -> str:
        return f"{os.path.basename(self.node)}-{self.offset}"

    def __str__(self) -> str:
        return f"line {self.offset} of {self.label} ({self.node})"


@contextlib.contextmanager
def _chip(node: str) -> Iterator[int]:
    try:
        fd = os.open(node, os.O_RDWR)
    except OSError as error:
        raise open_failure(node, error) from None
    try:
        yield fd
    finally:
        os.close(fd)


def find_line(udev: Udev, spec: LineSpec) -> Location:
    found, labels, names, trouble = [], [], set(), []
    chips = [device for device in udev.devices("gpio") if device.node]
    by_path = at_path(chips, spec.chip) if spec.chip and spec.chip.startswith("/") else []
    for device in chips:
        node = device.node or ""
        try:
            with _chip(node) as fd:
                label, count = uapi.chip_info(fd)
                labels.append(f"{quoted(label)} ({count} lines)")
                is_named = device in by_path or spec.chip in (label, os.path.basename(node))
                if spec.name is not None:
                    lines = [uapi.line_info(fd, offset) for offset in range(count)]
                    names |= {info.name for info in lines if info.name}
                    found += [
                        Location(node, label, n, i)
                        for n, i in enumerate(lines)
                        if i.name == spec.name
                    ]
                elif is_named and (spec.line or 0) < count:
                    found.append(
                        Location(node, label, spec.line or 0, uapi.line_info(fd, spec.line or 0))
                    )
        except Unavailable as error:
            trouble.append(str(error))
        except OSError as error:
            trouble.append(f"{node}: {error.strerror}; the GPIO interface needs Linux 5.10")
    if len(found) == 1:
        return found[0]
    if found:
        raise Unavailable(
            f"{quoted(spec.identity)} could be {listed(map(str, found))}; give chip and line"
        )
    if trouble:
        fix = trouble[0]
    elif not labels:
        fix = "there is no GPIO chip at all, so load its driver"
    elif spec.name is not None and names:
        fix = suggest(spec.name, sorted(names))
    else:
        fix = f"the chips are {listed(labels)}"
    raise Unavailable(f"there is no GPIO line {quoted(spec.identity)}; {fix}")


def in_use(location: Location, info: uapi.LineInfo) -> Unavailable:
    user = quoted(info.consumer) if info.consumer else "the kernel"
    return Unavailable(f"{location} is in use by {user}; have it let go")


def spelled_twice(location: Location, other: str) -> Unavailable:
    return Unavailable(
        f"{location} is configured as {quoted(other)} too; spell it the same way everywhere if "
        "rails share it, or else check the schematic"
    )


class Lines:
    """The lines that this daemon holds, including those that it inherited through systemd."""

    def __init__(self, udev: Udev, manager: ServiceManager) -> None:
        self._udev = udev
        self._manager = manager
        self._taken_as: dict[str, str] = {}  # the identity under which each line was taken

    def find(self, spec: LineSpec) -> Location:
        location = find_line(self._udev, spec)
        self._check_spelling(location, spec)
        return location

    def _check_spelling(self, location: Location, spec: LineSpec) -> None:
        """Refuse a second name for a held line, which the runtime would treat as another line."""
        other = self._taken_as.get(location.key, spec.identity)
        if other != spec.identity and self.held(location) is not None:
            raise spelled_twice(location, other)

    def is_another_daemons(self, location: Location) -> bool:
        return location.info.consumer == CONSUMER and location.key not in self._manager.stored

    def held(self, location: Location) -> int | None:
        return self._manager.stored.get(location.key)

    def take(self, location: Location, spec: LineSpec, flags: int) -> int:
        self._check_spelling(location, spec)  # both spellings may be found before either is taken
        self._taken_as[location.key] = spec.identity
        if (fd := self.held(location)) is not None:
            try:
                uapi.value(fd)
                if flags:
                    uapi.configure(fd, flags)
                return fd
            except OSError as error:
                if error.errno != errno.ENODEV:
                    raise
            self.release(location)  # its chip was removed, and another chip has that number
        with _chip(location.node) as chip:
            try:
                fd = uapi.request(chip, location.offset, CONSUMER, flags)
            except OSError as error:
                if (
                    error.errno != errno.EBUSY
                    or not (info := uapi.line_info(chip, location.offset)).used
                ):
                    raise
                raise in_use(location, info) from None
        os.set_blocking(fd, False)
        self._manager.store(location.key, fd)
        return fd

    def release(self, location: Location) -> None:
        self._manager.discard(location.key)


class _Line:
    def __init__(self, lines: Lines, spec: LineSpec) -> None:
        self._lines = lines
        self._spec = spec
        self._location = lines.find(spec)
        self._fd = -1
        self.device = self._location.node

    def read(self) -> bool:
        with self._translate_errors():
            return uapi.value(self._fd)

    @contextlib.contextmanager
    def _translate_errors(self, advice: str = "") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno == errno.ENODEV:
                raise Unavailable(f"{self._location} has been removed") from None
            raise IO(f"{self._location}: {error.strerror}{advice}") from None


class Enable(_Line):
    """What `read` gives after `drive` depends on the GPIO chip (gpiod_direction_output).

    If the chip has no open-drain mode, gpiolib releases a line by making it an input, and `read`
    gives the level on the pin. An output-only chip, such as a 74HC595, either refuses that change
    or ignores it. `read` then gives the unchanged output latch. For a line that is an output, many
    chips give only the latch and not the level on the pin.
    """

    def open(self) -> None:
        with self._translate_errors():
            self._fd = self._lines.take(self._location, self._spec, 0)

    def drive(self, level: bool) -> None:
        flags = uapi.OUTPUT | uapi.DRIVE[self._spec.drive] | uapi.BIAS[self._spec.bias]
        releases = level and self._spec.drive == "open-drain"
        advice = '; if it is output-only, it needs drive = "push-pull"' if releases else ""
        with self._translate_errors(advice):
            uapi.configure(self._fd, flags, level)


class EdgeCounter:
    """Detects lost edges. A full kernel buffer drops its oldest event, leaving a gap in seqno."""

    def __init__(self) -> None:
        self._last: int | None = None

    def edges(self, events: list[uapi.Event]) -> list[Edge]:
        edges = []
        for nanoseconds, level, seqno in events:
            if self._last is None:
                # The previous daemon may have read the earlier events, so a first seqno above 1
                # means a loss only if the buffer is full.
                lost = seqno != 1 and len(events) >= uapi.EVENTS_KEPT
            else:
                lost = seqno != (self._last + 1) % 2**32
            self._last = seqno
            edges.append(Edge(nanoseconds / 1e9, level, lost))
        return edges


class Sense(_Line):
    def open(self) -> int | None:
        self._counter = EdgeCounter()
        flags = uapi.INPUT | uapi.BIAS[self._spec.bias]
        with self._translate_errors():
            try:
                self._fd = self._lines.take(self._location, self._spec, flags | uapi.BOTH_EDGES)
            except OSError:  # the line has no interrupt: usually ENXIO, but drivers differ
                self._fd = self._lines.take(self._location, self._spec, flags)
                return None
        return self._fd

    def edges(self) -> list[Edge]:
        with self._translate_errors():
            return self._counter.edges(uapi.events(self._fd))

    def close(self) -> None:
        self._lines.release(self._location)

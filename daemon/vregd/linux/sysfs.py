"""Attributes in sysfs.

The daemon keeps each file open. After a hotplug a path can lead to another device, but an open
descriptor cannot.
"""

import contextlib
import errno
import fcntl
import io
import os
import struct
from collections.abc import Callable, Iterator
from typing import TypeVar

from vregd.errors import IO, Unavailable
from vregd.linux.process import Taken
from vregd.text import quoted

FLOCK = struct.Struct("hhqqi0q")  # struct flock: type, whence, start, length, pid

T = TypeVar("T")


class NoAccess(Unavailable):
    """The file exists, but the daemon may not write it."""


class Removed(Unavailable):
    """The device was removed while its files were open."""


def text_of(path: str) -> str:
    """Return the file's text, or an empty string if it cannot be read."""
    try:
        with open(path, errors="replace") as file:
            return file.read().strip()
    except OSError:
        return ""


def no_access(path: str, code: int) -> NoAccess:
    if code == errno.EROFS:
        return NoAccess(
            f"cannot write {path}, for sysfs is mounted read-only here; give the service "
            "ReadWritePaths=/sys/devices, as vregd's own unit does"
        )
    return NoAccess(
        f"the daemon's user may not write {path}; install vregd's udev rules and run "
        '"udevadm trigger", or add that user to a group that may write the file'
    )


class Attribute:
    """An open sysfs file.

    The constructor raises `Unavailable`. A failed read or write raises OSError, which the caller
    converts with `translate_errors`.
    """

    def __init__(self, path: str, mode: str = "r") -> None:
        self.path = path
        flags = {"r": os.O_RDONLY, "w": os.O_WRONLY, "r+": os.O_RDWR}[mode]
        try:
            self._file = io.FileIO(os.open(path, flags), mode)
        except OSError as error:
            if mode != "r" and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise no_access(path, error.errno) from None
            raise Unavailable(f"cannot open {path}: {error.strerror}; check its driver") from None

    def close(self) -> None:
        if file := getattr(self, "_file", None):
            file.close()

    __del__ = close  # a reload drops a device without closing it

    def text(self) -> str:
        with self._named():
            return os.pread(self._file.fileno(), 4096, 0).decode(errors="replace").strip()

    def number(self) -> int:
        text = self.text()
        if not (text.isascii() and text.isdecimal()):
            raise IO(f"{self.path} gives {quoted(text)}, which is no number; check its driver")
        return int(text)

    def write(self, value: int | str) -> None:
        with self._named():
            os.pwrite(self._file.fileno(), f"{value}\n".encode(), 0)

    def lock(self, what: str, byte: int = 0) -> None:
        """Lock one byte, to keep other daemons out until the file is closed.

        This does not use flock(), because any user could flock() a world-readable file and so keep
        the daemon from starting. An fcntl() write lock needs write access. So only a write lock
        counts as another daemon's, and a conflicting read lock is ignored.
        """
        wanted = FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, byte, 1, 0)
        try:
            fcntl.fcntl(self._file, fcntl.F_OFD_SETLK, wanted)
        except (BlockingIOError, PermissionError):
            found, *_ = FLOCK.unpack(fcntl.fcntl(self._file, fcntl.F_OFD_GETLK, wanted))
            if found == fcntl.F_WRLCK:
                raise Taken(
                    f"{what} is locked by another vregd, or by this one under another name; "
                    "stop that one, or name it in one way only"
                ) from None

    @contextlib.contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            error.filename = self.path
            raise


@contextlib.contextmanager
def translate_errors(what: str, forget: Callable[[], None]) -> Iterator[None]:
    """Convert an OSError to `Removed` or `IO`.

    If the device has been removed, call `forget`, so that the next use looks it up again.
    """
    try:
        yield
    except OSError as error:
        if error.errno == errno.ENODEV:
            forget()
            raise Removed(f"{what} has been removed") from None
        raise IO(f"{error.filename or what}: {error.strerror}") from None


def retry_if_removed(access: Callable[[], T]) -> T:
    """Retry once if the device has been removed, because its driver may have been reloaded."""
    try:
        return access()
    except Removed:
        return access()

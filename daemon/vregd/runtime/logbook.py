"""An append-only history file, which is rewritten when it has grown too long.

The first line names the format and the boot. The daemon does not depend on the history, so a file
that cannot be read or written causes at most a warning in the log.
"""

import contextlib
import logging
import os
import stat
from collections.abc import Callable

from vregd.runtime.records import Store, encode, seal

FORMAT = 1
SLACK = 8 << 10  # bytes that a file may grow beyond twice its size after the last rewrite
LARGEST = 4 << 20  # the most bytes to read from a file
_SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK

log = logging.getLogger(__name__)


class Logbook:
    def __init__(self, store: Store, file_name: str, contents: Callable[[], bytes]) -> None:
        """`contents` gives all the lines that are worth keeping."""
        self.path = os.path.join(store.directory, file_name)
        self._header = seal(encode({"history": FORMAT, "tag": store.tag}).encode()) + b"\n"
        self._contents = contents
        self._room = 0  # the first append rewrites the file, which removes any torn line
        self._has_failed = False

    def read(self) -> list[bytes]:
        """The whole lines that earlier daemons of this boot have left."""
        try:
            with open(os.open(self.path, os.O_RDONLY | _SAFELY), "rb") as file:
                is_plain = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
                raw = file.read(LARGEST) if is_plain else b""
        except OSError:
            return []
        return raw.split(b"\n")[1:-1] if raw.startswith(self._header) else []

    def append(self, lines: bytes) -> None:
        """Append lines, or rewrite the file from `contents`, which must already include them."""
        self._room -= len(lines)
        if self._room >= 0:
            with contextlib.suppress(OSError):
                _write(self.path, os.O_APPEND, lines)
                return
        self._start_afresh()

    def _start_afresh(self) -> None:
        draft, lines = f"{self.path}.new", self._contents()
        try:
            _write(draft, os.O_CREAT | os.O_TRUNC, self._header + lines)
            os.replace(draft, self.path)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.unlink(draft)
            if not self._has_failed:
                log.warning("cannot keep the history in %s: %s", self.path, error.strerror)
            self._room, self._has_failed = 0, True
        else:
            self._room, self._has_failed = len(lines) + SLACK, False


def _write(path: str, flags: int, data: bytes) -> None:
    fd = os.open(path, os.O_WRONLY | _SAFELY | flags, 0o600)
    try:
        if os.write(fd, data) != len(data):
            raise OSError(0, "short write")
    finally:
        os.close(fd)

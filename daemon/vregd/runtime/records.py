"""The files of the runtime directory.

A record is one line: a CRC-32 in hex, a space, and a JSON object of `format`, `tag` and `data`. The
tag says which boot and which hardware the data is about. A record that fits in a page is
overwritten in place, because a signal cannot tear such a write. Its descriptor stays open, so a
full file system or a change of permissions cannot make the write fail.
"""

import contextlib
import json
import logging
import os
import types
import typing
import zlib
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from vregd.runtime import format1

FORMAT = 2
PAGE = 4096
LARGEST = 1 << 27

T = TypeVar("T", bound=tuple[Any, ...])

log = logging.getLogger(__name__)
encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class Foreign(ValueError):
    """The record is intact, but belongs to another boot or to other hardware."""


def _build(kind: Any, value: Any) -> Any:
    """Turn JSON back into the named tuples that it came from, checking every type on the way.

    Fields are matched by position. Old records stay valid if a field is added at the end, with a
    default.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        for choice in arguments:
            with contextlib.suppress(ValueError):
                return _build(choice, value)
    elif origin is tuple and isinstance(value, list):
        return tuple(_build(arguments[0], item) for item in value)
    elif origin is dict and isinstance(value, dict):
        return {key: _build(arguments[1], item) for key, item in value.items()}
    elif hasattr(kind, "_fields") and isinstance(value, list):
        kinds = kind.__annotations__.values()
        if len(kinds) - len(kind._field_defaults) <= len(value) <= len(kinds):
            return kind(*map(_build, kinds, value))
    elif type(value) is kind:
        if kind is str and b"\0" in value.encode():  # which also refuses lone surrogates
            raise ValueError("it holds text that D-Bus cannot carry")
        if kind not in (int, float) or 0 <= value < 2**63:
            return value
    raise ValueError("its contents make no sense")


def seal(body: bytes) -> bytes:
    return b"%08x %s" % (zlib.crc32(body), body)


def unseal(line: bytes) -> Any:
    """The JSON value in a line. Raises ValueError, and nothing else."""
    checksum, _, body = line.rstrip().partition(b" ")
    if checksum != b"%08x" % zlib.crc32(body):
        raise ValueError("it is torn")
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        raise ValueError("it is not a record") from None


def parse(raw: bytes, tag: dict[str, object], kind: type[T]) -> T:
    """Raises ValueError, and nothing else, for a record that must not be trusted."""
    record = unseal(raw)
    try:
        version, theirs, data = record["format"], dict(record["tag"]), record["data"]
    except (ValueError, TypeError, KeyError):
        raise ValueError("it is not a record") from None
    if version not in (1, FORMAT):
        raise ValueError("it has another format version")
    if theirs.get("boot") != tag["boot"]:
        raise Foreign("it is from an earlier boot")
    if theirs != tag:
        raise Foreign("it is about other hardware")
    if version == 1 and kind in format1.UPGRADES:
        return typing.cast(T, _build(format1.UPGRADES[kind], data).upgraded())
    return typing.cast(T, _build(kind, data))


class Record(Generic[T]):
    def __init__(self, path: str, tag: dict[str, object], kind: type[T]) -> None:
        self.path = path
        #: True if a file existed that may have been for this boot and hardware, but was unusable.
        self.corrupt = False
        #: Why the last save failed, if it did.
        self.failure = ""
        self._tag = tag
        self._kind = kind
        self._prefix = encode({"format": FORMAT, "tag": tag})[:-1] + ',"data":'
        self._fd: int | None = None
        self._size = 0

    def load(self, check: Callable[[T], bool] = lambda data: True) -> T | None:
        try:
            # Opened for writing too: a record that cannot be written may have gone stale.
            self._fd = os.open(self.path, os.O_RDWR | os.O_NOFOLLOW)
            raw = os.pread(self._fd, min(os.fstat(self._fd).st_size, LARGEST), 0)
            self._size = len(raw)
            data = parse(raw, self._tag, self._kind)
            if not check(data):
                raise ValueError("its values do not fit the chip")
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError) as error:
            why = error.strerror if isinstance(error, OSError) else error
            log.warning("setting %s aside: %s", self.path, why)
            self.corrupt = not isinstance(error, Foreign)
            self.close()
            with contextlib.suppress(OSError):
                os.replace(self.path, f"{self.path}.aside")
            return None
        return data

    def save(self, data: T) -> bool:
        """Write the record.

        If that fails, delete it so that it cannot go stale, and return False.
        """
        line = seal(f"{self._prefix}{encode(data)}}}".encode())
        try:
            if self._fd is not None and max(len(line) + 1, self._size) <= PAGE:
                self._write(self._fd, line.ljust(self._size - 1))
            else:
                self._replace(line)
        except OSError as error:
            self._destroy()
            if not self.failure:
                log.error("cannot write %s: %s", self.path, error.strerror)
            self.failure = f"cannot write {self.path}: {error.strerror}"
            return False
        self.failure = ""
        return True

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None

    def _write(self, fd: int, line: bytes) -> None:
        self._size = len(line) + 1
        if os.pwrite(fd, line + b"\n", 0) != self._size:
            raise OSError(0, "short write")

    def _replace(self, line: bytes) -> None:
        draft = f"{self.path}.new"
        fd = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o600)
        try:
            self._write(fd, line)
            os.replace(draft, self.path)
        except OSError:
            os.close(fd)
            raise
        self.close()
        self._fd = fd

    def _destroy(self) -> None:
        if self._fd is not None:
            with contextlib.suppress(OSError):
                os.ftruncate(self._fd, 0)
        self.close()
        with contextlib.suppress(OSError):
            os.unlink(self.path)


class Store:
    def __init__(self, directory: str, boot_id: str, simulated: bool) -> None:
        self.directory = directory
        self.tag = {"boot": boot_id, "simulated": simulated}

    def record(self, file_name: str, kind: type[T], **hardware: object) -> Record[T]:
        return Record(os.path.join(self.directory, file_name), self.tag | hardware, kind)

    def remove_others(self, suffix: str, kept: Iterable[str]) -> None:
        """Delete the files that end in `suffix`, except those whose paths are in `kept`."""
        paths = set(kept)
        with contextlib.suppress(OSError), os.scandir(self.directory) as entries:
            for entry in entries:
                if entry.name.endswith(suffix) and entry.path not in paths:
                    os.unlink(entry.path)

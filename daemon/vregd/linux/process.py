"""The daemon's process settings, and the locks that keep a second daemon out."""

import contextlib
import fcntl
import os
import resource

from vregd.errors import Unavailable, VregError


class AlreadyRunning(VregError):
    """Another daemon has the hardware."""


class Taken(Unavailable):
    """Another daemon has this device."""


def boot_id() -> str:
    with open("/proc/sys/kernel/random/boot_id") as file:
        return file.read().strip()


def tune() -> None:
    """Call this before any thread starts, because threads inherit the timer slack."""
    # By default the kernel may stretch a wait by 50 µs, a quarter of a typical step.
    with contextlib.suppress(OSError), open("/proc/self/timerslack_ns", "w") as file:
        file.write("1000")
    # Raise the limit on open files, because each rail keeps its records and its lines open.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def claim_directory(path: str) -> None:
    """Make the runtime directory, and keep other daemons out of it until this one exits."""
    try:
        os.makedirs(path, 0o700, exist_ok=True)
        fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise VregError(
            f"cannot use the runtime directory {path}: {error.strerror}; "
            "give --runtime-dir a directory on a tmpfs that this user may write"
        ) from None
    if not try_lock(fd):
        os.close(fd)
        raise AlreadyRunning(f"another vregd is using {path}; stop that one first")

"""Runs the real daemon with a simulated board on a private message bus."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple
from urllib.parse import quote

from vregd.errors import VregError

START_TIMEOUT = 60.0  # seconds
READY = " is ready: "
# Pass this program's sys.path to the daemon, because a distribution package has private modules.
LAUNCH = "import sys; sys.path[:] = sys.argv.pop(1).split(':'); import vregd.__main__"
BUS_CONFIG = """<busconfig>
  <listen>{address}</listen>
  <auth>EXTERNAL</auth>
  <policy context="default">
    <allow own="*"/> <allow send_destination="*"/> <allow receive_sender="*"/>
  </policy>
</busconfig>
"""


class Sandbox(NamedTuple):
    address: str
    log: str
    daemon: subprocess.Popen[bytes]
    restart: Callable[[], subprocess.Popen[bytes]]


@contextlib.contextmanager
def _running(command: list[str], log: str) -> Iterator[subprocess.Popen[bytes]]:
    # The child gets its own session, so Ctrl-C reaches only vregctl, which then stops the children
    # in order.
    with open(log, "ab") as file:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True
        )
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def _wait_until(ready: Callable[[], bool], process: subprocess.Popen[bytes], log: str) -> None:
    deadline = time.monotonic() + START_TIMEOUT
    while not ready():
        if process.poll() is not None or time.monotonic() > deadline:
            raise VregError(f"the simulation did not start:\n{_text_of(log).strip()}")
        time.sleep(0.01)


def _text_of(path: str) -> str:
    with open(path, errors="replace") as file:
        return file.read()


def _listens(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(path) == 0


@contextlib.contextmanager
def sandbox(config: str) -> Iterator[Sandbox]:
    dbus_daemon = shutil.which("dbus-daemon")
    if dbus_daemon is None:
        raise VregError(
            "the demo needs dbus-daemon; install it (Debian and Ubuntu: apt install dbus)"
        )
    # A socket's path must be short.
    parent = None if len(tempfile.gettempdir()) < 60 else "/tmp"
    with tempfile.TemporaryDirectory(prefix="vregd-demo-", dir=parent) as directory:
        path, bus_config, log = (os.path.join(directory, n) for n in ("bus", "bus.conf", "log"))
        address = f"unix:path={quote(path)}"
        with open(bus_config, "w") as file:
            file.write(BUS_CONFIG.format(address=address))
        with contextlib.ExitStack() as processes:
            bus_log = f"{directory}/bus.log"
            command = [dbus_daemon, "--nofork", f"--config-file={bus_config}"]
            bus = processes.enter_context(_running(command, bus_log))
            _wait_until(lambda: _listens(path), bus, bus_log)

            def start() -> subprocess.Popen[bytes]:
                command = [sys.executable, "-P", "-c", LAUNCH, ":".join(sys.path), "--simulate"]
                command += [
                    "--config",
                    config,
                    "--bus",
                    address,
                    "--runtime-dir",
                    f"{directory}/run",
                ]
                earlier = _text_of(log).count(READY) if os.path.exists(log) else 0
                daemon = processes.enter_context(_running(command, log))
                _wait_until(lambda: _text_of(log).count(READY) > earlier, daemon, log)
                return daemon

            yield Sandbox(address, log, start(), start)

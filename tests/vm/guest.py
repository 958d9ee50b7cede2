"""The packaged service in the guest, as an operator reaches it."""

import contextlib
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

from tests.support import boards, wires
from tests.vm import boardlink
from tests.vm.far_side import LINES, FarSide
from vregd import names

CONFIG = Path(names.DEFAULT_CONFIG)
SYSLOG = Path("/run/messages")
DEBIAN_12 = "VERSION_CODENAME=bookworm" in Path("/etc/os-release").read_text()
PATIENCE = 90.0  # seconds; the guest's CPU is emulated


def run(*command, check=True, **settings):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=False, **settings
    )
    assert not (check and done.returncode), f"{command}: {done.stdout}{done.stderr}"
    return done


def eventually(condition, what=lambda: "a condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what()}"
        time.sleep(0.1)
    return result


def unit(name):
    return run("systemctl", "show", "--value", "-p", name, "vregd").stdout.strip()


def board(top=None, **rails):
    """A board whose lines the module has, and whose times suit a slow CPU."""
    for name, rail in rails.items():
        for key, pin in (("enable_gpio", "EN"), ("power_good_gpio", "PG")):
            if rail.get(key) is boards.WIRED:
                rail[key] = f"{name.upper()}_{pin}"
        if rail.get("pwm") is boards.WIRED:
            rail["pwm"] = {"chip": "boardlink-pwm", "channel": 0, "period": "1400 ns"}
        if "select_gpios" in rail:
            rail["select_gpios"] = [f"SEL{n}" for n in range(len(rail["select_gpios"]))]
        rail["poll_interval"] = "500 ms"
        if rail["chip"] != "kernel":
            rail.setdefault("debounce", "20 ms")
    return boards.board(top, **rails) | {"bus": {"main": {"adapter": "boardlink-i2c"}}}


def unpolled(description):
    """So that only udev's word can bring a rail back."""
    for rail in description["rail"].values():
        rail["poll_interval"] = "3600 s"
    return description


def booted(wire_log):
    return (Guest if Path("/run/systemd/system").exists() else BusyBoxGuest)(wire_log)


class Guest:
    far: FarSide | None = None

    def __init__(self, wire_log):
        run("modprobe", "boardlink", f"names={','.join(LINES)}")
        shutil.rmtree("/run/vregd", ignore_errors=True)
        self.wires = wires.WireLog(wire_log)
        self.wires.note("unlogged")  # the checker hears only of the calls that `set` makes
        self._began = f"@{time.time():.6f}"

    def describe(self, description):
        text = description if isinstance(description, str) else boards.toml(description)
        CONFIG.write_text(text)
        self.wires.board(text)

    def build(self, description, adapter=1, update_interval=0.0, presets=None, late=False):
        """With `late`, the test itself plugs the PWM chip, the clocks and the regulators."""
        self.describe(description)
        self.far = FarSide(CONFIG, self.wires.path, update_interval, presets)
        if not late:
            self.far.soc.plug()
        if adapter is not None:
            self.plug(boardlink.ADAPTER, adapter)

    def start(self, description, *more, **keys):
        self.build(description, *more, **keys)
        self.restart()

    def restart(self):
        run("systemctl", "restart", "vregd")
        # On an emulated CPU, udev may grant a new export later than the daemon waits for it.
        for rail in self.far.soc.pwm_rails if self.far else ():
            eventually(lambda r=rail: "may not write" not in self._why_unavailable(r))

    def stop(self):
        """And let the lines go."""
        run("systemctl", "stop", "vregd")
        if unit("NFileDescriptorStore") != "0":
            run("systemctl", "clean", "--what=fdstore", "vregd")

    def _why_unavailable(self, rail):
        found = self.properties(rail)
        return found["StateReason"] if found["State"] == "unavailable" else ""

    def outlive(self, *command):
        """Start a program that runs until the machine is off."""
        run("systemd-run", "--same-dir", "-p", "DefaultDependencies=no", *command)

    def plug(self, device, number):
        self.far.link.plug(device, number)
        run("udevadm", "settle")

    def close(self):
        self.stop()
        CONFIG.unlink(missing_ok=True)
        if self.far:
            self.far.link.unplug(boardlink.ADAPTER)
            self.far.close()

    def journal(self, *matches):
        lines = run("journalctl", "-o", "json", "--since", self._began, *matches or ["-u", "vregd"])
        return [json.loads(line) for line in lines.stdout.splitlines()]

    @property
    def log(self):
        run("journalctl", "--sync")
        return "\n".join(str(entry["MESSAGE"]) for entry in self.journal())

    def command(self, rail, member, *arguments):
        where = (names.rail_path(rail), names.RAIL) if rail else (names.MANAGER_PATH, names.MANAGER)
        return [
            "busctl",
            "--timeout=90",
            "call",
            names.BUS_NAME,
            *where,
            member,
            *map(str, arguments),
        ]

    def call(self, rail, member, *arguments, **settings):
        return run(*self.command(rail, member, *arguments), **settings)

    def set(self, rail, millivolts):
        answered = self.wires.call("busctl", rail, "SetVoltage", [millivolts * 1000])
        assert (
            self.call(rail, "SetVoltage", "u", millivolts * 1000).stdout == f"u {millivolts}000\n"
        )
        answered([millivolts * 1000])

    def properties(self, rail):
        ask = (names.BUS_NAME, names.rail_path(rail), names.PROPERTIES, "GetAll", "s", names.RAIL)
        reply = run("busctl", "--json=short", "--auto-start=no", "call", *ask, check=False).stdout
        found = json.loads(reply)["data"][0] if reply else {}
        return {name: value["data"] for name, value in found.items()}

    def until(self, rail, **wanted):
        def matches():
            found = self.properties(rail)
            return wanted.items() <= found.items() and found

        return eventually(matches, lambda: f"{wanted} in {self.properties(rail)}")

    def kill(self):
        """kill -9, and wait for systemd's next daemon."""
        pid = unit("MainPID")
        os.kill(int(pid), 9)
        self.wires.note("killed")
        self.await_successor(pid)

    def await_successor(self, pid):
        eventually(lambda: unit("MainPID") not in ("0", pid) and unit("SubState") == "running")
        self.wires.note("started")

    @contextlib.contextmanager
    def quiet(self):
        since = time.monotonic()
        yield
        self.wires.note("quiet", since=since, promise="no glitch")


class BusyBoxGuest(Guest):
    """With no systemd: BusyBox has booted it, and the init script runs on BusyBox's commands."""

    def __init__(self, wire_log):
        # Both have read their rules before the package made the user.
        run("pkill", "-HUP", "dbus-daemon")
        run("udevadm", "control", "--reload")
        super().__init__(wire_log)
        run("udevadm", "trigger", "--settle", "--subsystem-match=gpio")
        self._logged = len(SYSLOG.read_text())

    def service(self, action, check=True):
        return run("/etc/init.d/S35vregd", action, check=check, env={"PATH": "/busybox:/usr/bin"})

    def restart(self):
        self.service("restart")

    def stop(self):
        self.service("stop")

    def outlive(self, *command):
        subprocess.Popen(command, start_new_session=True)

    @property
    def log(self):
        return SYSLOG.read_text()[self._logged :]

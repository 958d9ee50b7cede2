"""The installed init script, on the simulator, with Debian's commands and with BusyBox's."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.boards import ROOT, board, write_only
from tests.support.rig import eventually

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="start-stop-daemon needs root")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A prefix with the script, and the place of its settings, at the top."""
    prefix, source = tmp_path_factory.mktemp("prefix"), tmp_path_factory.mktemp("source")
    for entry in ("Makefile", "config", "daemon", "dbus", "docs", "packaging", "systemd"):
        (source / entry).symlink_to(ROOT / entry)
    settings = {"INIT": "sysv", "PREFIX": prefix, "DESTDIR": source / "staged"}
    settings |= {"INITSCRIPT": prefix / "S35vregd", "DEFAULTS": prefix / "defaults"}
    make = ["make", "-sC", source, "install", f"TARGET_PYTHON={sys.executable}"]
    subprocess.run([*make, *(f"{key}={value}" for key, value in settings.items())], check=True)
    shutil.copytree(source / "staged" / prefix.relative_to("/"), prefix, dirs_exist_ok=True)
    assert not list(prefix.rglob("*.service"))
    return prefix


class Service:
    def __init__(self, rig, prefix, directory, commands):
        self.rig, self.directory = rig, directory
        self.script, self.defaults = prefix / "S35vregd", prefix / "defaults"
        (own := directory / "bin").mkdir()
        for name in ("sh", "start-stop-daemon", "setsid", "sleep", "tr", "grep"):
            if commands == "busybox":
                (own / name).symlink_to(shutil.which("busybox"))
        self._shell = own / "sh" if commands == "busybox" else "/bin/sh"
        self._environment = os.environ | {"PATH": f"{own}:{os.environ['PATH']}"}
        self.defaults.write_text(
            f"VREGD_USER=root VREGD_BUS={rig.address} VREGD_CONFIG={rig.config}\n"
            f"VREGD_RUNTIME_DIR={rig.runtime} VREGD_ARGS='--simulate --wire-log {rig.wires.path}'\n"
            f"VREGD_LOGGER='cat >> {rig.directory}/log'\n"
            "modprobe() { :; }\n"  # not on this machine
        )

    def __call__(self, action, parent=(), **environment):
        command = [*parent, self._shell, self.script, action]
        done = subprocess.run(
            command,
            stdout=-1,
            stderr=-2,
            text=True,
            env=self._environment | environment,
            check=False,
        )
        return done.returncode, done.stdout

    @property
    def supervisor(self):
        return int(Path(f"{self.rig.runtime}.pid").read_text())

    @property
    def daemon(self):
        return int(Path(f"/proc/{self.supervisor}/task/{self.supervisor}/children").read_text())

    async def start_low(self):
        self.rig.describe(board(core=write_only(always_on=True)))
        assert self("start") == (0, "vregd: started\n")
        self.rig.wires.note("started")
        self.rig.client = await self.rig.connect()
        await self.rig["core"].set_voltage(900_000)


@pytest.fixture(params=["debian", "busybox"])
def service(request, rig, installed, tmp_path):
    rig.start_bus()
    yield (service := Service(rig, installed, tmp_path, request.param))
    service("stop")


async def test_it_starts_once_restarts_after_a_crash_and_stops_without_moving_a_rail(rig, service):
    await service.start_low()
    assert service("start") == (0, "vregd: already running\n")
    with rig.quiet():
        os.kill(service.daemon, signal.SIGKILL)
        rig.wires.note("killed", with_chips=True)
        await eventually(lambda: rig.log.count(" is ready: ") == 2)
        rig.wires.note("started")
        assert "the daemon ended with status 137" in rig.log
        assert (await rig["core"].properties()).voltage == 900_000
        assert service("reload") == (0, "reloaded\n")
        assert service("restart") == (0, "vregd: stopped\nvregd: started\n")
        assert service("status") == (0, "vregd: running\n")
        daemon = service.daemon
        assert service("stop", RUNLEVEL="5") == (0, "vregd: stopped\n")
    assert not Path(f"/proc/{daemon}").exists() and rig.wires.output("core") == 900
    assert service("status") == (3, "vregd: not running\n")


@pytest.mark.parametrize("way", ["sysvinit", "rcK", "by name, after a crash"])
async def test_a_shutdown_raises_a_low_rail(rig, service, way):
    await service.start_low()
    (caller := service.directory / "rcK").write_text('"$@"; exit')
    if "crash" in way:
        os.kill(service.daemon, signal.SIGKILL)
        rig.wires.note("killed", with_chips=True)
        rig.wires.note("started")
    answered = rig.wires.call("init", None, "PrepareForShutdown", [])
    outcome = {
        "sysvinit": lambda: service("stop", RUNLEVEL="6"),
        "rcK": lambda: service("stop", parent=("sh", caller)),
    }.get(way, lambda: service("shutdown"))()
    answered([])
    assert outcome == (0, "ready for shutdown\nvregd: stopped\n")
    assert rig.wires.output("core") == 1100


async def test_a_missing_or_broken_configuration_starts_and_stops_nothing(rig, service):
    status, text = service("start")
    assert status == 0 and "describe the board in" in text and service("status")[0] == 3
    await service.start_low()
    daemon = service.daemon
    rig.config.write_text("typo = 1\n" + rig.config.read_text())
    status, text = service("restart")
    assert status == 1 and "typo" in text and service.daemon == daemon
    service("stop")
    assert service("start")[0] == 1 and service("status")[0] == 3


async def test_a_daemon_that_hangs_does_not_hold_up_a_shutdown(rig, service):
    await service.start_low()
    os.kill(service.daemon, signal.SIGSTOP)
    service.defaults.write_text(service.defaults.read_text() + "VREGD_TIMEOUT=3\n")
    status, text = service("shutdown")
    rig.wires.note("killed", with_chips=True)
    assert status == 1 and "not all rails are known" in text and text.endswith("vregd: stopped\n")


async def test_a_daemon_that_hangs_is_killed_and_one_without_a_supervisor_is_reported(rig, service):
    await service.start_low()
    os.kill(service.daemon, signal.SIGSTOP)
    patient = service.defaults.read_text()
    service.defaults.write_text(patient + "VREGD_TIMEOUT=3\n")
    assert "killing it" in service("stop")[1]
    rig.wires.note("killed", with_chips=True)
    service.defaults.write_text(patient)

    assert service("start")[0] == 0
    daemon = service.daemon
    try:
        os.kill(service.supervisor, signal.SIGKILL)
        await eventually(lambda: service("status")[0] == 3)
        for action in ("stop", "start"):
            status, text = service(action)
            assert status == 1 and "does not supervise" in text
    finally:
        os.kill(daemon, signal.SIGKILL)

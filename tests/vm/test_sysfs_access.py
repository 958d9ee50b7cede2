"""The service may write the sysfs files that it needs, whenever they appear, and no others."""

import json
import time
from pathlib import Path

from tests.support.boards import clock, kernel, pwm, select, toml
from tests.vm.guest import board, run, unit, unpolled
from tests.vm.soc import CPUFREQ, GPU, PWM_CHIPS

CEILING = CPUFREQ / "policy0/scaling_max_freq"
CLOCKS = {"cpu": clock("core"), "gpu": clock("core", devfreq="boardlink-gpu")}


def everything(clocks=CLOCKS, **rails):
    return board({"clock": clocks}, core=pwm(boot_voltage="1.25 V"), log=kernel(), **rails)


def as_the_service(*command):
    inside = ("nsenter", "--mount", "--target", unit("MainPID"))
    user = ("setpriv", "--reuid=vregd", "--regid=vregd", "--init-groups")
    return run(*inside, *user, *command, check=False)


def test_the_service_can_write_no_other_file_in_sysfs(guest):
    guest.start(everything())
    guest.set("core", 1000)
    (chip,) = PWM_CHIPS.iterdir()
    needed = {CEILING, GPU.resolve() / "max_freq", chip / "export"}
    needed |= {chip / "pwm0" / name for name in ("period", "duty_cycle", "polarity", "enable")}
    writable = as_the_service("find", "/sys", "-type", "f,d", "-writable").stdout.split()
    assert set(map(Path, writable)) == needed
    for path, value in (
        (chip / "unexport", 0),
        (CEILING.with_name("scaling_governor"), "schedutil"),
    ):
        assert "Permission denied" in as_the_service("sh", "-c", f"echo {value} > {path}").stderr


def test_devices_that_come_late_or_again_are_granted_and_noticed(guest):
    guest.start(unpolled(everything()), late=True)
    assert "no PWM chip" in guest.until("core", State="unavailable")["StateReason"]
    guest.until("log", State="unavailable")
    guest.far.soc.plug()
    guest.until("log", State="on")
    guest.until("core", State="on", Clocks={"cpu": 1_800_000_000, "gpu": 1_800_000_000})
    guest.set("core", 1100)
    guest.far.soc.plug_clocks()  # as if their drivers had been reloaded
    run("udevadm", "settle")
    guest.set("core", 950)
    assert (CEILING.read_text(), (GPU / "max_freq").read_text()) == ("1000000\n", "1000000000\n")


def test_a_reload_can_add_a_clock(guest):
    guest.build(everything())
    guest.describe(everything({"gpu": CLOCKS["gpu"]}))
    guest.restart()
    guest.describe(everything())
    run("systemctl", "reload", "vregd")
    guest.set("core", 950)
    assert CEILING.read_text() == "1000000\n"


def test_missing_access_is_reported_with_the_file_and_the_fix(guest):
    guest.build(everything())
    run("chgrp", "root", CEILING)
    guest.restart()
    guest.wires.note("inject", rail="core", fault="clock-failure", arguments={})
    refusal = guest.call("core", "SetVoltage", "u", 900_000, check=False).stderr
    for text in (refusal, run("vregctl", "check", "--probe").stdout):
        assert f"may not write {CEILING}" in text and "udevadm trigger" in text
    assert not guest.wires.entries("core", "pwm")
    run("udevadm", "trigger", "--settle", "--subsystem-match=cpu")
    guest.wires.note("remove", rail="core", fault="clock-failure")
    guest.set("core", 1200)

    override = Path("/run/systemd/system/vregd.service.d/read-only.conf")
    override.parent.mkdir(exist_ok=True)
    override.write_text("[Service]\nReadWritePaths=\n")
    try:
        run("systemctl", "daemon-reload")
        run("systemctl", "restart", "vregd")
        reason = guest.until("core", State="unavailable")["StateReason"]
    finally:
        override.unlink()
        run("systemctl", "daemon-reload")
    assert "/export, for sysfs is mounted read-only" in reason and "ReadWritePaths=" in reason


def test_a_second_daemon_gets_no_channel_clock_or_select_line(guest, tmp_path):
    guest.start(everything(io=select()))
    guest.until("io", State="on")
    other_channel = pwm(pwm={"chip": "boardlink-pwm", "channel": 1, "period": "1400 ns"})
    rivals = {
        "boardlink-pwm channel 0": board(core=pwm()),
        "cpufreq policy0": board({"clock": {"cpu": clock("core")}}, core=other_channel),
        "line 14": board(io=select()),
    }
    since, config = time.monotonic(), tmp_path / "second.toml"
    for device, description in rivals.items():
        config.write_text(toml(description))
        command = ("vregd", "--bus", "session", "--config", config, "--runtime-dir", tmp_path)
        second = run("dbus-run-session", "--", *command, check=False)
        assert second.returncode == 1 and "another vregd" in second.stderr
        assert device in second.stderr
    assert not guest.wires.entries(since=since)


def test_probe_finds_them_all_and_exports_and_moves_nothing(guest):
    guest.build(everything(io=select()), late=True)
    guest.far.soc.tables["cpufreq"] = [1_000_000_000, 2_000_000_000]
    guest.far.soc.plug()
    run("udevadm", "settle")
    since = time.monotonic()
    found = json.loads(run("vregctl", "check", "--probe", "--json").stdout)
    devices = {rail["Name"]: rail["Devices"] for rail in found["Rails"]}
    assert devices["core"]["pwm"].endswith("/pwm0 (not exported yet)")
    assert devices["core"]["clock cpu"] == str(CEILING.parent)
    assert devices["core"]["clock gpu"] == str(GPU.resolve())
    assert "line 14" in devices["io"]["select_gpios"] and "line 15" in devices["io"]["select_gpios"]
    causes = str(found["Problems"])
    assert "cannot go below 1000 MHz" in causes and "offers 2000 MHz" in causes
    assert "may not write" not in causes
    assert not list(PWM_CHIPS.glob("*/pwm?"))
    assert not [e for e in guest.wires.everything() if e["time"] > since and "rail" in e]

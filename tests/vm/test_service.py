"""The package and its unit: crashes, restarts, upgrades, access and sleep."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.boards import PINS, readable, select, switched, write_only
from tests.vm.guest import CONFIG, DEBIAN_12, board, eventually, run, unit

since_systemd_254 = pytest.mark.skipif(DEBIAN_12, reason="Debian 12 has systemd 252")


def test_with_no_config_it_touches_nothing_and_says_what_to_do(guest):
    assert "systemctl restart vregd" in Path("install.log").read_text()
    run("systemctl", "restart", "vregd")
    assert unit("ActiveState") == "inactive"
    assert "describe the board in /etc/vregd/vregd.toml" in guest.log
    assert run("vregctl", "status", check=False).returncode == 3


def test_the_packaged_demo_runs():
    assert "back in regulation" in run("vregctl", "demo").stdout


def test_the_package_carries_libraries_only_for_debian_12():
    code = "import vregd, dbus_fast, tomli; print(dbus_fast.__file__, tomli.__file__)"
    assert run("python3", "-c", code).stdout.count("/vregd/_vendor/") == (2 if DEBIAN_12 else 0)
    depends = run("dpkg-query", "--show", "--showformat=${Depends}", "vregd").stdout
    assert ("python3-dbus-fast" in depends) != DEBIAN_12


def test_the_bus_gives_the_name_to_no_ordinary_user():
    serving = run("systemctl", "show", "--value", "-p", "Id", "dbus.service").stdout
    assert serving == ("dbus.service\n" if DEBIAN_12 else "dbus-broker.service\n")
    driver = ("org.freedesktop.DBus", "/org/freedesktop/DBus", "org.freedesktop.DBus")
    ask = ("busctl", "call", *driver, "RequestName", "su", "io.vregd1", 4)
    assert run(*ask, user="vregd", cwd="/").stdout == "u 1\n"
    assert "Access denied" in run(*ask, user="nobody", cwd="/", check=False).stderr


def test_the_unit_is_confined():
    report = run("systemd-analyze", "security", "vregd").stdout
    assert float(re.search(r"exposure level for vregd.service: ([\d.]+)", report)[1]) <= 2.0
    print(report.splitlines()[-1])


def test_a_call_activates_it_and_it_reports_to_systemd(guest):
    guest.build(board(core=write_only(), io=switched()))
    guest.set("core", 1090)
    guest.call("io", "Disable")
    eventually(lambda: unit("StatusText") == "rails: 1 on, 1 off")
    assert run("ps", "-o", "user=", unit("MainPID")).stdout == "vregd\n"
    (entry,) = eventually(lambda: guest.journal("VREGD_RAIL=core", "VREGD_EVENT=change"))
    assert entry["VREGD_CALLER_UID"] == "0" and "SetVoltage(1090000)" in entry["MESSAGE"]


def test_twenty_kills_during_ramps_move_no_line_and_make_no_large_step(guest):
    slow = {"slew_rate": "100 mV/s", "max_step": "20 mV"}
    guest.start(board(core=write_only(**PINS, **slow), gpu=readable(**slow), io=switched()))
    guest.call("io", "Disable")
    guest.set("core", 1100)
    for number in range(20):
        rail, goal = ("core", "gpu")[number % 4 // 3], (850, 1250)[number % 2]
        goal = goal if abs(guest.wires.output(rail) - goal) > 100 else 2100 - goal
        since = time.monotonic()
        with subprocess.Popen(guest.command(rail, "SetVoltage", "u", goal * 1000)) as call:
            eventually(lambda: len(guest.wires.voltages(rail, since)) > number % 3)  # noqa: B023
            guest.kill()
        assert call.returncode != 0, "the ramp was over before the kill"
        guest.until(rail, State="on", Voltage=goal * 1000)
        assert guest.wires.output(rail) == goal
    assert guest.wires.switches() == ["io low"]
    assert (guest.properties("io")["State"], unit("NFileDescriptorStore")) == ("off", "4")


def test_a_restart_an_upgrade_and_a_broken_config_move_nothing(guest):
    guest.start(board(core=write_only(), io=switched()))
    guest.call("io", "Disable")
    guest.set("core", 1000)
    with guest.quiet():
        run("systemctl", "restart", "vregd")
        pid = unit("MainPID")
        run("dpkg", "-i", "vregd.deb")
        assert unit("MainPID") not in ("0", pid)
        # Whether a needless start of the sleep unit reaches the daemon is a race, so look for it.
        script = run("dpkg-query", "--control-show", "vregd", "postinst").stdout.splitlines()
        started = " ".join(line for line in script if "deb-systemd-invoke" in line)
        assert "'vregd.service'" in started and "vregd-sleep" not in started

        good = CONFIG.read_text()
        CONFIG.write_text(good + "typo = 1\n")
        assert run("systemctl", "reload", "vregd", check=False).returncode
        assert run("systemctl", "restart", "vregd", check=False).returncode
        eventually(lambda: guest.log.count("typo: this key is not known") > 3)
        CONFIG.write_text(good)
        guest.until("io", State="off")
        guest.until("core", Voltage=1_000_000, VoltageSource="commanded")
        run("systemctl", "reload", "vregd")


@since_systemd_254
def test_a_stop_moves_no_line(guest):
    guest.start(board(core=select(), gpu=write_only(**PINS), io=switched()))
    guest.call("io", "Disable")
    guest.set("core", 1000)
    guest.set("gpu", 1000)
    since = time.monotonic()
    run("systemctl", "stop", "vregd")
    run("systemctl", "daemon-reload")
    assert (unit("MainPID"), unit("NFileDescriptorStore")) == ("0", "6")
    by_hand = run("dbus-run-session", "--", "vregd", "--bus=session", check=False)
    assert "systemctl clean --what=fdstore vregd" in by_hand.stderr

    run("systemctl", "start", "vregd")
    guest.until("io", State="off")
    for rail in ("core", "gpu"):
        guest.until(rail, State="on", Voltage=1_000_000)
    assert not guest.wires.switches(since) and not guest.wires.entries(None, "select", since)
    assert [guest.wires.output(rail) for rail in ("core", "gpu", "io")] == [1000, 1000, 0]


@since_systemd_254
def test_a_disabled_unit_lets_its_lines_go_when_it_stops(guest):
    guest.start(board(io=switched()))
    guest.call("io", "Disable")
    try:
        run("systemctl", "disable", "--now", "vregd")
        eventually(lambda: guest.wires.switches() == ["io low", "io floating"])
    finally:
        run("systemctl", "enable", "vregd")


@since_systemd_254
def test_a_soft_reboot_is_no_shutdown_and_moves_nothing(guest):
    rails = {"core": write_only(), "io": switched(), "tuner": switched(on_shutdown="off")}
    guest.start(board(**rails))
    guest.call("io", "Disable")
    guest.set("core", 900)
    pid, since = unit("MainPID"), time.monotonic()
    with guest.quiet():
        run("systemctl", "soft-reboot")
        count = ("systemctl", "show", "--value", "-p", "SoftRebootsCount")
        eventually(lambda: run(*count, check=False).stdout == "1\n")
        run("systemctl", "start", "graphical.target")
        guest.await_successor(pid)
        guest.until("core", State="on", Voltage=900_000, VoltageSource="commanded")
        guest.until("io", State="off")
    assert not guest.wires.switches(since)
    assert [guest.wires.output(rail) for rail in rails] == [900, 0, 5000]
    assert "stopped" in guest.log.splitlines() and "cannot ask systemd" not in guest.log
    guest.set("core", 950)


def test_after_its_lines_were_let_go_it_finds_out_what_the_rails_did(guest):
    guest.start(board(core=write_only(), io=switched()))
    guest.call("io", "Disable")
    guest.set("core", 1000)
    guest.stop()
    eventually(lambda: guest.wires.output("io"))
    with guest.quiet():
        run("systemctl", "start", "vregd")
    guest.until("io", State="on")
    guest.until("core", Voltage=1_000_000, VoltageSource="commanded")
    assert "was left off, but has come on" in guest.log


def test_a_restart_of_the_chip_while_the_daemon_is_dead_is_noticed(guest):
    guest.start(board(core=write_only(**PINS)))
    guest.set("core", 1000)
    os.kill(int(unit("MainPID")), 9)
    guest.far.inject("core", "brown-out")
    eventually(lambda: guest.wires.output("core") == 1100)
    eventually(lambda: guest.wires.output("core") == 1000)


def test_a_second_daemon_is_refused_before_it_touches_anything(guest, tmp_path):
    for rails in ({"core": write_only()}, {"io": switched()}):
        guest.start(board(**rails)) if not guest.far else guest.describe(board(**rails))
        run("systemctl", "restart", "vregd")
        since = time.monotonic()
        command = ("dbus-run-session", "--", "vregd", "--bus", "session", "--runtime-dir", tmp_path)
        second = run(*command, check=False)
        assert second.returncode == 1 and "another vregd" in second.stderr
        assert not guest.wires.entries(since=since)


def test_only_the_control_group_may_change_a_rail_and_it_has_no_device(guest):
    guest.start(board(core=write_only()))
    request = ("core", "SetVoltage", "u", 1_090_000)
    nobody = {"user": "nobody", "group": "nogroup", "cwd": "/"}
    assert "Access denied" in guest.call(*request, check=False, extra_groups=[], **nobody).stderr
    assert not guest.wires.voltages("core")
    assert json.loads(run("vregctl", "--json", "status", extra_groups=[], **nobody).stdout)
    member = {"extra_groups": ["vregd-control"], **nobody}
    guest.call(*request, **member)
    assert run("test", "-w", "/dev/i2c-1", check=False, **member).returncode == 1
    assert guest.journal("VREGD_EVENT=denied")[0]["VREGD_CALLER_UID"] == "65534"


def test_sleep_applies_the_profile_and_resume_restores_chips_that_reset(guest):
    top = {"sleep_profile": "nap", "profile": {"nap": {"core": "1.05 V", "io": "off"}}}
    description = board(top, core=write_only(), gpu=readable(eco_mode=True), io=switched())
    description["rail"]["gpu"]["poll_interval"] = "3600 s"
    guest.start(description)
    guest.set("core", 1150)
    guest.set("gpu", 1000)
    Path("/sys/power/pm_test").write_text("freezer")
    # This runs last before the kernel suspends, and holds it back until the chips have reset.
    hook = Path("/lib/systemd/system-sleep/wait")
    hook.parent.mkdir(exist_ok=True)
    hook.write_text('#!/bin/sh\n[ "$1" = post ] || read -r word < /run/go\n')
    hook.chmod(0o755)
    os.mkfifo("/run/go")
    run("systemctl", "mask", "--now", "--runtime", "systemd-logind")

    run("systemctl", "start", "--no-block", "suspend.target")
    with open("/run/go", "w"):
        assert (guest.wires.output("core"), guest.wires.output("io")) == (1050, 0)
        for rail in ("core", "gpu"):
            guest.far.inject(rail, "brown-out")
        eventually(lambda: guest.wires.output("core") == guest.wires.output("gpu") == 1100)
        answered = guest.wires.call("systemd", None, "PrepareForSleep", [False])
    eventually(lambda: guest.journal("VREGD_EVENT=resume"))
    answered([])
    assert "PM: suspend exit" in run("dmesg").stdout
    assert [guest.wires.output(rail) for rail in ("core", "gpu", "io")] == [1150, 1000, 5000]
    assert guest.properties("gpu")["EcoMode"] == "on"


def test_it_outlives_the_system_bus(guest):
    guest.start(board(io=switched(fault_response="latchoff")))
    pid = unit("MainPID")
    run("systemctl", "stop", "dbus.socket", "dbus.service")
    guest.far.inject("io", "short-circuit")
    eventually(lambda: guest.wires.switches() == ["io low"])
    run("systemctl", "start", "dbus.service")
    guest.until("io", State="latched")
    assert unit("MainPID") == pid


def test_a_hold_and_the_history_outlive_a_kill_and_a_restart_of_the_system_bus(guest):
    guest.start(board(io=switched(initial="off")))
    command = ("vregctl", "hold", "io", "--", "sh", "-c", "echo running; cat")
    with subprocess.Popen(command, stdin=-1, stdout=-1, stderr=subprocess.STDOUT) as holder:
        assert holder.stdout.readline() == b"running\n"
        guest.kill()
        run("systemctl", "restart", "dbus.service")
        assert b"the hold is lost" in holder.stdout.readline()
        assert b"the hold is taken again" in holder.stdout.readline()
    guest.until("io", State="off", Holds=[])
    events = json.loads(run("vregctl", "events", "--json").stdout)
    assert [e["Details"].get("Previous") for e in events if e["Kind"] == "started"][-1] == "crashed"
    assert any(event["Kind"] == "enabled" for event in events)

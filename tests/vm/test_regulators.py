"""Rails on a PWM, on select lines and in the kernel's hands."""

import errno
import json
import subprocess
import time
from pathlib import Path

from tests.support.boards import kernel, pwm, select, switched
from tests.vm import boardlink
from tests.vm.guest import board, eventually, run, unit
from tests.vm.soc import PWM_CHIPS


def test_a_pwm_is_adopted_and_no_restart_stop_or_sleep_moves_it(guest):
    guest.start(board(core=pwm()), presets={"core": {"duty": 595}})
    guest.until("core", State="on", Voltage=1_102_500)
    assert not guest.wires.entries("core", "pwm")
    guest.set("core", 1000)
    since = time.monotonic()
    guest.kill()
    run("systemctl", "stop", "vregd")
    run("systemctl", "start", "vregd")
    # This level of the test stops short of the devices, so the kernel leaves the PWM running.
    Path("/sys/power/pm_test").write_text("freezer")
    run("systemctl", "start", "systemd-suspend.service")
    eventually(lambda: guest.journal("VREGD_EVENT=resume"))
    assert "PM: suspend exit" in run("dmesg", "--read-clear").stdout
    guest.until("core", State="on", Voltage=1_000_000)
    assert not guest.wires.entries("core", "pwm", since)
    assert [path.read_text() for path in PWM_CHIPS.glob("*/pwm?/enable")] == ["1\n"]


def test_a_stopped_pwm_runs_only_once_it_has_its_period_and_duty(guest):
    stopped = {"core": {"period": 0, "duty": 0, "enabled": False}}
    guest.start(board(core=pwm(max_voltage="1.4 V")), presets=stopped)
    guest.until("core", Voltage=1_400_000, VoltageSource="assumed")
    guest.set("core", 1370)
    running = [e for e in guest.wires.entries("core", "pwm") if e["enabled"]]
    assert {e["period"] for e in running} == {1400}
    assert [e["duty"] for e in running][-3:] == [20, 40, 60]


def test_a_channel_that_a_kernel_driver_has_is_not_forced(guest):
    taken = {"chip": "boardlink-pwm", "channel": boardlink.TAKEN_CHANNEL, "period": "1400 ns"}
    guest.start(board(core=pwm(pwm=taken)))
    assert "a kernel driver" in guest.until("core", State="unavailable")["StateReason"]
    probe = run("vregctl", "check", "--probe", check=False)
    assert probe.returncode == 1 and 'a kernel driver ("pwm-regulator")' in probe.stdout


def test_select_lines_are_adopted_and_kept_through_kills(guest):
    guest.start(board(core=select(slew_rate="100 mV/s")), presets={"core": {"pattern": 3}})
    guest.until("core", State="on", Voltage=1_100_000)
    assert not guest.wires.entries("core", "select")
    for goal in (900, 1100):
        since = time.monotonic()
        with subprocess.Popen(guest.command("core", "SetVoltage", "u", goal * 1000)) as call:
            eventually(lambda: guest.wires.entries("core", "select", since))  # noqa: B023
            guest.kill()
        assert call.returncode != 0, "the ramp was over before the kill"
        guest.until("core", State="on", Voltage=goal * 1000)
    guest.set("core", 1000)
    run("systemctl", "restart", "vregd")
    guest.until("core", State="on", Voltage=1_000_000)
    assert [e["pattern"] for e in guest.wires.entries("core", "select")] == [1, 0, 1, 3, 1]
    assert unit("NFileDescriptorStore") == "2"


def test_a_kernel_rail_is_watched_and_its_dependant_follows_it(guest):
    guest.start(board(log=kernel(), main=kernel(regulator="vcc_5v"), io=switched(supply="log")))
    guest.until("log", State="on", Voltage=900_000)
    guest.until("main", State="on", Voltage=5_000_000)
    assert "kernel" in guest.call("log", "Disable", check=False).stderr
    guest.far.inject("log", "thermal-warning")
    guest.until("log", State="on", Thermal="warning")
    assert guest.journal("VREGD_RAIL=log", "VREGD_EVENT=flag")
    guest.far.remove("log", "thermal-warning")
    for fault, state in (("kernel-off", "off"), ("short-circuit", "fault")):
        guest.far.inject("log", fault)
        guest.until("log", State=state)
        eventually(lambda: guest.wires.switches()[-1:] == ["io low"])
        guest.far.remove("log", fault)
        guest.until("io", State="on")


def test_a_kernel_rail_that_cannot_be_known_is_unavailable(guest):
    guest.start(board(log=kernel(), io=kernel(regulator="twice")))
    assert "give a path" in guest.until("io", State="unavailable")["StateReason"]
    guest.until("log", State="on")
    boardlink.set_parameters(regulator_on=-errno.EIO)
    assert "cannot tell" in guest.until("log", State="unavailable")["StateReason"]
    boardlink.set_parameters(regulator_on=1, regulator_errors=-errno.EINVAL)
    guest.until("log", State="on")
    found = json.loads(run("vregctl", "check", "--probe", "--json", check=False).stdout)
    assert any("boardlink-pmic/regulator" in str(rail["Devices"]) for rail in found["Rails"])

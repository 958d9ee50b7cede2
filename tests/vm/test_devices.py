"""Devices that are late, gone, renumbered, ambiguous, forbidden or someone else's."""

import json
import re
import subprocess
from pathlib import Path

from tests.support.boards import readable, switched, write_only
from tests.vm.boardlink import ADAPTER, HWMON
from tests.vm.far_side import LINES
from tests.vm.guest import DEBIAN_12, board, run, unpolled

HEAT = {"hwmon": "boardlink", "channel": "temp1"}


def gpio_chip():
    return re.search(r"(\w+) \[boardlink-gpio]", run("gpiodetect").stdout)[1]


def test_an_adapter_comes_late_goes_and_returns_under_another_number(guest):
    guest.start(unpolled(board(core=write_only(), gpu=readable(), io=switched())), adapter=None)
    assert "no I2C adapter" in guest.until("core", State="unavailable")["StateReason"]
    guest.call("io", "Disable")
    guest.plug(ADAPTER, 3)
    guest.until("core", State="on")
    guest.set("core", 1050)
    guest.far.link.unplug(ADAPTER)  # which returns only when the daemon has closed the node
    guest.until("gpu", State="unavailable", Voltage=0)
    guest.plug(ADAPTER, 7)
    guest.until("core", State="on", Voltage=1_050_000)
    guest.set("core", 1030)
    assert guest.wires.voltages("core")[-3:] == [1050, 1040, 1030]


def test_a_sensor_goes_and_returns_under_another_number(guest):
    guest.start(board(io=switched(temperature_sensor=HEAT, warn_temperature="90 °C")))
    guest.until("io", Thermal="ok")
    guest.far.link.unplug(HWMON)
    guest.until("io", Thermal="unknown", State="on")
    guest.plug(HWMON, 1)
    guest.far.inject("io", "thermal-warning")
    guest.until("io", Thermal="warning")


def test_an_address_that_a_kernel_driver_owns_is_not_forced(guest):
    guest.build(board(core=write_only(), gpu=readable()))
    Path("/sys/bus/i2c/devices/i2c-1/new_device").write_text("dummy 0x34")
    run("systemctl", "restart", "vregd")
    assert (
        "kernel driver dummy owns 0x34" in guest.until("core", State="unavailable")["StateReason"]
    )
    guest.set("gpu", 1090)
    assert not guest.wires.entries("core", "i2c")
    Path("/sys/bus/i2c/devices/i2c-1/delete_device").write_text("0x34")
    guest.until("core", State="on")


def test_a_forbidden_node_is_named_with_its_group_and_the_fix(guest):
    guest.build(board(core=write_only()))
    run("chgrp", "disk", "/dev/i2c-1")
    run("systemctl", "restart", "vregd")
    reason = guest.until("core", State="unavailable")["StateReason"]
    assert "/dev/i2c-1, whose group is disk; install vregd's udev rules" in reason


def test_an_ambiguous_or_taken_line_is_refused(guest):
    guest.build(board(io=switched(enable_gpio="TWICE"), tuner=switched()))
    line = (gpio_chip(), str(LINES.index("TUNER_PG"))) if DEBIAN_12 else ("TUNER_PG",)
    with subprocess.Popen(["gpiomon", *line]) as other:
        run("systemctl", "restart", "vregd")
        reasons = [guest.until(r, State="unavailable")["StateReason"] for r in ("io", "tuner")]
        other.terminate()
    assert "could be line 12 of boardlink-gpio" in reasons[0] and "line 13" in reasons[0]
    assert 'in use by "gpiomon"' in reasons[1]
    guest.until("tuner", State="on")


def test_probe_resolves_devices_lists_candidates_and_touches_nothing(guest):
    description = board(core=write_only(), io=switched(temperature_sensor=HEAT))
    guest.build(description)
    found = json.loads(run("vregctl", "check", "--probe", "--json").stdout)
    assert found["Rails"][0]["Devices"] == {"bus": "/dev/i2c-1 (boardlink-i2c)"}
    assert found["Rails"][1]["Devices"]["enable_gpio"].startswith("line 6 of boardlink-gpio")

    description["bus"]["main"] = {"adapter": "other"}
    description["rail"]["io"] |= {
        "enable_gpio": "IO_ENN",
        "temperature_sensor": HEAT | {"channel": "x"},
    }
    guest.describe(description)
    refusal = run("vregctl", "check", "--probe", check=False)
    assert refusal.returncode == 1
    for candidate in ('"boardlink-i2c" (i2c-1)', 'did you mean "IO_EN"?', 'temp2 ("second")'):
        assert candidate in refusal.stdout
    assert not guest.wires.entries(kind="i2c") + guest.wires.switches()


def test_probe_accepts_a_shared_line_in_one_role_and_one_spelling(guest):
    shared = {"enable_gpio": "IO_EN", "power_good_gpio": "IO_PG", "fault_gpio": "MAIN_PG"}
    description = board(io=switched(**shared), tuner=switched(**shared))
    guest.build(description)
    found = json.loads(run("vregctl", "check", "--probe", "--json").stdout)
    first, second = (rail["Devices"] for rail in found["Rails"])
    assert first == second and first["fault_gpio"].startswith("line 1 of boardlink-gpio")

    description["rail"]["tuner"] |= {
        "power_good_gpio": {"chip": "boardlink-gpio", "line": 7},
        "fault_gpio": {"chip": "boardlink-gpio", "line": 6},
    }
    guest.describe(description)
    problems = run("vregctl", "check", "--probe", "--json", check=False).stdout
    assert "too" in problems and "spell it the same way" in problems
    assert "is the enable_gpio of io already" in problems


def test_probe_names_the_transfers_that_an_adapter_lacks(guest):
    description = board(core=write_only(), gpu=readable())
    guest.describe(description | {"bus": {"main": {"adapter": "SMBus stub driver"}}})
    send_byte_and_read_byte = 0x40000 | 0x80000
    run("modprobe", "i2c-dev")
    run("modprobe", "i2c-stub", "chip_addr=0x34", f"functionality={send_byte_and_read_byte}")
    try:
        found = json.loads(run("vregctl", "check", "--probe", "--json", check=False).stdout)
    finally:
        run("rmmod", "i2c-stub")
    (error,) = (problem for problem in found["Problems"] if problem["Severity"] == "error")
    assert "cannot do SMBus Write Byte, which a tps56720 needs" in error["Cause"]


def test_devices_are_found_by_path(guest):
    parent = "/sys/devices/virtual/misc/boardlink"
    guest.start(board(core=write_only()) | {"bus": {"main": {"path": parent}}}, adapter=5)
    guest.set("core", 1090)


def test_a_gpio_chip_is_found_by_its_own_path_or_its_parents(guest):
    guest.build(board(io=switched()))
    own = Path("/sys/bus/gpio/devices", gpio_chip()).resolve()
    for path, expected in (
        (own, "line 6 of boardlink-gpio"),
        (own.parent, "line 6 of boardlink-gpio"),
        ("/sys/devices/virtual", "there is no GPIO line"),
    ):
        guest.describe(board(io=switched(enable_gpio={"chip": str(path), "line": 6})))
        assert expected in run("vregctl", "check", "--probe", "--json", check=False).stdout

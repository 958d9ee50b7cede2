"""Real ioctls: voltages through i2c-dev, pins through the GPIO character device, and hwmon."""

import errno
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.boards import PINS, ROOT, readable, switched, write_only
from tests.vm.guest import board, eventually, run, unit


def five_families():
    def pins_only(chip, **keys):
        return switched(chip=chip, soft_start=None, **keys)

    return board(
        {
            "profile": {
                "off": dict.fromkeys(("main", "core", "gpu", "io", "tuner", "demod"), "off"),
                "on": {"core": "1.0 V", "gpu": "on", "demod": "on"},
            }
        },
        main=pins_only("tps568215", soft_start_capacitor="470 nF"),
        core=write_only(
            **PINS,
            supply="main",
            soft_start_capacitor="220 nF",
            max_step="20 mV",
            debounce="30 ms",  # an emulated CPU takes milliseconds over the two edges of a glitch
            voltage_sensor={"hwmon": "boardlink", "channel": "in0"},
        ),
        gpu=readable(**PINS, after=["core"], soft_start="60 ms", eco_mode=True),
        io=switched(chip="tps40195", external_voltage="3.3 V", soft_start="50 ms"),
        tuner=pins_only(
            "lm21215a",
            supply="io",
            external_voltage="1.2 V",
            soft_start_capacitor="220 nF",
            fault_response="latchoff",
            temperature_sensor={"hwmon": "boardlink", "channel": "second"},
            warn_temperature="95 °C",
            critical_temperature="115 °C",
        ),
        demod=switched(
            after=["tuner"],
            soft_start="50 ms",
            enable_gpio={"name": "DEMOD_EN", "drive": "push-pull"},
            power_good_gpio={"chip": "boardlink-gpio", "line": 30},  # has no interrupt
            hiccup_timeout="1 s",
        ),
    )


@pytest.mark.parametrize(
    ("example", "adapter", "rail", "table"),
    [
        ("samsung-sdp1404", 1, "CPU_BIG_PW", [950, 980, 1000, 1030, 1070, 1090, 1130, 1160]),
        ("cortina-ca8289", 0, "vdd-cpu", [820, 830, 840, 850, 860, 870, 880, 890, 900]),
    ],
)
def test_busctl_walks_a_real_boards_voltage_table(guest, example, adapter, rail, table):
    guest.start((ROOT / f"config/{example}.toml").read_text(), adapter)
    for millivolts in table + table[::-1]:
        guest.set(rail, millivolts)
        assert guest.wires.output(rail) == millivolts


def test_waits_are_kept_where_they_outlast_the_emulated_cpu(guest):
    guest.start(board(core=write_only(slew_rate="50 mV/s"), gpu=readable(slew_rate="50 mV/s")))
    for rail in ("core", "gpu"):
        guest.set(rail, 1130)
        assert guest.wires.voltages(rail) == [1100, 1110, 1120, 1130]


def test_five_families_power_down_and_up_in_order(guest):
    guest.start(five_families())
    guest.until("demod", State="on")
    assert not guest.wires.switches() + guest.wires.voltages("core") + guest.wires.voltages("gpu")
    guest.call(None, "ApplyProfile", "s", "off")
    assert len(guest.wires.switches()) == 6
    guest.call(None, "ApplyProfile", "s", "on")
    switches = guest.wires.switches()
    assert "demod high" in switches[6:]
    for chain in (["main", "core", "gpu"], ["io", "tuner", "demod"]):  # which go side by side
        rails = [switch.split()[0] for switch in switches]
        assert [rail for rail in rails if rail in chain] == chain[::-1] + chain
    outputs = [guest.wires.output(r) for r in ("main", "core", "gpu", "io", "tuner", "demod")]
    assert outputs == [5000, 1000, 1100, 3300, 1200, 5000]


def test_five_families_survive_each_fault_as_configured(guest):
    guest.start(five_families())
    far, wires = guest.far, guest.wires
    guest.until("demod", State="on")
    guest.set("core", 1000)
    guest.set("gpu", 1050)

    with guest.quiet():
        far.inject("core", "glitch")
        guest.until("core", State="on", FaultCount=1)
        far.inject("gpu", "thermal-warning")
        guest.until("gpu", Thermal="warning")
        far.remove("gpu", "thermal-warning")
        far.inject("tuner", "sensor-failure")
        guest.until("tuner", Thermal="unknown", State="on")
        far.remove("tuner", "sensor-failure")

    far.inject("main", "short-circuit")
    assert "main" in guest.until("core", State="off")["StateReason"]
    far.remove("main", "short-circuit")
    guest.until("gpu", State="on", Voltage=1_050_000, EcoMode="on", FaultCount=0)
    assert (wires.output("core"), wires.output("gpu")) == (1000, 1050)

    far.inject("core", "brown-out", duration_us=100_000)
    guest.until("core", State="on", FaultCount=2, Voltage=1_000_000)
    assert wires.output("core") == 1000

    for rail, fault in (("tuner", "short-circuit"), ("demod", "short-circuit")):
        far.inject(rail, fault)
        guest.until(rail, State="latched")
        far.remove(rail, fault)
        assert wires.output(rail) == 0
        guest.call(rail, "ClearFault")
        guest.until("demod", State="on")

    far.inject("tuner", "thermal-warning", temperature=120_000)
    guest.until("tuner", State="latched", Thermal="shutdown")
    assert wires.switches()[-2:] == ["demod low", "tuner low"]

    far.inject("io", "over-temperature")
    guest.until("io", State="fault")
    far.remove("io", "over-temperature")
    guest.until("io", State="on")


def test_a_missing_chip_contention_and_a_time_out_are_named_apart(guest):
    guest.start(board(core=write_only()))
    guest.set("core", 1100)
    errors = set()
    for code in (errno.ENXIO, errno.EREMOTEIO, errno.EIO):
        guest.far.inject("core", "nack", errno=code)
        errors.add(guest.call("core", "SetVoltage", "u", 1_000_000, check=False).stderr)
    (error,) = errors
    assert "failed 3 attempts (no acknowledgement on i2c-1)" in error
    assert len(guest.journal("VREGD_EVENT=unavailable")) == 1
    for code, cause in ((errno.EAGAIN, "arbitration lost"), (errno.ETIMEDOUT, "a time-out")):
        guest.far.inject("core", "nack", errno=code)
        error = guest.call("core", "SetVoltage", "u", 1_000_000, check=False).stderr
        assert f"{cause} on i2c-1" in error and "check its power" not in error
    guest.far.inject("core", "nack", count=0)
    guest.set("core", 1080)

    # A fault that ends by the clock would be over before the emulated CPU made its first attempt.
    since = time.monotonic()
    guest.far.inject("core", "nack", errno=errno.EAGAIN, count=2)
    guest.set("core", 1070)
    attempts = guest.wires.entries("core", "i2c", since)
    assert [attempt["ack"] for attempt in attempts] == [False, False, True]
    assert attempts[-1]["time"] - attempts[0]["time"] > 0.003


def test_a_stalled_transfer_stops_neither_answers_nor_the_watchdog(guest):
    override = Path("/run/systemd/system/vregd.service.d/watchdog.conf")
    override.parent.mkdir(exist_ok=True)
    override.write_text("[Service]\nWatchdogSec=3s\n")
    run("systemctl", "daemon-reload")
    try:
        guest.start(board(core=write_only(), io=switched()))
        guest.set("core", 1100)
        pid = unit("MainPID")
        guest.far.inject("core", "stall", duration_us=4_500_000)
        with subprocess.Popen(guest.command("core", "SetVoltage", "u", 1_090_000)) as stalled:
            eventually(lambda: guest.wires.entries("core", "hang"))
            guest.until("io", State="on")
            assert not guest.wires.entries("core", "return")
        assert stalled.returncode == 1
        assert "has not returned within 2 s" in guest.log
        guest.until("core", State="on", Voltage=1_100_000)
        assert unit("MainPID") == pid

        run("kill", "-STOP", pid)  # and a loop that does stand still is found out
        eventually(lambda: unit("MainPID") not in ("0", pid))
        assert "Watchdog timeout" in guest.log
    finally:
        override.unlink()
        run("systemctl", "daemon-reload")


def test_a_slow_gpio_does_not_block_the_loop(guest):
    guest.start(board(io=switched(), core=write_only()))
    delay = Path("/sys/module/boardlink/parameters/delay_ms")
    delay.write_text("5000")
    try:
        with subprocess.Popen(guest.command("io", "GetStatus"), stdout=subprocess.DEVNULL) as slow:
            time.sleep(1)
            guest.set("core", 1090)
            assert (
                "has not answered within 2 s"
                in guest.until("io", State="unavailable")["StateReason"]
            )
            delay.write_text("0")
        assert slow.returncode == 0
        guest.until("io", State="on")
    finally:
        delay.write_text("0")

"""What the kernel reports late or not at all: cached readings, and edges that find no room."""

import itertools
import os
import signal
import time
from pathlib import Path

from tests.support.boards import PINS, switched, write_only
from tests.vm.guest import board, eventually, unit
from vregd.hardware import SensorSpec
from vregd.linux.gpio_uapi import EVENTS_KEPT
from vregd.linux.hwmon import Channel
from vregd.linux.udev import Udev

#: Longer than the daemon would assume, and only the hwmon attribute says so.
UPDATE_INTERVAL = 3.0


def test_a_cached_reading_hides_no_restart_and_fails_no_start(guest):
    description = board(
        core=write_only(
            **PINS,
            soft_start_capacitor="220 nF",
            max_step="20 mV",
            voltage_sensor={"hwmon": "boardlink", "channel": "in0"},
        ),
        io=switched(
            power_good_gpio=None,
            startup_timeout=None,
            voltage_sensor={"hwmon": "boardlink", "channel": "in1"},
        ),
    )
    description["rail"]["io"]["poll_interval"] = "100 ms"
    guest.start(description, update_interval=UPDATE_INTERVAL)
    guest.set("core", 900)
    guest.call("io", "Disable")
    for rail, channel, millivolts in (("core", "in0", 900), ("io", "in1", 0)):
        sensor = Channel(Udev(), SensorSpec("in", "boardlink", channel))
        eventually(lambda s=sensor, mv=millivolts: s.read() == mv, lambda r=rail: f"{r}'s sensor")
        assert sensor.update_interval == UPDATE_INTERVAL

    since = time.monotonic()
    guest.far.inject("core", "brown-out", duration_us=100_000)
    guest.call("io", "Enable")
    eventually(lambda: guest.journal("VREGD_RAIL=core", "VREGD_EVENT=restart"))
    guest.until("core", State="on", Voltage=900_000)
    steps = [1100, *guest.wires.voltages("core", since)]
    assert steps[-1] == 900 and all(abs(a - b) <= 20 for a, b in itertools.pairwise(steps))
    guest.until("io", State="on", FaultCount=0)


def test_an_old_drivers_sensor_is_found_under_device(guest):
    heat = {"hwmon": "boardlink_old", "channel": "temp1"}
    guest.start(
        board(io=switched(temperature_sensor=heat, warn_temperature="90 °C")), update_interval=0.25
    )
    guest.until("io", Thermal="ok")
    guest.far.inject("io", "thermal-warning")
    guest.until("io", Thermal="warning")
    by_path = Channel(Udev(), SensorSpec("temp", "/sys/devices/platform/boardlink-old", "temp1"))
    assert (by_path.read(), by_path.update_interval) == (91_000, 0.25)


def test_lost_edges_are_noticed_also_on_an_inherited_line(guest):
    guest.start(board(io=switched(debounce="1 s")))
    guest.until("io", State="on")

    def chatter_unheard(edges):
        pid = int(unit("MainPID"))
        os.kill(pid, signal.SIGSTOP)
        eventually(lambda: "(stopped)" in Path(f"/proc/{pid}/status").read_text())
        for _ in range(edges // 2):
            guest.far.inject("io", "glitch")
        return pid

    def reports():
        guest.call("io", "GetStatus")  # which takes in the edges first
        return guest.log.count("edges were lost")

    with guest.quiet():
        os.kill(chatter_unheard(EVENTS_KEPT), signal.SIGCONT)
        assert reports() == 0
        os.kill(chatter_unheard(EVENTS_KEPT + 20), signal.SIGCONT)
        assert eventually(reports) == 1
        assert "edges were lost" in str(guest.journal("VREGD_EVENT=glitch"))
        chatter_unheard(EVENTS_KEPT + 20)
        guest.kill()
        eventually(lambda: reports() == 2)
    assert guest.properties("io")["State"] == "on"

"""The clock never outruns the voltage, under the kernel's own governors."""

import contextlib
import os
import random
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.boards import ROOT, clock, pwm
from tests.vm import boardlink
from tests.vm.guest import CONFIG, board, eventually, run, unit
from tests.vm.soc import CPUFREQ, GPU
from vregd.config import loader

MHZ = 1_000_000
CEILING = CPUFREQ / "policy0/scaling_max_freq"
DEVICE_NAMES = {
    '"ff802000.pwm"': '"boardlink-pwm"',
    '"/i2c@ff3c0000"': '"/sys/devices/virtual/misc/boardlink"',
    '"policy4"': '"policy0"',
    '"ff9a0000.gpu"': '"boardlink-gpu"',
    'regulator = "vcc5v0_sys"': 'regulator = "vcc_5v"',
    '"vdd_cpu_l"': '"vdd_log"',
}


def example(name):
    text = (ROOT / "config" / f"{name}.toml").read_text()
    for real, here in DEVICE_NAMES.items():
        text = text.replace(real, here)
    return text


def clocked(**keys):
    return board({"clock": {"cpu": clock("core", **keys)}}, core=pwm(boot_voltage="1.25 V"))


def commanded(entry, rail):
    """The microvolts of a write, by the board's calibration or by the SYR827's register map."""
    if entry["kind"] == "pwm":
        (low, at_low), (high, at_high) = rail.duty
        share = entry["duty"] / entry["period"] * entry["enabled"]
        return round(low + (high - low) * (share - at_low) / (at_high - at_low))
    if entry["kind"] == "i2c" and len(entry["write"]) == 2 and entry["write"][0] == 0:
        return 712_500 + 12_500 * (entry["write"][1] & 0x3F)
    return None


def overruns(guest):
    """Judged apart from the checker and the models, and only by times that the kernel took."""
    found = []
    for rail in loader.load(str(CONFIG)).or_raise().rails.values():
        for config in rail.clocks:
            voltage, hertz = guest.wires.entries(rail.name, "output")[0]["voltage"], 0
            for entry in (e for e in guest.wires.everything() if e.get("rail") == rail.name):
                voltage = commanded(entry, rail) or voltage
                hertz = entry["frequency"] if entry["kind"] == "clock" else hertz
                if not any(hertz <= top and voltage >= least for top, least in config.points):
                    found.append(f"{hertz} Hz at {voltage} µV: {entry}")
    return found


def frequencies(guest, rail, since=0.0):
    return [entry["frequency"] // MHZ for entry in guest.wires.entries(rail, "clock", since)]


def reaches(guest, rail, megahertz):
    eventually(
        lambda: frequencies(guest, rail)[-1] == megahertz,
        lambda: f"{megahertz} MHz after {frequencies(guest, rail)[-5:]}",
    )


@contextlib.contextmanager
def bursts_of_load():
    """On the CPU and on the GPU. At the lowest priority, which is all the same to a governor."""
    gpu = boardlink.PARAMETERS / "gpu_load"
    spin = "timeout --foreground 0.4 sh -c 'while :; do :; done'"
    script = f"while :; do echo 100 > {gpu}; {spin}; echo 5 > {gpu}; sleep 0.4; done"
    with subprocess.Popen(["nice", "-n", "19", "sh", "-c", script], process_group=0) as load:
        try:
            yield
        finally:
            os.killpg(load.pid, signal.SIGKILL)


def kill_in_ramp(guest, rail, millivolts, writes):
    """kill -9 as the daemon makes that many writes, to the regulator or to a ceiling."""
    pid, left = unit("MainPID"), [writes]

    def count(message):
        is_transfer = isinstance(message, boardlink.Transfer) and len(message.written) == 2
        if is_transfer or isinstance(message, boardlink.Duty | boardlink.Ceiling):
            left[0] -= 1
            if left[0] == 0:
                os.kill(int(pid), signal.SIGKILL)
                guest.wires.note("killed")

    guest.far.on_message = count
    call = guest.call(rail, "SetVoltage", "u", millivolts * 1000, check=False)
    assert left[0] <= 0 and call.returncode, f"the kill missed the ramp: {call}"
    guest.await_successor(pid)
    guest.until(rail, State="on", Voltage=millivolts * 1000)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "rail", "low", "high", "slow"),
    [("x96-max", "cpu", 731, 981, 1200), ("rockpro64", "cpu_big", 825, 1200, 816)],
)
def test_a_real_boards_table_holds_through_twenty_kills(guest, name, rail, low, high, slow):
    print("seed", seed := int(os.environ.get("SEED", random.randrange(2**32))))
    chance = random.Random(seed)
    guest.start(example(name))
    boardlink.set_parameters(clock_delay_ms=10, pwm_delay_ms=5)
    for governor in ("performance", "schedutil"):
        guest.far.soc.govern(governor)
        guest.set(rail, low)
        since = time.monotonic()
        with bursts_of_load() if governor == "schedutil" else contextlib.nullcontext():
            for _ in range(5):
                kill_in_ramp(guest, rail, high, chance.randint(1, 20))
                reaches(guest, rail, 1800)
                # Half of the falls are cut short while the clock is still coming down.
                kill_in_ramp(guest, rail, low, chance.choice([1, chance.randint(2, 20)]))
                assert frequencies(guest, rail)[-1] <= slow
            if name == "rockpro64" and governor == "schedutil":
                for millivolts, megahertz in ((1100, 800), (825, 400)):
                    guest.set("gpu", millivolts)
                    reaches(guest, "gpu", megahertz)
        seen = frequencies(guest, rail, since)
        print(governor, len(seen), "changes among", sorted(set(seen)))
        assert max(seen) == 1800 and min(seen) <= slow
        # Only a governor that follows the load goes below every ceiling.
        assert (min(seen) < slow) == (governor == "schedutil")
    assert not overruns(guest)


def fall_amid_a_rise(guest):
    """Gives the changes of frequency that land after the lower voltage has been asked for."""
    since = time.monotonic()
    # Its reply could wait for the rise: the kernel shows the new ceiling only after it.
    with subprocess.Popen(guest.command("core", "SetVoltage", "u", 1_250_000)):
        eventually(lambda: guest.wires.entries("core", "ceiling", since))
        time.sleep(0.2)  # for the governor to begin
        asked = time.monotonic()
        guest.set("core", 900)
    return frequencies(guest, "core", asked)


def test_a_rise_that_is_still_under_way_holds_the_voltage_up(guest):
    run("modprobe", "cpufreq_ondemand")
    guest.start(clocked(timeout="9 s"))
    guest.set("core", 900)
    boardlink.set_parameters(clock_delay_ms=1000)
    with subprocess.Popen(["nice", "-n", "19", "sh", "-c", "while :; do :; done"]) as load:
        try:
            for governor in ("performance", "schedutil", "ondemand"):
                guest.far.soc.govern(governor)
                # On a busy host the rise may be over too soon. Every attempt is judged.
                eventually(lambda: max(fall_amid_a_rise(guest), default=0) > 600)
                assert frequencies(guest, "core")[-1] == 600
        finally:
            load.kill()
    assert not overruns(guest)


def test_a_clock_that_does_not_follow_leaves_the_voltage_alone(guest):
    guest.start(clocked())
    reaches(guest, "core", 1800)
    boardlink.set_parameters(clock_stuck=True)
    guest.wires.note("inject", rail="core", fault="clock-stuck", arguments={})
    refusal = run("vregctl", "--json", "set", "core", "0.9V", check=False)
    assert "Timeout" in refusal.stdout + refusal.stderr
    assert not guest.wires.entries("core", "pwm")


def test_a_raised_ceiling_is_put_back_and_a_raised_minimum_changes_nothing(guest):
    guest.start(clocked())
    guest.set("core", 950)
    (CPUFREQ / "policy0/scaling_min_freq").write_text("1800000")
    guest.set("core", 900)
    assert frequencies(guest, "core")[-1] == 600 and not overruns(guest)
    since = time.monotonic()
    CEILING.write_text("1800000")
    eventually(lambda: frequencies(guest, "core", since) == [1800, 600])
    eventually(lambda: guest.journal("VREGD_EVENT=clock"))
    assert overruns(guest), "the judge of the other tests sees nothing"


def test_a_restart_does_not_dip_the_ceiling(guest):
    guest.start(clocked())
    guest.set("core", 1100)
    since = time.monotonic()
    guest.kill()
    guest.until("core", State="on", Clocks={"cpu": 1400 * MHZ})
    assert not frequencies(guest, "core", since) + guest.wires.entries("core", "pwm", since)


def test_a_policy_whose_cpus_are_offline_lets_the_voltage_only_rise(guest):
    online = Path("/sys/devices/system/cpu/cpu1/online")
    guest.start(clocked(cpufreq="policy1"))
    guest.set("core", 1100)
    online.write_text("0")
    guest.wires.note("inject", rail="core", fault="clock-failure", arguments={})
    try:
        refusal = guest.call("core", "SetVoltage", "u", 900_000, check=False)
        assert "policy1 are offline; bring one online" in refusal.stderr
        assert guest.wires.output("core") == 1100
        guest.set("core", 1250)
    finally:
        online.write_text("1")
    guest.wires.note("remove", rail="core", fault="clock-failure")
    reaches(guest, "core", 1800)
    guest.set("core", 900)
    assert not overruns(guest)


def test_devfreq_stays_under_points_that_are_no_whole_kilohertz(guest):
    points = {"250 MHz": "0.9 V", "667 MHz": "1 V", "800 MHz": "1.25 V"}
    guest.build(clocked(devfreq="boardlink-gpu", points=points), late=True)
    guest.far.soc.tables["devfreq"] = [249_999_996, 500 * MHZ, 666_666_666, 799_999_987]
    guest.far.soc.plug()
    guest.restart()
    boardlink.set_parameters(gpu_load=100, clock_delay_ms=10)
    reaches(guest, "core", 799)
    guest.set("core", 1000)
    reaches(guest, "core", 500)  # the price of rounding down
    # An idle device asks for its minimum, which the kernel cuts to the ceiling and then rounds up.
    boardlink.set_parameters(gpu_load=0)
    (GPU / "min_freq").write_text(str(800 * MHZ))
    for millivolts, megahertz in ((1000, 666), (900, 249), (1250, 799)):
        guest.set("core", millivolts)
        reaches(guest, "core", megahertz)
    assert not overruns(guest)


def test_a_policy_is_checked_against_its_cpu(guest):
    cpus = CPUFREQ.parent
    guest.start(clocked(cpu=f"{cpus}/cpu0"))
    guest.set("core", 1000)
    guest.describe(clocked(cpu=f"{cpus}/cpu7"))
    run("vregctl", "reload")
    since = time.monotonic()
    assert "is no CPU of" in run("vregctl", "set", "core", "0.9V", check=False).stderr
    assert not guest.wires.entries("core", "pwm", since)

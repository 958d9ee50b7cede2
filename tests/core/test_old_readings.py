"""Sensors that cache or average their readings."""

from itertools import pairwise

import pytest

from tests.core.helpers import OFF
from tests.support.boards import WIRED, board, switched, write_only
from vregd.client import Timeout
from vregd.sim import platform

BLIND = {"power_good_gpio": None, "startup_timeout": "50 ms"}


def caching(interval="2 s", **keys):
    sensor = {"hwmon": "adc", "channel": "in0", "update_interval": interval}
    return {"voltage_sensor": sensor, "poll_interval": "10 ms", **keys}


@pytest.mark.parametrize("millivolts", [900, 1080, 1130, 1300])
async def test_a_cached_reading_does_not_hide_a_restart(rig, millivolts):
    await rig.start(board(core=write_only(**caching(), power_good_gpio=WIRED)))
    for each in (1250, millivolts):
        await rig["core"].set_voltage(each * 1000)
        await rig.sleep(4.5)
    since = rig.now()
    await rig["core"].inject("brown-out")
    assert "has restarted, and measures 1.10 V" in (await rig.event("restart")).message
    await rig["core"].until(state="on", voltage=millivolts * 1000)
    written = [1100, *rig.wires.voltages("core", since)]
    assert max(abs(a - b) for a, b in pairwise(written)) == 10


async def test_a_cached_reading_does_not_latch_a_healthy_rail(rig):
    keys = caching(enable_gpio=WIRED, fault_response="latchoff")
    await rig.start(board(core=write_only(**keys)))
    for millivolts in (850, 1300, 900):
        await rig["core"].set_voltage(millivolts * 1000)
        await rig.sleep(3)
    assert not await rig.events("mismatch", "fault", "restart")


async def test_a_start_with_only_a_sensor_waits_for_a_reading_from_after_it(rig):
    await rig.start(board(a=switched(**BLIND, **caching()), leaf=switched(supply="a", **OFF)))
    await rig["a"].inject("short")  # the cache still says 5 V
    await rig.restart()
    await rig["a"].disable()
    with pytest.raises(Timeout, match="by its voltage sensor"):
        await rig["leaf"].enable()
    assert "leaf floating" not in rig.wires.switches()


async def test_a_reading_from_before_a_power_cycle_does_not_vouch_for_the_next_start(rig):
    rails = {"a": switched(**BLIND, **caching(), supply="main"), "leaf": switched(supply="a")}
    await rig.start(board(main=switched(), **rails))
    await rig["main"].inject("brown-out")
    await rig["a"].inject("short")
    assert "by its voltage sensor" in (await rig.event("start-failed")).message
    assert "leaf floating" not in rig.wires.switches()


async def test_a_reading_that_has_moved_counts_at_once_whatever_its_age(rig, monkeypatch):
    monkeypatch.setattr(platform.Gauge, "update_interval", None)  # so it is taken to be 2 s
    await rig.start(board(a=switched(**BLIND, voltage_sensor=WIRED)))
    since = rig.now()
    await rig["a"].disable()
    await rig.sleep(1.1)
    await rig["a"].enable()
    assert rig.now() - since < 1.15


async def test_a_sensor_that_does_not_give_its_age_is_given_two_seconds(rig, monkeypatch):
    monkeypatch.setattr(platform.Gauge, "update_interval", None)
    rig.wires.sensor_age = 2.0
    await rig.start(board(a=switched(**BLIND, **OFF, voltage_sensor=WIRED)))
    await rig["a"].inject("short")
    with pytest.raises(Timeout):
        await rig["a"].enable()
    assert rig.now() - rig.wires.entries("a", "enable")[1]["time"] >= 2.05


async def test_current_warns_with_hysteresis_and_latches(rig):
    limits = {"warn_current": "2 A", "critical_current": "3 A", "current_sensor": WIRED}
    await rig.start(board(io=switched(**limits, poll_interval="10 ms")))
    io, seen = rig["io"], []
    for milliamperes in (1999, 2000, 1950, 1900):
        await io.inject("overload", current=milliamperes * 1000)
        seen.append((await io.status()).load)
    assert seen == ["ok", "warning", "warning", "ok"]
    assert (await rig.events("current"))[0].message == "over-current warning at 2 A"
    await io.inject("overload", current=3_000_000)
    assert (
        await io.until(state="latched")
    ).state_reason == "3 A is past critical_current; mend that, then run: vregctl clear io"
    await io.remove_fault("overload")
    await io.until(load="ok")
    await io.clear_fault()


async def test_a_reading_that_has_gone_to_the_divider_is_heeded_at_once(rig):
    await rig.start(board(core=write_only(**caching())))
    await rig["core"].set_voltage(1_300_000)
    await rig.sleep(5)
    since = rig.now()
    await rig["core"].inject("brown-out")
    await rig.sleep(1.5)  # the cache has been renewed once
    await rig["core"].set_voltage(1_290_000)
    assert rig.wires.voltages("core", since)[:2] == [1100, 1110]


async def test_a_move_long_ago_does_not_make_an_old_reading_count(rig):
    a = switched(**BLIND, **caching(), supply="main", enable_gpio=None)
    await rig.start(board(main=switched(), a=a, leaf=switched(supply="a")))
    await rig["a"].inject("short", duration_us=3_000_000)
    await rig.sleep(60.5)
    since = rig.now()
    await rig["main"].inject("brown-out")
    await rig["a"].inject("short")
    await rig.sleep(5)
    assert rig.wires.switches(since) == ["leaf low"]


async def test_an_average_that_passes_the_divider_on_its_way_up_is_no_restart(rig, monkeypatch):
    def average(gauge):
        """Over 2 s, of an output that was 0 before its last start."""
        last = next(e for e in reversed(rig.wires.entries("core", "output")) if e["on"])
        starts = [b for a, b in pairwise(rig.wires.entries("core", "output")) if b["on"] > a["on"]]
        share = min((rig.now() - starts[-1]["time"]) / 2, 1) if starts else 1
        return round(last["voltage"] / 1000 * share) * bool(rig.wires.output("core"))

    monkeypatch.setattr(platform.Gauge, "read", average)
    keys = caching(supply="main", supply_feeds="power-stage", power_good_gpio=WIRED)
    await rig.start(board(main=switched(), core=write_only(**keys)))
    await rig["core"].set_voltage(1_300_000)
    await rig.sleep(5)
    await rig["main"].disable()
    since = rig.now()
    await rig["core"].enable()
    assert rig.wires.voltages("core", since) == [1300]


@pytest.mark.parametrize("then", ["restart", "cycle"])
async def test_an_inrush_that_stays_in_the_cache_latches_nothing(rig, then):
    sensor = {"hwmon": "adc", "channel": "curr1", "update_interval": "2 s"}
    keys = {"critical_current": "3 A", "current_sensor": sensor, "poll_interval": "5 s"}
    await rig.start(board(io=switched(**keys, **OFF, soft_start="10 ms")))
    await rig.sleep(3)
    await rig["io"].inject("overload", current=9_000_000, duration_us=15_000)
    await rig["io"].enable()
    assert (await rig["io"].status()).measured_current == 9_000_000
    if then == "restart":
        await rig.restart()
    else:
        await rig["io"].disable()
        await rig["io"].status()
        await rig["io"].enable()
    await rig.sleep(6)
    assert (await rig["io"].status()).state == "on"


async def test_a_rise_from_the_code_to_the_divider_needs_no_second_reading(rig):
    await rig.start(board(core=write_only(**caching())))
    await rig["core"].set_voltage(900_000)
    await rig.sleep(5)
    since = rig.now()
    await rig["core"].inject("brown-out")
    await rig.sleep(1.5)  # the cache has been renewed once
    assert rig.wires.voltages("core", since) == list(range(1100, 890, -10))


async def test_a_reading_of_the_divider_from_before_a_ramp_is_no_restart(rig):
    await rig.start(board(core=write_only(**caching())))
    await rig["core"].set_voltage(900_000)  # the cache still says 1.1 V
    since = rig.now()
    await rig.client.prepare_for_sleep(True)
    await rig.client.prepare_for_sleep(False)
    assert rig.wires.voltages("core", since) == [900] and not await rig.events("restart")

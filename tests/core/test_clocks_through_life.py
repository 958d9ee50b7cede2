"""Clocks through starts, stops, sleep, shutdown, reloads and crashes."""

import pytest

from tests.core.clocked import CLOCKED, RISING, TOP, at_the_top, megahertz
from tests.core.helpers import OFF, SLOW, follower, later, outcome, reload, sleepy, when
from tests.support.boards import (
    PINS,
    board,
    clock,
    kernel,
    pwm,
    readable,
    select,
    switched,
    write_only,
)
from tests.support.clock import Gate
from vregd.client import Timeout


@pytest.mark.parametrize("make", [write_only, readable, pwm, select])
async def test_a_restart_leaves_the_ceiling_where_it_is(rig, make):
    since = await at_the_top(rig, make)
    await rig.restart()
    await rig.rest()
    assert set(megahertz(rig, "ceiling", since)) == {1800}


@pytest.mark.parametrize("goal", [950_000, 1_250_000])
@pytest.mark.parametrize("make", [write_only, pwm])
async def test_a_crash_at_any_write_leaves_a_safe_pair(rig, make, goal):
    await rig.start(board(CLOCKED, core=make(default_voltage="1.1 V", max_step="40 mV")))
    for point in range(1, 26):
        rig.world.crash_in = point
        await outcome(rig["core"].set_voltage(goal))
        await rig.sleep(0.05)
        await rig.restart()
        await rig["core"].set_voltage(1_100_000)
        await rig.rest(0.05)
    assert {1400, 1000 if goal < 1_100_000 else 1800} <= set(megahertz(rig, "clock"))


@pytest.mark.parametrize("how", ["stop", "shutdown"])
async def test_select_lines_are_left_to_float_under_a_ceiling_that_any_state_carries(rig, how):
    await at_the_top(rig, select)
    await (rig.stop() if how == "stop" else rig.client.prepare_for_shutdown())
    assert (rig.wires.output("core"), megahertz(rig, "clock")[-1]) == (1250, 600)
    if how == "stop":
        await rig.start()
        assert megahertz(rig, "ceiling")[-1] == 1800


async def test_a_stuck_clock_is_not_said_to_follow_when_its_ceiling_returns(rig):
    await at_the_top(rig)
    await rig["core"].inject("clock-stuck")
    await outcome(rig["core"].set_voltage(1_000_000))
    await rig.sleep(1)
    assert ["has not come down" in event.message for event in await rig.events("clock")] == [True]


async def test_a_sleep_allows_for_the_voltage_of_a_stopped_pwm(rig):
    await at_the_top(rig, pwm, **RISING)
    await rig.client.prepare_for_sleep(True)
    assert megahertz(rig, "clock")[-1] == 1000
    since = rig.now()
    await rig.client.prepare_for_sleep(False)
    assert megahertz(rig, "ceiling", since) == [1800]
    assert when(rig, "core", "ceiling") - since >= 0.3 / 50  # its way back, at 50 mV/ms


@pytest.mark.parametrize("enabled", [False, True])
@pytest.mark.parametrize("found", [False, True])
@pytest.mark.parametrize("configured", [False, True])
async def test_a_sleep_goes_by_the_polarity_that_the_pwm_has(rig, configured, found, enabled):
    core = pwm(**TOP, **RISING | {"pwm": RISING["pwm"] | {"inverted": configured}})
    presets = {"core": {"inverted": found, "enabled": enabled}}
    await rig.start(board(CLOCKED, core=core), presets=presets)
    await rig.rest(0.1)
    await rig.client.prepare_for_sleep(True)
    assert megahertz(rig, "clock")[-1] == (1000 if found == configured else 1800)
    since = rig.now()
    await rig.client.prepare_for_sleep(False)
    assert megahertz(rig, "ceiling")[-1] == 1800
    if found == configured:
        assert when(rig, "core", "ceiling") - since >= 0.3 / 50
    assert {entry["inverted"] for entry in rig.wires.entries("core", "pwm")} == {found}


async def test_a_resume_waits_for_a_pwm_that_was_found_with_the_other_polarity(rig):
    """It sleeps at 0.7 V. With the configured polarity, it would sleep at 1.4 V."""
    await rig.start(board(CLOCKED, core=pwm(**TOP)), presets={"core": {"inverted": True}})
    await rig.rest(0.1)
    await rig.client.prepare_for_sleep(True)
    assert megahertz(rig, "clock")[-1] == 600
    since = rig.now()
    await rig.client.prepare_for_sleep(False)
    assert megahertz(rig, "ceiling", since) == [1800]
    assert when(rig, "core", "ceiling") - since >= 0.55 / 50


async def test_a_sleep_profile_and_its_resume_move_the_ceiling(rig):
    since = await at_the_top(rig, top=sleepy({"core": "0.9 V"}))
    await rig.client.prepare_for_sleep(True)
    await rig.client.prepare_for_sleep(False)
    assert megahertz(rig, "ceiling", since) == [600, 1800]


@pytest.mark.parametrize(("boot", "left"), [("1 V", (1000, 1000)), ("0.8 V", (900, 600))])
async def test_a_shutdown_restores_no_less_than_the_lowest_point(rig, boot, left):
    await at_the_top(rig, on_shutdown="restore", boot_voltage=boot)
    await rig.client.prepare_for_shutdown()
    assert (rig.wires.output("core"), megahertz(rig, "clock")[-1]) == left


async def test_a_reload_adds_a_clock_and_changes_its_points(rig):
    core = readable(default_voltage="1.1 V")
    await rig.start(board(core=core))
    await reload(rig, board(CLOCKED, core=core))
    assert megahertz(rig, "ceiling") == [1400]
    await rig.sleep(0.1)
    hungry = clock("core", points={"600 MHz": "0.9 V", "1 GHz": "1 V", "1.4 GHz": "1.2 V"})
    await reload(rig, board({"clock": {"cpu": hungry}}, core=core))
    assert megahertz(rig, "clock")[-1] == 1000


async def test_a_reload_that_adds_a_clock_stops_a_descent_for_it(rig):
    core = readable(**TOP, **SLOW)
    await rig.start(board(core=core))
    call = later(rig["core"].set_voltage(1_000_000))
    await rig.sleep(0.2)
    await reload(rig, board(CLOCKED, core=core))
    assert await call == 1_000_000
    assert megahertz(rig, "clock")[-1] == 1000


@pytest.mark.parametrize("switcher", ["core", "gate"])
async def test_a_rail_goes_off_and_comes_on_at_the_lowest_point(rig, switcher):
    core = readable(**TOP, **PINS) if switcher == "core" else follower("gate", readable, **TOP)
    await rig.start(board(CLOCKED, gate=switched(), core=core))
    await rig.sleep(0.1)
    await rig[switcher].disable()
    assert megahertz(rig, "clock")[-1] == 600
    assert when(rig, "core", "clock") < when(rig, switcher)
    await rig["core"].enable()
    assert megahertz(rig, "ceiling")[-1] == 1800


async def test_a_stuck_clock_keeps_a_rail_from_starting_but_not_from_stopping(rig):
    await at_the_top(rig, **PINS)
    await rig["core"].inject("clock-stuck")
    await rig["core"].disable()
    with pytest.raises(Timeout, match="cannot start, for clock cpu has not come down"):
        await rig["core"].enable()
    await rig["core"].remove_fault("clock-stuck")
    await rig.sleep(0.015)
    await rig["core"].enable()


async def test_a_clock_that_fails_at_its_lowest_point_does_not_keep_its_rail_off(rig):
    await at_the_top(rig, **PINS)
    await rig["core"].disable()
    await rig["core"].inject("clock-failure")
    await rig["core"].enable()
    assert (rig.wires.output("core"), megahertz(rig, "clock")[-1]) == (1250, 600)


async def test_a_clock_that_has_never_answered_does_not_keep_its_rail_off(rig):
    rig.describe(board(CLOCKED, core=readable(**PINS, **OFF)))
    rig.world.accept(rig.world.load())
    rig.world.inject("core", "clock-failure", {})
    await rig.start()
    await rig["core"].enable()
    assert rig.wires.output("core") == 1100


async def test_a_rail_found_below_its_lowest_point_is_reported_and_not_moved(rig):
    await rig.start(board(CLOCKED, core=readable(boot_voltage="0.85 V")))
    assert "found at 0.85 V" in (await rig.event("clock")).message
    assert (rig.wires.voltages("core"), megahertz(rig, "ceiling")) == ([], [600])


async def fail_once(rig):
    """One access to the clock fails, and no poll has come since."""
    await rig["core"].inject("clock-failure")
    await rig.event("clock")
    await rig["core"].remove_fault("clock-failure")


async def test_a_stop_waits_for_a_clock_that_has_failed_once(rig):
    await at_the_top(rig, **PINS, poll_interval="1 s")
    await fail_once(rig)
    await rig["core"].disable()
    assert megahertz(rig, "clock")[-1] == 600
    assert when(rig, "core", "clock") < when(rig, "core")


async def test_a_sleep_waits_for_a_clock_that_has_failed_once(rig):
    await at_the_top(rig, pwm, **RISING, poll_interval="1 s")
    await fail_once(rig)
    await rig.client.prepare_for_sleep(True)
    assert megahertz(rig, "clock")[-1] == 1000


@pytest.mark.parametrize("fault", ["clock-failure", "clock-raised"])
async def test_a_start_trusts_no_old_poll_of_the_clock(rig, fault):
    await at_the_top(rig, **PINS, poll_interval="1 s")
    if fault == "clock-failure":
        await rig["core"].inject(fault)
    await rig["core"].disable()
    await (rig["core"].remove_fault if fault == "clock-failure" else rig["core"].inject)(fault)
    await rig.sleep(0.1)
    await rig["core"].enable()
    started = when(rig, "core")
    before = [e["frequency"] for e in rig.wires.entries("core", "clock") if e["time"] < started]
    assert before[-2:] == [1_800_000_000, 600_000_000]


async def test_a_shutdown_slows_a_follower_that_also_needs_another_rail(rig):
    off, core = switched(on_shutdown="off"), follower("gate", readable, **TOP, after=["io"])
    await rig.start(board(CLOCKED, gate=off, io=off, core=core))
    await rig.sleep(0.1)
    await rig.client.prepare_for_shutdown()
    assert megahertz(rig, "clock")[-1] == 600
    assert when(rig, "core", "clock") < when(rig, "gate")


async def test_nothing_moves_after_the_reply_to_a_shutdown(rig):
    await rig.start(
        board(CLOCKED, core=readable(default_voltage="1 V", on_shutdown="keep", **SLOW))
    )
    call = later(outcome(rig["core"].set_voltage(1_250_000)))
    await rig.sleep(0.6)
    await rig.client.prepare_for_shutdown()
    with rig.quiet():
        await rig.sleep(2)
    await call


@pytest.mark.parametrize("inverted", [False, True])
async def test_a_sleep_allows_for_a_pwm_that_supplies_the_rail(rig, inverted):
    shares = ("100 %", "0 %") if inverted else ("0 %", "100 %")
    calibration = {"duty": {"1.1 V": shares[0], "1.8 V": shares[1]}, "boot_voltage": "1.5 V"}
    supply = pwm(**calibration, min_voltage="1.1 V", max_voltage="1.8 V")
    await rig.start(
        board(CLOCKED, pre=supply, core=readable(**TOP, supply="pre", dropout="100 mV")),
        presets={"pre": {"inverted": inverted}},
    )
    await rig.sleep(0.1)
    await rig.client.prepare_for_sleep(True)
    assert megahertz(rig, "clock")[-2:] == [1800, 1000]


async def test_a_new_daemon_waits_for_a_pwm_that_has_just_been_started(rig):
    core = pwm(**RISING | {"min_voltage": "1.25 V"}, **SLOW)
    await rig.start(board(CLOCKED, core=core), presets={"core": {"enabled": False}})
    await rig["core"].inject("crash", count=1, after=1)
    await outcome(rig["core"].set_voltage(1_250_000))
    await rig.start()
    await rig.sleep(3)
    assert megahertz(rig, "ceiling")[-1] == 1800
    assert when(rig, "core", "ceiling") - when(rig, "core", "pwm") >= 1.5


async def test_a_new_daemon_waits_for_a_pwm_that_has_just_resumed(rig):
    await rig.start(board(CLOCKED, core=pwm(**TOP, **RISING, **SLOW)))
    await rig.sleep(3)
    await rig.client.prepare_for_sleep(True)
    call, since = later(outcome(rig.client.prepare_for_sleep(False))), rig.now()
    await rig.sleep(0.01)
    await rig.restart()
    await call
    await rig.sleep(3)
    assert megahertz(rig, "ceiling")[-1] == 1800
    assert when(rig, "core", "ceiling") - since >= 1.5


@pytest.mark.parametrize("supply", [kernel, switched])
async def test_a_reload_that_adds_a_supply_keeps_the_ceiling(rig, supply):
    since = await at_the_top(rig)
    await reload(rig, board(CLOCKED, sys=supply(), core=readable(**TOP, supply="sys")))
    await rig.rest()
    assert megahertz(rig, "ceiling", since) == []


async def test_a_reload_leaves_a_hung_clock_behind(rig):
    await at_the_top(rig)
    await rig["core"].inject("clock-stall")
    await rig.sleep(0.1)
    rig.world.circuit.nodes["core"].gates["clock"] = Gate(rig.world.clock)  # only the old one hangs
    moved = {"clock": {"cpu": clock("core", cpufreq="policy4")}}
    await reload(rig, board(moved, core=readable(**TOP)))
    await rig.sleep(3)
    assert await rig["core"].set_voltage(1_000_000) == 1_000_000

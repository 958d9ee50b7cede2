"""A clock never runs faster than its rail's voltage carries."""

import asyncio

import pytest

from tests.core.helpers import OFF, SLOW, follower, later, outcome, reload, sleepy, when
from tests.support.boards import (
    COUPLED,
    PINS,
    WIRED,
    board,
    clock,
    pwm,
    readable,
    register,
    select,
    switched,
    write_only,
)
from vregd.client import IO, OutOfRange, Timeout

CLOCKED = {"clock": {"cpu": clock("core")}}
TOP = {"default_voltage": "1.25 V"}
PARTS = pytest.mark.parametrize(
    "make", [write_only, readable, pwm, select, lambda **keys: register("syr827", **keys)]
)


def megahertz(rig, kind, since=0.0):
    """Each ceiling that was written, or each frequency that the clock has had."""
    return [entry["frequency"] // 10**6 for entry in rig.wires.entries("core", kind, since)]


def first(rig, kind, since):
    return rig.wires.entries("core", kind, since)[0]["time"]


async def at_the_top(rig, make=readable, top=None, **keys):
    await rig.start(board(CLOCKED | (top or {}), core=make(**TOP, **keys)))
    await rig.rest(0.1)
    assert megahertz(rig, "clock")[-1] == 1800
    return rig.now()


@PARTS
async def test_the_clock_has_come_down_before_the_first_write(rig, make):
    since = await at_the_top(rig, make)
    await rig["core"].set_voltage(1_000_000)
    assert megahertz(rig, "ceiling", since) == megahertz(rig, "clock", since) == [1000]
    assert first(rig, "clock", since) < first(rig, "output", since)


@PARTS
async def test_the_ceiling_rises_after_the_last_wait_and_before_the_reply(rig, make):
    await rig.start(board(CLOCKED, core=make(default_voltage="1 V", settling_time="30 ms")))
    since = rig.now()
    await rig["core"].set_voltage(1_100_000)
    assert megahertz(rig, "ceiling", since) == [1400]
    assert when(rig, "core", "ceiling") - when(rig, "core", "output") >= 0.03


async def test_the_lowest_point_is_a_limit(rig):
    await at_the_top(rig)
    with rig.quiet("refusal is free"), pytest.raises(OutOfRange, match="lowest point of clock cpu"):
        await rig["core"].set_voltage(850_000)


@pytest.mark.parametrize(
    ("fault", "error"), [("clock-stuck", Timeout), ("clock-stall", Timeout), ("clock-failure", IO)]
)
async def test_the_voltage_stays_if_the_clock_is_not_seen_to_follow(rig, fault, error):
    since = await at_the_top(rig)
    await rig["core"].inject(fault)
    with pytest.raises(error, match=r"stays at 1\.25 V, for clock cpu"):
        await rig["core"].set_voltage(1_000_000)
    assert rig.now() - since < 1.3
    await rig["core"].remove_fault(fault)
    await rig.rest()
    assert rig.wires.voltages("core", since) == []
    assert megahertz(rig, "clock")[-1] == 1800
    assert await rig["core"].set_voltage(1_000_000) == 1_000_000


async def test_a_rail_rises_without_its_clock(rig):
    await rig.start(board(CLOCKED, core=readable(default_voltage="1 V")))
    await rig["core"].inject("clock-failure")
    assert await rig["core"].set_voltage(1_250_000) == 1_250_000
    assert "cannot be reached" in (await rig.event("clock")).message
    await rig["core"].remove_fault("clock-failure")
    await rig.rest()
    assert megahertz(rig, "clock")[-1] == 1800


async def test_a_lost_hold_lowers_the_rail_once_the_clock_follows(rig):
    await rig.start(board(CLOCKED, core=readable(default_voltage="1 V")))
    governor = await rig.connect()
    await rig.rail("core", governor).take_hold(1_250_000, reason="load")
    await rig.sleep(0.1)
    await rig["core"].inject("clock-stuck")
    await governor.close()
    await rig.sleep(3)
    assert rig.wires.output("core") == 1250
    await rig["core"].remove_fault("clock-stuck")
    await rig["core"].until(voltage=1_000_000)


async def test_a_raised_ceiling_is_put_back_at_the_next_poll(rig):
    await rig.start(board(CLOCKED, core=readable(default_voltage="1 V")))
    since = rig.now()
    await rig["core"].inject("clock-raised")
    assert "putting it back to 1 GHz" in (await rig.event("clock")).message
    await rig.rest()
    assert megahertz(rig, "ceiling", since) == [1800, 1000]
    assert when(rig, "core", "ceiling") - since < 0.04


async def test_a_descent_within_one_point_does_not_trust_the_last_poll(rig):
    await rig.start(board(CLOCKED, core=readable(default_voltage="1.05 V", poll_interval="10 s")))
    await rig["core"].inject("clock-raised")
    await rig.sleep(0.1)
    since = rig.now()
    await rig["core"].set_voltage(1_000_000)
    assert megahertz(rig, "clock", since) == [1000]
    assert first(rig, "clock", since) < first(rig, "output", since)


async def test_a_coupled_rail_takes_its_clock_along(rig):
    await rig.start(board(CLOCKED, core=readable(**COUPLED), gpu=readable()))
    await rig["gpu"].set_voltage(1_300_000)
    assert megahertz(rig, "ceiling")[-1] == 1800
    await rig.sleep(0.1)
    await rig["gpu"].set_voltage(1_100_000)
    assert (rig.wires.output("core"), megahertz(rig, "clock")[-1]) == (1100, 1400)


async def test_a_stuck_clock_fails_the_call_of_a_rail_that_waits_for_its_partner(rig):
    await rig.start(board(CLOCKED, core=readable(**COUPLED), gpu=readable(default_voltage="1.3 V")))
    await rig.sleep(0.1)
    await rig["core"].inject("clock-stuck")
    with pytest.raises(Timeout, match="for clock cpu"):
        await rig["gpu"].set_voltage(1_100_000)
    assert rig.wires.output("core") == 1250


async def test_readers_do_not_keep_the_ceiling_down(rig):
    async def read():
        while not call.done():
            await rig["core"].status()

    await rig.start(board(CLOCKED, core=readable()))
    await rig["core"].inject("slow-bus", transfer_us=300)
    call, since = later(rig["core"].set_voltage(1_250_000)), rig.now()
    await asyncio.gather(*(read() for _ in range(8)))
    assert megahertz(rig, "ceiling", since) == [1800]


async def test_a_fault_leaves_the_lowest_point_until_the_voltage_is_back(rig):
    since = await at_the_top(rig, write_only, power_good_gpio=WIRED)
    await rig["core"].inject("brown-out")
    await rig.rest()
    assert megahertz(rig, "ceiling", since) == [600, 1800]
    assert when(rig, "core", "ceiling") > when(rig, "core", "output")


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
    rising = {"duty": {"0.95 V": "0 %", "1.35 V": "100 %"}, "min_voltage": "0.95 V"}
    period = {"pwm": {"chip": "core.pwm", "channel": 0, "period": "4000 ns"}}
    await at_the_top(rig, pwm, **rising, **period)
    await rig.client.prepare_for_sleep(True)
    assert megahertz(rig, "clock")[-1] == 1000
    since = rig.now()
    await rig.client.prepare_for_sleep(False)
    assert megahertz(rig, "ceiling", since) == [1800]
    assert when(rig, "core", "ceiling") - since >= 0.3 / 50  # its way back, at 50 mV/ms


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

"""A clock never runs faster than its rail's voltage carries."""

import asyncio

import pytest

from tests.core.clocked import CLOCKED, TOP, at_the_top, first, megahertz
from tests.core.helpers import later, outcome, when
from tests.support.boards import (
    COUPLED,
    WIRED,
    board,
    clock,
    pwm,
    readable,
    register,
    select,
    write_only,
)
from vregd.client import IO, OutOfRange, Timeout
from vregd.core import guard
from vregd.core.orders import CHIP, Order, Ramp
from vregd.core.ramp import Level, Step

PARTS = pytest.mark.parametrize(
    "make", [write_only, readable, pwm, select, lambda **keys: register("syr827", **keys)]
)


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
    with pytest.raises(error, match=r"cannot be lowered, for clock cpu"):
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


async def test_a_rise_does_not_wait_for_a_clock_that_hangs(rig):
    await rig.start(board(CLOCKED, core=readable(default_voltage="1 V")))
    await rig["core"].inject("clock-stall")
    await rig.event("clock")
    since = rig.now()
    assert await rig["core"].set_voltage(1_250_000) == 1_250_000
    assert rig.now() - since < 0.1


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
    assert [event.details["Condition"] for event in await rig.events("clock")] == ["failed", "ok"]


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


async def test_a_failed_descent_leaves_a_pwm_where_it_was_found(rig):
    await rig.start(board(CLOCKED, core=pwm()), presets={"core": {"voltage": 1_104_000}})
    await rig["core"].inject("clock-stuck")
    assert isinstance(await outcome(rig["core"].set_voltage(1_000_000)), Timeout)
    await rig.sleep(1)
    assert rig.wires.entries("core", "pwm") == []


async def test_a_flag_that_clears_raises_no_ceiling_during_the_soft_start(rig):
    await at_the_top(rig, pwm, fault_gpio=WIRED, soft_start="10 ms")
    await rig["core"].inject("short-circuit", duration_us=50_000)
    await rig.sleep(1)
    assert megahertz(rig, "ceiling")[-2:] == [600, 1800]
    assert when(rig, "core", "ceiling") - when(rig, "core", "fault_flag") >= 0.02


async def test_the_first_write_to_an_assumed_chip_waits_for_the_clock(rig):
    await rig.start(
        board(CLOCKED, core=write_only(**TOP)), presets={"core": {"clock_at_top": True}}
    )
    await rig.sleep(0.1)
    written = next(e["time"] for e in rig.wires.entries("core", "i2c") if e["write"] == [0xA6])
    clocks = [e["frequency"] for e in rig.wires.entries("core", "clock") if e["time"] < written]
    assert clocks == [1_800_000_000, 1_400_000_000]


async def test_a_quick_clock_is_read_again_after_a_slow_one(rig, monkeypatch):
    clocks = {"cpu": clock("core"), "gpu": clock("core", devfreq="gpu")}
    await rig.start(board({"clock": clocks}, core=readable(**TOP, poll_interval="10 s")))
    await rig.sleep(0.1)
    cpu, gpu = rig.world.circuit.nodes["core"].clocks
    monkeypatch.setattr(gpu, "wake", lambda now: None)
    call, since = later(rig["core"].set_voltage(1_000_000)), rig.now()
    await rig.sleep(0.1)
    cpu.lift()
    await rig.sleep(0.1)
    monkeypatch.undo()
    gpu.wake(rig.now())
    await call
    moved = first(rig, "output", since)
    of_cpu = [e for e in rig.wires.entries("core", "clock", since) if e["clock"] == "cpu"]
    assert [e["frequency"] // 10**6 for e in of_cpu if e["time"] < moved] == [1000, 1800, 1000]


async def test_the_guard_stops_a_descent_under_a_fast_clock(rig):
    await at_the_top(rig)
    rail = rig.world.board.rails["core"]
    task = Ramp(Level(1_250_000), (Step(Level(1_240_000), 1000),), rig.now(), *[False] * 4)
    objection = guard.objection(rail, Order("core", CHIP, task, rig.now(), 0))
    assert objection == "the clock's promise: 1240000 may not carry clock cpu"

"""Calls that pass one another: the one that arrived later counts, and none waits needlessly."""

import asyncio

from tests.core.helpers import OFF, SLOW, later, outcome, sleepy
from tests.support.boards import PINS, board, readable, switched
from vregd.client import Conflict


async def test_resume_brings_back_a_profile_that_was_under_way(rig):
    top = sleepy({"gpu": "0.85 V"}, p={"gpu": "1.2 V", "core": "1.2 V"})
    await rig.start(board(top, core=readable(**SLOW), gpu=readable(bus="b")))
    profile = later(rig.client.apply_profile("p"))
    await rig.sleep(0.1)
    await rig.client.prepare_for_sleep(True)
    await profile
    await rig.client.prepare_for_sleep(False)
    assert (rig.wires.output("core"), rig.wires.output("gpu")) == (1200, 1200)


async def test_an_older_queued_profile_does_not_undo_the_sleep(rig):
    top = sleepy({"gpu": "0.85 V"}, p={"gpu": "1.2 V", "core": "1.2 V"})
    await rig.start(board(top, core=readable(**SLOW), gpu=readable(bus="b")))
    first = later(rig["core"].set_voltage(1_000_000))
    await rig.sleep(0.05)
    profile = later(rig.client.apply_profile("p"))
    await rig.sleep(0.05)
    await rig.client.prepare_for_sleep(True)
    await first, await profile
    assert rig.wires.output("gpu") == 850


async def test_an_older_profile_does_not_beat_a_newer_one(rig):
    top = {
        "profile": {
            "old": {"a": "1.05 V", "core": "0.9 V"},
            "new": {"b": "0.8 V", "core": "1.25 V"},
        }
    }
    await rig.start(
        board(top, a=readable(bus="a", **SLOW), b=readable(bus="b", **SLOW), core=readable())
    )
    first = later(rig["a"].set_voltage(1_060_000))
    await rig.sleep(0.02)
    old = later(rig.client.apply_profile("old"))
    await rig.sleep(0.02)
    await rig.client.apply_profile("new")
    await first, await old
    assert (rig.wires.output("core"), (await rig.client.status())[-1]) == (1250, "new")


async def test_resume_ends_every_sleep_that_waits(rig):
    await rig.start(
        board(sleepy({"core": "0.85 V", "io": "off"}), core=readable(**SLOW), io=switched())
    )
    first = later(rig["core"].set_voltage(1_200_000))
    await rig.sleep(0.05)
    sleeps = [later(outcome(rig.client.prepare_for_sleep(True))) for _ in range(2)]
    await rig.sleep(0.05)
    await rig.client.prepare_for_sleep(False)
    await first
    assert all(isinstance(error, Conflict) for error in await asyncio.gather(*sleeps))
    await rig.sleep(5)
    assert (rig.wires.output("core"), rig.wires.output("io")) == (1200, 5000)


async def test_a_later_enable_does_not_fail_a_profile(rig):
    top = {"profile": {"p": {"main": "off", "core": "1.2 V"}}}
    await rig.start(
        board(top, core=readable(**SLOW), main=switched(), leaf=switched(supply="main", **OFF))
    )
    profile = later(outcome(rig.client.apply_profile("p")))
    await rig.sleep(0.1)
    await rig["leaf"].enable()
    assert await profile is None


async def test_a_resume_after_an_enable_during_sleep(rig):
    await rig.start(
        board(sleepy({"wake": "on"}), main=switched(**OFF), wake=switched(supply="main", **OFF))
    )
    await rig.client.prepare_for_sleep(True)
    await rig["wake"].enable()
    await rig.client.prepare_for_sleep(False)


async def test_a_queued_profile_does_not_make_a_governor_wait_for_another_bus(rig):
    top = {"profile": {"p": {"tuner": "1.1 V", "core": "0.9 V"}}}
    await rig.start(
        board(top, tuner=readable(bus="b", **SLOW), core=readable(slew_rate="10 mV/ms"))
    )
    hold = await rig["core"].take_hold(1_200_000, reason="governor")
    going, worst = True, 0

    async def tune():
        client = await rig.connect()
        while going:
            for mv in (1000, 1200):
                await rig.rail("tuner", client).set_voltage(mv * 1000)

    async def govern():
        nonlocal worst
        while going:
            for mv in (1100, 1200):
                began = rig.now()
                await hold.update(mv * 1000)
                worst = max(worst, rig.now() - began)

    tasks = [later(tune()), later(govern())]
    await rig.sleep(0.1)
    await rig.client.apply_profile("p")
    going = False
    await asyncio.gather(*tasks)
    assert worst < 0.2


async def test_rails_coupled_only_through_one_that_is_off_do_not_wait(rig):
    link = {"coupled": {"with": "gpu", "max_spread": "100 mV"}}
    await rig.start(
        board(core=readable(**link), gpu=readable(**PINS), npu=readable(bus="b", **link, **SLOW))
    )
    await rig["gpu"].disable()
    slow = later(rig["npu"].set_voltage(800_000))
    await rig.sleep(0.05)
    began = rig.now()
    await rig["core"].set_voltage(1_110_000)
    took = rig.now() - began
    await slow
    assert took < 0.1


async def test_a_profile_does_not_succeed_on_a_rail_in_fault(rig):
    top = {"profile": {"p": {"gpu": "1.2 V", "core": "1.2 V"}}}
    await rig.start(board(top, core=readable(**SLOW), gpu=readable(bus="b", **PINS)))
    call = later(outcome(rig.client.apply_profile("p")))
    await rig.sleep(0.1)
    await rig["gpu"].set_eco_mode(True)
    await rig["gpu"].inject("short-circuit")
    result = await call
    assert result is not None, (await rig["gpu"].properties()).state


async def test_a_dead_governors_floor_outlasts_an_older_queued_profile(rig):
    top = {"profile": {"p": {"tuner": "1.0 V", "core": "0.85 V"}}}
    await rig.start(board(top, core=readable(always_on=True), tuner=readable(bus="b", **SLOW)))
    other = await rig.connect()
    await rig.rail("core", other).take_hold(1_200_000, reason="governor")
    first = later(rig["tuner"].set_voltage(1_200_000))
    await rig.sleep(0.05)
    call = later(rig.client.apply_profile("p"))
    await rig.sleep(0.05)
    await other.close()
    await first, await call
    assert rig.wires.output("core") == 1200


async def test_a_resume_leaves_off_a_rail_whose_supply_was_disabled_during_the_sleep(rig):
    await rig.start(board(sleepy({"leaf": "off"}), main=switched(), leaf=switched(supply="main")))
    await rig.client.prepare_for_sleep(True)
    await rig["main"].disable()
    with rig.quiet():
        await rig.client.prepare_for_sleep(False)
    await rig["main"].enable()
    await rig.sleep(1)
    assert rig.wires.output("leaf") == 0


async def test_a_sleep_that_waits_for_a_stuck_profile_holds_up_no_call(rig):
    top = sleepy({"core": "0.85 V"}, p={"core": "1.0 V", "gpu": "1.0 V"})
    await rig.start(board(top, core=readable(), gpu=readable(bus="b")))
    await rig["gpu"].inject("stall", duration_us=6_000_000)
    profile = later(outcome(rig.client.apply_profile("p")))
    await rig.sleep(0.1)
    sleep = later(rig.client.prepare_for_sleep(True))
    await rig.sleep(0.1)
    assert await rig["core"].set_voltage(1_200_000) == 1_200_000
    assert not profile.done()
    await profile, await sleep

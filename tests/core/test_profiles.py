"""Profiles, sleep and shutdown."""

import asyncio
from unittest.mock import Mock

import pytest

from tests.core.helpers import OFF, SLOW, later
from tests.support.boards import PINS, board, readable, switched, write_only
from vregd.client import Conflict, NotFound, NotPermitted, Timeout

PROFILES = {
    "low": {"core": "0.9 V", "main": "off", "leaf": "off"},
    "high": {"core": {"voltage": "1.2 V", "eco_mode": True}, "leaf": "on"},
}


def box(**top):
    return board(
        {"profile": PROFILES, **top},
        core=readable(),
        main=switched(),
        leaf=switched(supply="main", startup_timeout="300 ms"),
    )


def outputs(rig):
    return [rig.wires.output(rail) for rail in ("core", "main", "leaf")]


async def active(rig):
    return (await rig.client.status()).active_profile


async def test_a_profile_is_applied_in_dependency_order(rig):
    await rig.start(box())
    await rig.client.apply_profile("low")
    assert (outputs(rig), await active(rig)) == ([900, 0, 0], "low")
    await rig.client.apply_profile("high")
    assert (outputs(rig), await active(rig)) == ([1200, 5000, 5000], "high")
    assert rig.wires.switches() == ["leaf low", "main low", "main floating", "leaf floating"]
    with pytest.raises(NotFound, match='did you mean "high"'):
        await rig.client.apply_profile("hihg")


async def test_active_profile_ends_with_a_manual_change_but_not_with_a_hold(rig):
    await rig.start(box())
    await rig.client.apply_profile("low")
    await rig["core"].take_hold(1_000_000, reason="governor")
    assert (rig.wires.output("core"), await active(rig)) == (1000, "low")
    rig.world.engine.observers.append(signals := Mock())
    await rig["main"].enable()
    assert await active(rig) == ""
    signals.board_changed.assert_called_once()


async def test_a_profile_is_checked_whole_before_the_first_write(rig):
    await rig.start(box())
    await rig["main"].take_hold(reason="recording")
    with rig.quiet("refusal is free"), pytest.raises(Conflict, match="recording"):
        await rig.client.apply_profile("low")


async def test_a_profile_that_fails_is_rolled_back(rig):
    await rig.start(box())
    await rig.client.apply_profile("low")
    await rig["leaf"].inject("short-circuit")
    with pytest.raises(Timeout, match=r"leaf: no power-good.*it was rolled back"):
        await rig.client.apply_profile("high")
    assert (outputs(rig), await active(rig)) == ([900, 0, 0], "low")
    assert (await rig["core"].status()).eco_mode == "off"


async def test_a_rollback_is_not_blamed_for_a_rail_that_a_later_call_has_taken_over(rig):
    top = {"profile": {"p": {"core": "1.3 V", "leaf": "on", "io": "on"}}}
    leaf = switched(**OFF, startup_timeout="300 ms")
    await rig.start(board(top, core=readable(**SLOW), leaf=leaf, io=switched()))
    await rig["leaf"].inject("short-circuit")
    call = later(rig.client.apply_profile("p"))
    await rig.sleep(0.35)
    await rig["io"].enable()
    await rig["io"].inject("short-circuit")
    await rig["io"].until(state="fault")
    assert not call.done()
    with pytest.raises(Timeout, match=r"leaf: no power-good.*it was rolled back"):
        await call


async def test_a_profile_that_waits_for_one_rail_does_not_block_the_other(rig):
    top = {"profile": {"p": {"one": "1.0 V", "two": "1.0 V"}}}
    await rig.start(board(top, one=readable(), two=readable(**SLOW)))
    calls = later(rig["two"].set_voltage(1_200_000)), later(rig.client.apply_profile("p"))
    await rig.sleep(0.01)
    since = rig.now()
    await rig["one"].set_voltage(1_150_000)
    assert rig.now() - since < 0.05
    await asyncio.gather(*calls)
    assert (rig.wires.output("one"), rig.wires.output("two")) == (1150, 1000)


async def test_profiles_that_share_a_rail_never_interleave_on_it(rig):
    profiles = {"a": {"one": "1.0 V"}, "b": {"one": "1.0 V", "two": "1.0 V"}}
    slow = {"slew_rate": "5 mV/ms"}
    await rig.start(board({"profile": profiles}, one=readable(**slow), two=readable(**slow)))
    await asyncio.gather(*map(rig.client.apply_profile, profiles))
    moved = [entry["rail"] for entry in rig.wires.entries(kind="output")][2:]
    assert moved == ["one"] * 11 + ["two"] * 11


@pytest.mark.parametrize("crash", [False, True])
async def test_resume_brings_the_earlier_state_back(rig, crash):
    await rig.start(box(sleep_profile="low"))
    await rig.client.apply_profile("high")
    await rig.client.prepare_for_sleep(True)
    assert outputs(rig) == [900, 0, 0]
    if crash:
        await rig.restart()
    await rig.client.prepare_for_sleep(False)
    assert (outputs(rig), await active(rig)) == ([1200, 5000, 5000], "high")


@pytest.mark.parametrize("chip", [write_only(), write_only(**PINS), readable(poll_interval="60 s")])
async def test_resume_restores_a_chip_that_reset_meanwhile(rig, chip):
    await rig.start(board(core=chip))
    await rig["core"].set_voltage(1_000_000)
    await rig.client.prepare_for_sleep(True)
    await rig["core"].inject("brown-out")
    await rig.eventually(lambda: rig.wires.entries("core", "remove") and rig.wires.output("core"))
    await rig.client.prepare_for_sleep(False)
    assert rig.wires.output("core") == 1000


@pytest.mark.parametrize(
    ("policy", "before", "after"),
    [("raise", 900, 1150), ("raise", 1200, 1200), ("restore", 1200, 1150), ("keep", 900, 900)],
)
async def test_on_shutdown(rig, policy, before, after):
    await rig.start(board(core=write_only(on_shutdown=policy, boot_voltage="1.15 V")))
    await rig["core"].set_voltage(before * 1000)
    with rig.quiet():
        await rig.stop()
        await rig.start()
    await rig.client.prepare_for_shutdown()
    assert rig.wires.output("core") == after
    with pytest.raises(NotPermitted, match="stopping"):
        await rig["core"].set_voltage(900_000)


async def test_shutdown_may_pass_the_limits_on_the_way_to_the_boot_voltage(rig):
    await rig.start(board(core=readable(max_voltage="1.0 V")))
    await rig["core"].set_voltage(950_000)
    await rig.client.prepare_for_shutdown()
    assert rig.wires.output("core") == 1100

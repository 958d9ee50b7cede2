"""What a hold tells its owner, and what a Conflict tells a caller."""

import asyncio
import os

import pytest

from tests.support.boards import COUPLED, board, readable, switched, write_only
from tests.support.rig import eventually
from vregd.client import Conflict, Holder, NoDaemon, connect


async def test_a_hold_tells_when_its_rail_fails_and_recovers(rig):
    await rig.start(board(main=switched(), io=switched(supply="main", fault_response="latchoff")))
    notices = asyncio.Queue()
    hold = await rig["io"].take_hold(reason="mine", notify=notices.put_nowait)
    assert not hold.was_interrupted

    await rig["io"].inject("short-circuit")
    while "is latched" not in (notice := await notices.get()).message:
        assert notice.kind == "failed"
    assert notice.kind == "failed" and "vregctl clear io" in notice.message
    await rig["io"].remove_fault("short-circuit")
    await rig["io"].clear_fault()
    assert await notices.get() == ("recovered", "io: is on again")

    await rig["main"].inject("short-circuit")
    assert "main, which it needs, failed" in (await notices.get()).message
    assert hold.was_interrupted


async def test_a_hold_says_nothing_of_its_own_start_moves_and_end_nor_of_a_restart(rig):
    await rig.start(board(main=switched(initial="off"), core=readable(supply="main")))
    notices = []
    async with rig["core"].hold(1_150_000, reason="mine", notify=notices.append) as hold:
        await hold.update(1_200_000)
        await rig.restart()
        await hold.update(1_150_000)
    await rig.client.close()
    assert not notices and not hold.was_interrupted


@pytest.mark.parametrize("cause", ["bus", "shutdown"])
async def test_a_hold_on_a_plain_connection_tells_when_it_is_lost(rig, cause):
    await rig.start(board(io=switched(on_shutdown="off")))
    notices = []
    async with await connect(rig.address) as client:
        hold = await (await client.rail("io")).take_hold(reason="mine", notify=notices.append)
        if cause == "bus":
            rig.kill_bus()
        else:
            await client.prepare_for_shutdown()
        await eventually(lambda: notices)
        assert [notice.kind for notice in notices] == ["lost"] and hold.was_interrupted
        await hold.release()


async def test_a_plain_connection_still_fails_at_once_without_the_daemon(rig):
    await rig.start(board(io=switched()))
    rig.kill()
    with pytest.raises(NoDaemon):
        await rig["io"].disable()


async def test_a_conflict_gives_the_holder_whatever_the_call(rig):
    top = {"profile": {"high": {"core": "1.3 V"}, "dark": {"main": "off", "io": "off"}}}
    rails = {"main": switched(), "io": switched(supply="main"), "usb": switched()}
    rails["hub"] = switched(supply="usb")
    await rig.start(board(top, core=write_only(**COUPLED), gpu=readable(), **rails))
    other = await rig.connect()
    cap = await rig.rail("gpu", other).take_hold(0, 1_150_000, reason="too hot")
    user = await rig.rail("io", other).take_hold(reason="recording")
    me = os.getuid(), os.getpid()
    capped = Holder("gpu", cap.id, 0, 1_150_000, "too hot", *me)
    used = Holder("io", user.id, 0, 0, "recording", *me)
    calls = [
        (rig["gpu"].set_voltage(1_200_000), capped),
        (rig["io"].disable(), used),
        (rig["gpu"].take_hold(1_200_000, reason="game"), capped),
        (rig["main"].disable(), used),
        (rig["core"].set_voltage(1_300_000), capped),
        (rig["core"].plan_voltage(1_300_000), capped),
        (rig["main"].disable_with_dependants(), used),
        (rig.client.apply_profile("high"), capped),
        (rig.client.plan_profile("dark"), used),
        (rig["usb"].disable(), None),
    ]
    errors = await asyncio.gather(*(call for call, _ in calls), return_exceptions=True)
    assert all(isinstance(error, Conflict) for error in errors)
    assert [error.holder for error in errors] == [holder for _, holder in calls]

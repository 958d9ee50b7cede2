"""A client's claim that a rail stay on, and inside a window."""

import asyncio

import pytest

from tests.support.boards import PINS, board, switched, write_only
from vregd.client import (
    AccessDenied,
    Conflict,
    InvalidArgs,
    NotFound,
    OutOfRange,
)


async def test_the_rail_sits_at_the_request_raised_to_the_highest_floor(rig):
    await rig.start(board(core=write_only()))
    core, outputs = rig["core"], []
    await core.set_voltage(1_000_000)
    async with core.hold(1_041_000, reason="low") as low:
        outputs.append(low.voltage)
        async with core.hold(1_100_000, reason="high") as high:
            outputs += [await core.set_voltage(900_000), await high.update(1_080_000)]
        outputs.append(rig.wires.output("core") * 1000)
    assert outputs == [1_050_000, 1_100_000, 1_080_000, 1_050_000]
    assert rig.wires.output("core") == 900


async def test_a_window_that_cannot_be_met_names_the_holder_and_its_reason(rig):
    await rig.start(board(core=write_only(**PINS)))
    core = rig["core"]
    hold = await core.take_hold(1_000_000, 1_059_000, reason="video")
    assert (await core.properties()).holds[0][:4] == (hold.id, 1_000_000, 1_050_000, "video")
    with rig.quiet("refusal is free"):
        for call in (
            core.set_voltage(1_060_000),
            core.take_hold(1_100_000, reason=""),
            core.take_hold(0, 990_000, reason=""),
            core.set_regulation_mode("external"),
            core.disable(),
        ):
            with pytest.raises(Conflict, match=r'by uid \d+, pid \d+ for "video"'):
                await call
        with pytest.raises(OutOfRange):
            await core.take_hold(1_001_000, 1_009_000, reason="between two codes")
        with pytest.raises(InvalidArgs):
            await hold.update(1_050_000, 1_000_000)


async def test_only_its_owner_can_change_a_hold(rig):
    await rig.start(board(core=write_only()))
    hold = await rig["core"].take_hold(1_150_000, reason="mine")
    hold.rail = rig.rail("core", await rig.connect())
    for call in (hold.release(), hold.update(900_000)):
        with pytest.raises(AccessDenied, match="only for its owner"):
            await call
    hold.id += 1
    with pytest.raises(NotFound):
        await hold.release()
    assert rig.wires.output("core") == 1150


async def test_a_rail_that_was_started_for_a_hold_goes_off_with_it(rig):
    await rig.start(board(main=switched(initial="off"), io=switched(supply="main", initial="off")))
    since = rig.now()
    async with rig["io"].hold(reason="recording"):
        assert rig.wires.output("io") == 5000
    assert rig.wires.switches(since) == ["main floating", "io floating", "io low", "main low"]


@pytest.mark.parametrize(("always_on", "afterwards"), [(False, 1_000_000), (True, 1_200_000)])
@pytest.mark.parametrize("mid_call", [False, True])
async def test_a_hold_ends_with_its_client_but_never_lowers_an_always_on_rail(
    rig, always_on, afterwards, mid_call
):
    await rig.start(board(core=write_only(always_on=always_on, slew_rate="1 mV/ms")))
    await rig["core"].set_voltage(1_000_000)
    holder = await rig.connect()
    call = asyncio.create_task(rig.rail("core", holder).take_hold(1_200_000, reason="governor"))
    await (rig.eventually(lambda: rig.wires.output("core") > 1000) if mid_call else call)
    call.cancel()
    await holder.close()
    await rig["core"].until(holds=[], voltage=afterwards, requested_voltage=afterwards)
    assert '"governor"' in (await rig.event("hold-lost")).message


async def test_a_hold_that_its_caller_stopped_waiting_for_is_given_back(rig):
    await rig.start(board(core=write_only(slew_rate="1 mV/ms")))
    call = asyncio.create_task(rig["core"].take_hold(1_200_000, reason="cancelled"))
    await rig.eventually(lambda: rig.wires.output("core") > 1100)
    call.cancel()
    await rig["core"].until(holds=[], voltage=1_100_000)


async def test_a_key_finds_a_hold_only_for_its_own_process(rig):
    await rig.start(board(core=write_only()))
    rig.wires.note("unlogged")
    mine, theirs = rig["core"], rig.rail("core", await rig.connect())
    first, _ = await mine._call("HoldByKey", "uuss", 1_200_000, 0, "mine", "k")
    again, voltage = await mine._call("HoldByKey", "uuss", 1_150_000, 0, "mine", "k")
    assert (again, voltage) == (first, 1_150_000)
    await theirs._call("ReleaseByKey", "s", "k")
    other, _ = await theirs._call("HoldByKey", "uuss", 0, 0, "theirs", "k")
    assert [hold.id for hold in (await mine.properties()).holds] == [first, other]
    await mine.take_hold(reason="has no key")
    for key in ("k", "k", ""):
        await mine._call("ReleaseByKey", "s", key)
    assert [hold.reason for hold in (await mine.properties()).holds] == ["theirs", "has no key"]

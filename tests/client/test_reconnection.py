"""A client with `reconnect`, through the deaths of the real daemon and of a real bus."""

import asyncio
import contextlib
import signal
import sys
from unittest import mock

import pytest

from tests.support.boards import board, readable, switched, write_only
from tests.support.rig import eventually
from vregd.client import Change, Conflict, Event, NoDaemon, connect, reconnection

later = asyncio.create_task
OFF = {"initial": "off"}

#: Dies in place of sending its first reply to one method, when all else has been done.
DIES_BEFORE_REPLYING = """
import os, sys
from vregd.service import interfaces
method = interfaces.RAIL.methods[sys.argv.pop(1)]
method.body = lambda result: os.kill(os.getpid(), 9)
import vregd.__main__
"""


@pytest.fixture
async def lasting(rig):
    async with contextlib.AsyncExitStack() as clients:

        async def make(**settings):
            return await clients.enter_async_context(
                await connect(rig.address, reconnect=True, **settings)
            )

        yield make


async def start_mortal(rig, description, member):
    launcher, rig.launcher = rig.launcher, [sys.executable, "-c", DIES_BEFORE_REPLYING, member]
    await rig.start(description)
    rig.launcher = launcher


async def revive(rig):
    await eventually(lambda: rig.daemon.poll() is not None, "the daemon's death")
    await rig.start()


async def hold_with_notices(client, rail, *window):
    notices = []
    proxy = await client.rail(rail)
    return await proxy.take_hold(*window, reason="mine", notify=notices.append), notices


@contextlib.contextmanager
def kept_away(hold):
    """Its client finds no bus, once it has lost the one that it has."""
    connection = hold.rail._connection

    async def nowhere(*arguments):
        if arguments[0] == "away":
            await released.wait()
        return await reach(address, arguments[1])

    released, address, reach = asyncio.Event(), connection._where, reconnection.reach_bus
    connection._where = "away"
    with mock.patch.object(reconnection, "reach_bus", nowhere):
        yield
    connection._where = address
    released.set()


async def told(notices, *kinds):
    await eventually(lambda: [notice.kind for notice in notices] == list(kinds), lambda: notices)


async def test_a_call_that_a_crash_cuts_short_is_answered_by_the_next_daemon(rig, lasting):
    await rig.start(board(core=write_only()))
    core = await (await lasting()).rail("core")
    await core.inject("crash", count=3)
    call = later(core.set_voltage(1_000_000))
    await revive(rig)
    assert await call == 1_000_000 == rig.wires.output("core") * 1000


async def test_calls_keep_their_order_through_a_restart(rig, lasting):
    await rig.start(board(core=readable()))
    core = await (await lasting()).rail("core")
    rig.daemon.send_signal(signal.SIGSTOP)
    calls = [later(core.set_voltage(1_090_000 - step * 10_000)) for step in range(4)]
    await asyncio.sleep(0)
    rig.kill()
    calls += [later(core.set_voltage(1_050_000 - step * 10_000)) for step in range(4)]
    await rig.start()
    await asyncio.gather(*calls)
    assert [v for v in rig.wires.voltages("core") if v != 1100] == list(range(1090, 1010, -10))


async def test_a_call_waits_for_the_successor_of_a_daemon_that_is_exiting(rig, lasting):
    await rig.start(board(core=readable(slew_rate="100 mV/s"), io=switched()))
    io = await (await lasting()).rail("io")
    ramp = later(rig["core"].set_voltage(1_000_000))
    await eventually(lambda: rig.wires.voltages("core"))
    rig.daemon.terminate()
    await rig.event("stopped")
    call = later(io.disable())
    await ramp
    await revive(rig)
    await call
    assert rig.wires.output("io") == 0


async def test_a_client_may_start_before_the_bus_and_the_daemon(rig, lasting):
    async def ask():
        return await (await lasting()).rails()

    asking = later(ask())
    await asyncio.sleep(0)
    await rig.start(board(io=switched()))
    assert [rail.name for rail in await asking] == ["io"]


@pytest.mark.parametrize(("kill", "who"), [("kill", "vregd"), ("kill_bus", "the message bus")])
async def test_patience_runs_out_and_the_client_still_works_afterwards(rig, lasting, kill, who):
    await rig.start(board(io=switched()))
    io = await (await lasting(patience=0.3)).rail("io")
    getattr(rig, kill)()
    with pytest.raises(NoDaemon, match=f"{who} has not come within 0.3 s"):
        await io.disable()
    await (rig.start() if kill == "kill" else rig.restart_bus())

    async def state():
        with contextlib.suppress(NoDaemon):
            return (await io.properties()).state

    assert await eventually(state) == "on"  # a call that has failed is not made later


async def test_closing_ends_a_call_that_waits(rig, lasting):
    await rig.start(board(io=switched()))
    client = await lasting()
    rig.kill()
    call = later(client.rails())
    await eventually(lambda: client._connection._waiting, "the call's wait for a daemon")
    await client.close()
    with pytest.raises(NoDaemon, match="is closed"):
        await call


async def test_closing_ends_a_call_that_was_sent_and_does_not_blame_the_bus(rig, lasting):
    await rig.start(board(io=switched()))
    client = await lasting()
    rig.daemon.send_signal(signal.SIGSTOP)
    call = later(client.rails())
    await asyncio.sleep(0)
    await client.close()
    rig.daemon.send_signal(signal.SIGCONT)
    with pytest.raises(NoDaemon, match="connection was closed") as ended:
        await call
    assert ended.value.may_have_acted


@pytest.mark.parametrize("daemon_too", [False, True])
async def test_a_hold_is_taken_again_and_nothing_moves_when_the_bus_restarts(
    rig, lasting, daemon_too
):
    await rig.start(board(core=readable(always_on=True), io=switched(**OFF)))
    client = await lasting()
    core, notices = await hold_with_notices(client, "core", 1_150_000)
    io, _ = await hold_with_notices(client, "io")
    await core.update(1_200_000)
    with rig.quiet():
        rig.kill_bus()
        await told(notices, "lost")
        if daemon_too:
            rig.kill()
        await rig.restart_bus()
        if daemon_too:
            await rig.start()
        await told(notices, "lost", "regained")
        await client.rails()
    assert [(h.id, h.min) for h in (await rig["core"].properties()).holds] == [(core.id, 1_200_000)]
    assert not core.was_interrupted and not io.was_interrupted
    await core.release()
    await io.release()
    assert (rig.wires.output("core"), rig.wires.output("io")) == (1100, 0)


async def test_a_hold_that_has_lapsed_is_taken_again_once_it_can_be(rig, lasting):
    await rig.start(board(core=readable()))
    hold, notices = await hold_with_notices(await lasting(), "core", 1_200_000)
    with kept_away(hold):
        await rig.restart_bus()
        await eventually(lambda: rig.wires.output("core") == 1100)
        cap = await rig["core"].take_hold(0, 1_150_000, reason="too hot")
    await told(notices, "lost", "lost")
    assert "too hot" in notices[-1].message
    with pytest.raises(Conflict):
        await hold.update(1_190_000)
    await cap.release()
    await told(notices, "lost", "lost", "regained")
    assert hold.was_interrupted and rig.wires.output("core") == 1200


async def test_a_hold_is_taken_again_from_a_daemon_that_has_lost_its_records(rig, lasting):
    await rig.start(board(core=readable()))
    hold, notices = await hold_with_notices(await lasting(), "core", 1_200_000)
    rig.kill()
    (rig.runtime / "core.rail").unlink()
    await rig.start()
    await told(notices, "lost", "regained")
    assert [each.id for each in (await rig["core"].properties()).holds] == [hold.id]


async def test_a_hold_whose_reply_was_lost_is_not_taken_twice(rig, lasting):
    await start_mortal(rig, board(io=switched(**OFF)), "HoldByKey")
    taking = later(hold_with_notices(await lasting(), "io"))
    await revive(rig)
    hold, notices = await taking
    assert len((await rig["io"].properties()).holds) == 1 and not notices
    await hold.release()
    assert rig.wires.output("io") == 0


async def test_a_hold_that_was_granted_unseen_and_given_up_on_is_released(rig, lasting):
    await start_mortal(rig, board(io=switched(**OFF)), "HoldByKey")
    with pytest.raises(NoDaemon, match="outcome of the call is unknown"):
        await hold_with_notices(await lasting(patience=0.2), "io")
    await asyncio.sleep(0.5)
    await revive(rig)
    await rig["io"].until(state="off", holds=[])


async def test_a_release_whose_reply_was_lost_does_not_bring_the_rail_back(rig, lasting):
    await start_mortal(rig, board(io=switched(**OFF)), "ReleaseByKey")
    hold, notices = await hold_with_notices(await lasting(), "io")
    releasing = later(hold.release())
    await eventually(lambda: rig.daemon.poll() is not None)
    with rig.quiet():
        await revive(rig)
        await releasing
    assert rig.wires.output("io") == 0 and not notices


async def test_release_may_be_repeated_after_a_crash_on_a_plain_connection(rig):
    await start_mortal(rig, board(io=switched(**OFF)), "Release")
    hold = await rig["io"].take_hold(reason="mine")
    with pytest.raises(NoDaemon):
        await hold.release()
    await revive(rig)
    await hold.release()
    assert rig.wires.output("io") == 0


async def test_a_release_while_the_bus_is_away_leaves_no_floor_behind(rig, lasting):
    await rig.start(board(core=readable(always_on=True)))
    hold, notices = await hold_with_notices(await lasting(), "core", 1_200_000)
    rig.kill_bus()
    await told(notices, "lost")
    releasing = later(hold.release())
    await rig.restart_bus()
    await releasing
    assert rig.wires.output("core") == 1100


async def test_a_hold_lasts_through_restarts_that_give_the_client_its_old_name(rig, lasting):
    await rig.start(board(io=switched(**OFF)))
    hold, notices = await hold_with_notices(await lasting(), "io")
    names = []
    with rig.quiet():
        for count in (1, 2):
            rig.daemon.send_signal(signal.SIGSTOP)  # so that the client is the first to connect
            rig.kill_bus()
            (rig.directory / "bus").unlink()
            rig.start_bus()
            await told(notices, *(["lost", "regained"] * count)[:-1])
            await eventually(lambda: hold.rail._connection.bus.connected)
            rig.daemon.send_signal(signal.SIGCONT)
            await hold.update()
            names.append(hold.rail._connection.bus.unique_name)
    assert names[0] == names[1] and not hold.was_interrupted


async def test_another_hold_of_the_same_process_takes_none_over(rig, lasting):
    await rig.start(board(core=readable()))
    hold, notices = await hold_with_notices(await lasting(), "core", 1_250_000)
    with kept_away(hold):
        await rig.restart_bus()
        await hold_with_notices(await lasting(), "core", 1_150_000)
        assert rig.wires.output("core") == 1250
    await told(notices, "lost", "regained")


async def test_a_fault_while_the_client_was_away_is_told(rig, lasting):
    await rig.start(board(io=switched()))
    hold, notices = await hold_with_notices(await lasting(), "io")
    with kept_away(hold):
        await rig.restart_bus()
        await rig["io"].inject("short-circuit", duration_us=10_000)
        await rig.event("recovered")
    await told(notices, "lost", "failed", "regained", "recovered")
    assert hold.was_interrupted


async def test_a_hold_that_lapsed_before_its_release_was_interrupted(rig, lasting):
    await rig.start(board(io=switched(**OFF)))
    hold, _ = await hold_with_notices(await lasting(), "io")
    rig.kill_bus()
    await eventually(lambda: rig.wires.output("io") == 0)
    releasing = later(hold.release())
    await rig.restart_bus()
    await releasing
    assert hold.was_interrupted and rig.wires.output("io") == 0


async def test_a_hold_that_could_not_be_taken_again_is_still_released(rig, lasting):
    await rig.start(board(core=readable(always_on=True)))
    hold, notices = await hold_with_notices(await lasting(), "core", 1_250_000)
    await rig["core"].inject("short-circuit")
    await told(notices, "failed")
    await rig.restart_bus()
    await told(notices, "failed", "lost", "lost")
    await hold.release()
    await rig["core"].remove_fault("short-circuit")
    await rig["core"].until(state="on", holds=[], voltage=1_100_000)


async def test_a_take_that_is_cancelled_as_the_bus_goes_leaves_no_floor_behind(rig, lasting):
    await rig.start(board(core=readable(always_on=True, slew_rate="500 mV/s")))
    taking = later(hold_with_notices(await lasting(), "core", 1_250_000))
    await eventually(lambda: rig.wires.output("core") > 1100)
    taking.cancel()
    await rig.restart_bus()
    await rig["core"].until(holds=[], voltage=1_100_000)
    assert not await rig.events("hold-lost")


async def test_a_release_keeps_its_place_among_the_calls_after_a_bus_restart(rig, lasting):
    await rig.start(board(io=switched()))
    hold, notices = await hold_with_notices(await lasting(), "io")
    await rig.restart_bus()
    await told(notices, "lost", "regained")
    await asyncio.gather(hold.release(), hold.rail.disable())
    assert rig.wires.output("io") == 0


async def test_watch_tells_that_the_daemon_went_and_came_and_misses_no_event(rig, lasting):
    await rig.start(board(io=switched()))
    seen = []

    async def follow(stream):
        async for item in stream:
            seen.append(item)

    def kinds():
        return [item.kind for item in seen if isinstance(item, Event)]

    async with (await lasting()).watch() as stream:
        following = later(follow(stream))
        await rig["io"].inject("short-circuit", duration_us=3_000_000)  # it outlasts the bus
        await eventually(lambda: kinds() == ["fault"])
        rig.kill_bus()
        await eventually(lambda: "back in regulation" in rig.log)
        await rig.restart_bus()
        expected = ["fault", "daemon-gone", "daemon-back", "recovered"]
        await eventually(lambda: kinds() == expected, kinds)
        changes = [item.properties for item in seen if isinstance(item, Change) and item.rail]
        assert changes[-1]["State"] == "on"
        await rig.restart()
        await rig["io"].disable()
        expected += ["daemon-gone", "daemon-back", "started", "disabled"]
        await eventually(lambda: kinds() == expected, kinds)
        following.cancel()


@pytest.mark.parametrize("settings", [{}, {"reconnect": True, "patience": 0.2}])
async def test_watch_ends_when_the_bus_is_gone_for_good(rig, settings):
    await rig.start(board(io=switched()))
    async with await connect(rig.address, **settings) as client, client.watch() as stream:
        rig.kill_bus()
        kinds = []
        with pytest.raises(NoDaemon, match="bus went away"):
            async for item in stream:
                kinds.append(item.kind)
    assert kinds == ["daemon-gone"] * bool(settings)

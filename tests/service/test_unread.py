"""Clients that never read, on a bus whose quotas are small enough to be reached quickly."""

import asyncio
import signal
import subprocess
from pathlib import Path

import pytest
from dbus_fast import Message, MessageType, NameFlag, RequestNameReply

from tests.support import rig as rigs
from tests.support.boards import board, switched, write_only
from tests.support.rig import PATIENCE, Rig, eventually
from vregd import bus, names

NO_REPLY = "org.freedesktop.DBus.Error.NoReply"
MOVED = "moved to a new connection"
QUOTAS = """
  <limit name="max_incoming_bytes">65536</limit>
  <limit name="max_outgoing_bytes">65536</limit>
</busconfig>
"""
SIGNALS = f"type='signal',sender='{names.BUS_NAME}'"
READS = {
    "Ping": (names.PEER, "Ping"),
    "an error": (names.MANAGER, "NoSuchMethod"),
    "Introspect": (names.INTROSPECTABLE, "Introspect"),
    "GetManagedObjects": (names.OBJECT_MANAGER, "GetManagedObjects"),
}


@pytest.fixture
def rig_class(monkeypatch):
    monkeypatch.setattr(rigs, "BUS_CONFIG", rigs.BUS_CONFIG.replace("</busconfig>", QUOTAS))
    return Rig


@pytest.fixture
async def connect(rig):
    """Makes bare connections, which repeat no call. `heard` has the signals that match `rule`."""
    made = []

    async def connect(rule=None, deaf=False):
        made.append(connection := await bus.connect(rig.address))
        connection.heard = []
        if rule:
            await connection.call(bus.driver_call("AddMatch", "s", rule))
            connection.add_message_handler(
                lambda m: None if m.destination else connection.heard.append(m)
            )
        if deaf:
            asyncio.get_running_loop().remove_reader(connection.fileno())
        return connection

    yield connect
    for connection in made:
        connection.disconnect()


async def call(connection, rail, member, signature="", *body):
    where = names.BUS_NAME, names.rail_path(rail), names.RAIL
    message = Message(*where, member, signature=signature, body=list(body))
    return await asyncio.wait_for(connection.call(message), PATIENCE)


async def answered(*arguments):
    while (reply := await call(*arguments)).error_name == NO_REPLY:
        pass
    assert reply.message_type is MessageType.METHOD_RETURN, reply.body
    return reply.body


def ask(deaf, read, times):
    for _ in range(times):
        deaf.send(Message(names.BUS_NAME, names.MANAGER_PATH, *READS[read]))


async def owner(connection):
    return (await connection.call(bus.driver_call("GetNameOwner", "s", names.BUS_NAME))).body[0]


@pytest.mark.parametrize("read", READS)
async def test_clients_that_never_read_their_replies_stop_no_answers_to_others(rig, connect, read):
    await rig.start(board(core=write_only()))
    governor = await connect()
    hold, _ = await answered(governor, "core", "Hold", "uus", 1_100_000, 0, "governor")
    for _ in range(3):
        deaf, moves = await connect(deaf=True), rig.log.count(MOVED)
        while rig.log.count(MOVED) == moves:
            ask(deaf, read, 50)
            assert await answered(governor, "core", "SetVoltage", "u", 1_100_000) == [1_100_000]
    await answered(governor, "core", "Release", "t", hold)
    assert "bus has gone" not in rig.log and "without releasing" not in rig.log


async def test_a_subscriber_that_never_reads_stops_no_governor(rig, connect):
    """The governor's reply is the last write, and the bus has read it along with a signal."""
    await rig.start(board(core=write_only()))
    await connect(SIGNALS, deaf=True)
    governor = await connect()
    while MOVED not in rig.log:
        for voltage in (1_110_000, 1_100_000):
            assert await answered(governor, "core", "SetVoltage", "u", voltage) == [voltage]


async def stall(rig, connect):
    """Pause the daemon, with calls waiting whose replies will use up its quota."""
    deaf, other = await connect(deaf=True), await connect()
    rig.daemon.send_signal(signal.SIGSTOP)
    ask(deaf, "Introspect", 250)
    deaf.send(bus.driver_call("RequestName", "su", "io.asked", 0))

    async def passed_on():
        return (await other.call(bus.driver_call("NameHasOwner", "s", "io.asked"))).body[0]

    await eventually(passed_on)


async def test_the_name_passes_without_a_gap_and_to_nobody_else(rig, connect):
    await rig.start(board(core=write_only()))
    rival = await connect(f"member='NameOwnerChanged',arg0='{names.BUS_NAME}'")
    before = await owner(rival)
    grab = bus.driver_call("RequestName", "su", names.BUS_NAME, NameFlag.REPLACE_EXISTING.value)
    assert (await rival.call(grab)).body == [RequestNameReply.IN_QUEUE.value]
    await stall(rig, connect)
    rig.daemon.send_signal(signal.SIGCONT)
    await eventually(lambda: MOVED in rig.log)
    after = await owner(rival)
    assert [m.body for m in rival.heard] == [[names.BUS_NAME, before, after]]
    assert after != rival.unique_name
    grab.serial = 0
    assert (await rival.call(grab)).body == [RequestNameReply.IN_QUEUE.value]


async def test_a_call_under_way_fails_and_its_signals_are_sent_again(rig, connect):
    await rig.start(board(io=switched()))
    watcher, caller = await connect(SIGNALS), await connect()
    await answered(caller, "io", "Enable")
    await stall(rig, connect)
    switching = asyncio.create_task(call(caller, "io", "Disable"))
    await asyncio.sleep(0)
    await eventually(lambda: owner(caller))
    rig.daemon.send_signal(signal.SIGCONT)
    assert (await switching).error_name == NO_REPLY
    await answered(caller, "io", "Disable")
    await eventually(
        lambda: any(m.member == "Event" and "disabled" in m.body for m in watcher.heard)
    )
    changes = [m.body[1] for m in watcher.heard if m.member == "PropertiesChanged"]
    assert [change["State"].value for change in changes if "State" in change][-1] == "off"


async def test_holders_are_still_followed_across_a_move(rig, connect):
    await rig.start(board(io=switched()))
    during, after = await connect(), await connect()
    await answered(during, "io", "Hold", "uus", 0, 0, "during")
    await answered(after, "io", "Hold", "uus", 0, 0, "after")
    await stall(rig, connect)
    during.disconnect()
    rig.daemon.send_signal(signal.SIGCONT)
    await eventually(lambda: MOVED in rig.log)
    assert [hold.reason for hold in (await rig["io"].properties()).holds] == ["after"]
    after.disconnect()
    await rig["io"].until(holds=[])


async def test_a_move_waits_until_the_bus_has_room_for_a_connection(rig, connect, monkeypatch):
    limit = '<limit name="max_connections_per_user">5</limit></busconfig>'
    monkeypatch.setattr(rigs, "BUS_CONFIG", rigs.BUS_CONFIG.replace("</busconfig>", limit))
    await rig.start(board(core=write_only()))
    spare = await connect()
    await stall(rig, connect)
    rig.daemon.send_signal(signal.SIGCONT)
    await eventually(lambda: "vregd cannot move" in rig.log)
    spare.disconnect()
    await eventually(lambda: MOVED in rig.log)
    assert await rig.client.rails() and rig.log.count("vregd cannot move") == 1


async def test_a_paused_bus_is_not_taken_for_a_stalled_connection(rig, connect):
    def sockets():
        listing = ["find", f"/proc/{rig.daemon.pid}/fd", "-lname", "socket:*"]
        return subprocess.run(listing, capture_output=True, check=False).stdout.count(b"\n")

    await rig.start(board(io=switched(debounce="100 µs")))
    before, usual = await owner(asker := await connect()), sockets()
    await rig["io"].inject("glitch", duration_us=1_000_000)
    rig.bus.send_signal(signal.SIGSTOP)
    await eventually(lambda: sockets() > usual, "the daemon to try another connection")
    rig.bus.send_signal(signal.SIGCONT)
    await eventually(lambda: sockets() == usual)
    assert await owner(asker) == before and MOVED not in rig.log


async def test_the_watch_comes_to_rest(rig):
    async def rests():
        status = Path(f"/proc/{rig.daemon.pid}/status")
        before = status.read_text().partition("voluntary_ctxt_switches")[2]
        await asyncio.sleep(1)
        return status.read_text().partition("voluntary_ctxt_switches")[2] == before

    await rig.start(board(core=write_only()))
    await rig["core"].set_voltage(1_000_000)
    await eventually(rests)

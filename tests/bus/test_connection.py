"""Reaching a bus by each kind of address, and what a connection does with what it is sent."""

import asyncio
import os
import re
import select
import socket

import pytest
from dbus_fast import Message, MessageType
from dbus_fast.aio import MessageBus

from tests.support import rig as rigs
from tests.support.boards import board, switched
from tests.support.rig import PATIENCE
from vregd import bus, names
from vregd.bus import codec, sockets


async def reaches(where):
    connection = await bus.connect(where)
    connection.disconnect()
    return connection.unique_name.startswith(":")


async def test_an_address_may_be_escaped_abstract_or_one_of_several(rig, monkeypatch):
    abstract = f"unix:abstract={rig.directory}"
    both = rigs.BUS_CONFIG.replace("<auth>", f"<listen>{abstract}</listen><auth>")
    monkeypatch.setattr(rigs, "BUS_CONFIG", both)
    rig.start_bus()
    assert await reaches(abstract)
    assert await reaches(rig.address.replace("/", "%2f") + ",guid=00")
    assert await reaches(f"unix:path={rig.directory}/none;a:b=c;{rig.address};")


async def test_the_well_known_buses_come_from_the_environment(rig, monkeypatch, tmp_path):
    rig.start_bus()
    for kind in ("system", "session"):
        monkeypatch.setenv(f"DBUS_{kind.upper()}_BUS_ADDRESS", rig.address)
        assert await reaches(kind)

    monkeypatch.delenv("DBUS_SESSION_BUS_ADDRESS")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("DISPLAY", "localhost:7.0")
    monkeypatch.setattr(sockets, "MACHINE_ID", tmp_path / "id")
    with pytest.raises(bus.NoBus, match="DBUS_SESSION_BUS_ADDRESS is not set"):
        await bus.connect("session")
    (tmp_path / "id").write_text("abc\n")
    (left := tmp_path / ".dbus/session-bus").mkdir(parents=True)
    (left / "abc-7").write_text(f"# a comment\nDBUS_SESSION_BUS_ADDRESS='{rig.address}'\nA=1\n")
    assert await reaches("session")


@pytest.mark.parametrize(
    "address",
    ["", ";", "unix", "unix:", "unix:path=", "unix:dir=/", "tcp:port=x", "tcp:port=65536", "a:b=c"],
)
async def test_a_malformed_address_is_refused_with_an_example(address):
    with pytest.raises(bus.NoBus, match=r"(is empty|not of the form).*such as unix:path=FILE"):
        await bus.connect(address)


@pytest.mark.parametrize(
    ("answers", "cause"),
    [
        ([b"REJECTED EXTERNAL\r\n"], "does not admit uid"),
        ([b"x" * 5000], "does not admit uid"),
        ([b"OK 0\r\n", b"ERROR\r\n", b"something other than a message"], "does not speak D-Bus"),
    ],
)
async def test_a_server_that_is_no_bus_for_us_is_named_as_the_cause(rig, answers, cause):
    async def serve(reader, writer):
        for answer in answers:
            await reader.readline()
            writer.write(answer)
        await reader.read()
        writer.close()

    async with await asyncio.start_unix_server(serve, rig.directory / "bus"):
        with pytest.raises(bus.NoBus, match=cause):
            await bus.connect(rig.address)


@pytest.mark.parametrize(
    ("keys", "family"),
    [
        ("host=localhost", socket.AF_INET),
        ("host=localhost,family=ipv4", socket.AF_INET),
        ("host=localhost,family=ipv6", socket.AF_INET6),
        ("host=%3a%3a1", socket.AF_INET6),
    ],
)
def test_a_tcp_address_chooses_its_family(keys, family):
    assert sockets._endpoint(f"tcp:{keys},port=1")[0] == family


def test_an_unknown_tcp_family_is_refused():
    with pytest.raises(ValueError, match="neither ipv4 nor ipv6"):
        sockets._endpoint("tcp:host=localhost,port=1,family=ipx")


async def test_a_process_authenticates_with_its_effective_uid(rig, monkeypatch):
    rig.start_bus()
    monkeypatch.setattr(os, "getuid", lambda: os.geteuid() + 1)
    assert await reaches(rig.address)


@pytest.mark.parametrize("spoilt", [b"in.body", b"in.header"])
@pytest.mark.parametrize("kind", [MessageType.METHOD_RETURN, MessageType.ERROR])
async def test_an_undecodable_reply_fails_its_call_and_no_other(kind, spoilt):
    def reply(serial):
        fields = {"error_name": "in.header", "signature": "s", "body": ["in.body"]}
        return bytes(codec.encode(Message(message_type=kind, reply_serial=serial, **fields)))

    ours, theirs = socket.socketpair()
    ours.setblocking(False)
    with theirs:
        connection = bus.Bus(ours, 1 << 20)
        calls = asyncio.gather(*(connection.call(bus.driver_call("GetId")) for _ in range(2)))
        await asyncio.sleep(0)
        theirs.send(reply(2).replace(spoilt, b"\xff" * len(spoilt)) + reply(1))
        sound, failed = await asyncio.wait_for(calls, PATIENCE)
        assert (sound.message_type, sound.body) == (kind, ["in.body"])
        assert failed.message_type is MessageType.ERROR
        assert failed.error_name == "org.freedesktop.DBus.Error.InconsistentMessage"
        assert connection.connected
        connection.disconnect()


async def test_a_descriptor_is_accepted_and_closed(rig):
    """dbus-broker sends one with a caller's credentials, and drops a peer that cannot take it."""
    await rig.start(board(io=switched()))
    sender = await MessageBus(rig.address, negotiate_unix_fd=True).connect()
    ours, theirs = os.pipe()
    where = names.BUS_NAME, names.rail_path("io"), names.RAIL
    reply = await sender.call(Message(*where, "Enable", signature="h", body=[0], unix_fds=[theirs]))
    sender.disconnect()
    os.close(theirs)
    assert reply.error_name == "org.freedesktop.DBus.Error.InvalidArgs"
    assert select.select([ours], [], [], PATIENCE)[0] and os.read(ours, 1) == b""
    os.close(ours)
    assert "bus has gone" not in rig.log


async def test_a_client_answers_a_ping_and_refuses_any_other_call(rig, caplog):
    rig.start_bus()
    caller, called = [await bus.connect(rig.address) for _ in range(2)]
    await called.call(bus.driver_call("RequestName", "su", "io.floor", 0))
    called.add_message_handler(lambda message: 1 / 0)
    ping = await caller.call(Message("io.floor", "/", names.PEER, "Ping"))
    other = await caller.call(Message("io.floor", "/", names.RAIL, "Enable"))
    assert ping.message_type is MessageType.METHOD_RETURN
    assert re.search(r"\.UnknownMethod$", other.error_name) and "ZeroDivisionError" in caplog.text
    for each in (caller, called):
        each.disconnect()


async def test_serials_go_round_and_skip_zero(rig):
    rig.start_bus()
    connection = await bus.connect(rig.address)
    connection.writer._serial = 2**32 - 2
    replies = [await connection.call(bus.driver_call("GetId")) for _ in range(3)]
    assert [reply.reply_serial for reply in replies] == [2**32 - 1, 1, 2]
    connection.disconnect()

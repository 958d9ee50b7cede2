"""A message bus that dies or hangs at any moment, and what is signalled once it is back."""

import asyncio
import contextlib
import os
import signal
import sys

import pytest
from dbus_fast import Message

from tests.support import rig as rigs
from tests.support.boards import board, switched
from tests.support.rig import PATIENCE, eventually
from vregd import bus, names

BEFORE_THE_RAILS = [b"AUTH", b"Hello", b"NameHasOwner"]
WITH_THE_RAILS = [b"GetId", b"AddMatch", b"RequestName"]
OFF_AT_BOOT = {"name": "EN", "active_low": True, "drive": "push-pull"}


class Relay:
    """Stands before the rig's bus. The first connection to send `word` dies there, or hangs."""

    def __init__(self, rig, word, dies):
        self.reached = asyncio.Event()
        self._rig, self._word, self._dies = rig, word, dies
        self._tasks = []

    async def __aenter__(self):
        path = self._rig.directory / "relay"
        self.address = f"unix:path={path}"
        self._server = await asyncio.start_unix_server(self._serve, path)
        return self

    async def __aexit__(self, *exception):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks)

    async def _serve(self, from_client, to_client):
        self._tasks.append(asyncio.current_task())
        with contextlib.suppress(asyncio.CancelledError), contextlib.closing(to_client):
            from_bus, to_bus = await asyncio.open_unix_connection(self._rig.directory / "bus")
            with contextlib.closing(to_bus):
                await asyncio.gather(
                    self._pass(from_client, to_bus), self._pass(from_bus, to_client)
                )

    async def _pass(self, source, sink):
        with contextlib.suppress(OSError), contextlib.closing(sink):
            while data := await source.read(1 << 16):
                if self._word in data and not self.reached.is_set():
                    self.reached.set()
                    if self._dies:
                        return
                    await asyncio.Event().wait()
                sink.write(data)


def prepare(rig):
    rig.describe(board(io=switched()))
    rig.start_bus()


async def exit_status(process):
    await eventually(lambda: process.poll() is not None, "the daemon to exit")
    return process.returncode


def descriptors():
    return len(os.listdir("/proc/self/fd"))


@pytest.mark.parametrize("word", BEFORE_THE_RAILS)
async def test_a_bus_that_dies_before_a_rail_is_touched_ends_the_start(rig, word):
    prepare(rig)
    async with Relay(rig, word, dies=True) as relay:
        assert await exit_status(rig.launch("--bus", relay.address)) == 1
    assert "message bus" in rig.log and not rig.wires.switches()


@pytest.mark.parametrize("word", WITH_THE_RAILS)
async def test_a_bus_that_dies_later_in_the_start_is_waited_for(rig, word):
    prepare(rig)
    async with Relay(rig, word, dies=True) as relay:
        rig.launch("--bus", relay.address)
        await eventually(lambda: " is ready: " in rig.log)
        assert relay.reached.is_set() and await (await rig.connect()).rails()


@pytest.mark.parametrize("word", BEFORE_THE_RAILS + WITH_THE_RAILS)
async def test_sigterm_is_obeyed_while_the_bus_hangs(rig, word):
    prepare(rig)
    async with Relay(rig, word, dies=False) as relay:
        daemon = rig.launch("--bus", relay.address)
        await asyncio.wait_for(relay.reached.wait(), PATIENCE)
        daemon.terminate()
        assert await exit_status(daemon) == 0


@pytest.mark.parametrize("then", ["the bus returns", "SIGTERM"])
async def test_a_bus_that_dies_while_the_rails_are_taken_up(rig, then):
    rig.describe(board(io=switched()))
    rig.start_bus()
    rig.launcher = [sys.executable, "-c", KILLS_THE_BUS, rig.bus.pid]
    daemon = rig.launch()
    await eventually(lambda: "the message bus has gone" in rig.log)
    if then == "SIGTERM":
        daemon.terminate()
        assert await exit_status(daemon) == 0
    else:
        rig.bus.wait()
        os.unlink(rig.directory / "bus")
        rig.start_bus()
        await eventually(lambda: " is ready: " in rig.log)
        assert await (await rig.connect()).rails()


#: Kills the process in its first argument as the daemon begins on its rails.
KILLS_THE_BUS = """
import os, select, signal, sys
from vregd.runtime.engine import Engine
pid, original = int(sys.argv.pop(1)), Engine.configure
def configure(*arguments):
    dead = os.pidfd_open(pid)
    os.kill(pid, signal.SIGKILL)
    select.select([dead], [], [])
    original(*arguments)
Engine.configure = configure
import vregd.__main__
"""


@pytest.mark.parametrize("end", ["killed", "closed"])
async def test_a_call_raises_when_its_connection_ends_and_ever_after(rig, end):
    rig.start_bus()
    connection = await bus.connect(rig.address)
    rig.bus.send_signal(signal.SIGSTOP)
    waiting = asyncio.create_task(connection.call(bus.driver_call("GetId")))
    await asyncio.sleep(0)
    (rig.bus.kill if end == "killed" else connection.disconnect)()
    await asyncio.wait_for(asyncio.shield(connection.closed), PATIENCE)
    for call in (waiting, asyncio.create_task(connection.call(bus.driver_call("GetId")))):
        await eventually(call.done, "the call to end")
        assert isinstance(call.exception(), OSError | EOFError)


@pytest.mark.parametrize("word", [b"AUTH", b"BEGIN", b"Hello"])
@pytest.mark.parametrize("dies", [True, False])
async def test_a_failed_connect_raises_and_leaves_no_socket(rig, monkeypatch, word, dies):
    monkeypatch.setattr(bus, "CONNECT_TIMEOUT", 0.3)
    rig.start_bus()
    before = descriptors()
    async with Relay(rig, word, dies) as relay:
        with pytest.raises(bus.NoBus):
            await bus.connect(f"unix:path={rig.directory}/none;{relay.address}")
    await eventually(lambda: descriptors() <= before)


async def test_a_bus_that_refuses_more_connections_is_no_bus(rig, monkeypatch):
    limit = '<limit name="max_connections_per_user">1</limit></busconfig>'
    monkeypatch.setattr(rigs, "BUS_CONFIG", rigs.BUS_CONFIG.replace("</busconfig>", limit))
    rig.start_bus()
    only = await bus.connect(rig.address)
    with pytest.raises(bus.NoBus, match="maximum number of active connections"):
        await bus.connect(rig.address)
    only.disconnect()


@contextlib.asynccontextmanager
async def signalled_events(rig):
    """Gives a list that grows by each Event signal. The rule matches only the name's owner."""
    connection, heard = await bus.connect(rig.address), []
    rule = f"sender='{names.BUS_NAME}',member='Event'"
    await connection.call(bus.driver_call("AddMatch", "s", rule))
    connection.add_message_handler(lambda m: heard.append(m.body) if m.member == "Event" else None)
    try:
        yield heard
        await connection.call(Message(names.BUS_NAME, "/", names.PEER, "Ping"))
    finally:
        connection.disconnect()


async def test_the_events_of_the_start_are_signalled_once_and_by_no_later_daemon(rig):
    rig.start_bus()
    async with signalled_events(rig) as heard:
        await rig.start(board(io=switched(enable_gpio=OFF_AT_BOOT, initial="on")))
        await eventually(lambda: heard)
        await rig.restart()
        await rig["io"].disable()
    assert [body[3] for body in heard] == ["started", "enabled", "started", "disabled"]


async def test_the_events_while_the_bus_was_away_are_signalled_in_order(rig):
    rig.launcher = [sys.executable, "-c", MAKES_EVENTS]
    await rig.start(board(io=switched()))
    await rig["io"].disable()
    rig.kill_bus()
    await eventually(lambda: "the message bus has gone" in rig.log)
    rig.daemon.send_signal(signal.SIGUSR1)
    await eventually(lambda: "number 999 " in rig.log)
    rig.daemon.send_signal(signal.SIGSTOP)
    os.unlink(rig.directory / "bus")
    rig.start_bus()
    async with signalled_events(rig) as heard:
        rig.daemon.send_signal(signal.SIGCONT)
        await eventually(lambda: len(heard) >= 1000)
    assert [body[4].split()[1] for body in heard] == list(map(str, range(1000)))


#: On SIGUSR1, makes more events than the socket and the outbox hold together.
MAKES_EVENTS = """
import asyncio, signal
from vregd.runtime.engine import Engine
original = Engine.configure
def configure(engine, *arguments):
    def make():
        for n in range(1000):
            engine.board.rails["io"].event("flag", f"number {n} " + "." * 900)
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, engine.tell, make)
    original(engine, *arguments)
Engine.configure = configure
import vregd.__main__
"""

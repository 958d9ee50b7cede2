"""Floods, hostile arguments and a bus that stands still."""

import asyncio
import itertools
import signal
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from dbus_fast import Message, MessageType, Variant

from tests.support.boards import PINS, ROOT, board, readable, switched, write_only
from tests.support.rig import eventually
from vregd import bus, names
from vregd.client import Busy, InvalidArgs

HOSTILE = "\x1b[2J\nroot: forged entry %s %(x)s {0} \u202e<svg onload=x>"
VALUES = {
    "u": [0, 1_000_000, 2**32 - 1],
    "t": [0, 2**64 - 1],
    "b": [True, False],
    "s": ["", "glitch", HOSTILE, "../" * 3000, "x" * 999_999],
    "a{sv}": [
        {},
        {HOSTILE: Variant("as", [HOSTILE])},
        {"duration_us": Variant("d", float("nan"))},
        {"duration_us": Variant("t", 2**64 - 1)},
    ],
}
WRONG = [("", []), ("i", [-1]), ("d", [1.1]), ("v", [Variant("u", 1)]), ("ay", [b"\0" * 99_999])]


def methods():
    for file in ROOT.glob("dbus/*.xml"):
        (interface,) = ElementTree.parse(file).getroot()
        for method in interface.findall("method"):
            types = [arg.get("type") for arg in method if arg.get("direction") == "in"]
            if method.get("name") != "PrepareForShutdown":
                yield interface.get("name"), method.get("name"), types
    yield names.PROPERTIES, "Get", ["s", "s"]
    yield names.PROPERTIES, "GetAll", ["s"]
    yield names.INTROSPECTABLE, "Introspect", []


async def test_every_method_stands_wrong_types_extreme_values_and_hostile_text(rig):
    await rig.start(board(core=write_only(**PINS), gpu=readable(), io=switched()))
    connection = await bus.connect(rig.address)
    paths = ["/", names.MANAGER_PATH, *map(names.rail_path, ("core", "gpu", "io", "none"))]
    for path, (interface, member, types) in itertools.product(paths, methods()):
        right = [
            ("".join(types), list(body)) for body in itertools.product(*map(VALUES.get, types))
        ]
        for signature, body in right + WRONG:
            call = Message(names.BUS_NAME, path, interface, member, signature=signature, body=body)
            reply = await connection.call(call)
            if reply.message_type is MessageType.ERROR:
                assert not reply.error_name.endswith((".Failed", ".NoReply")), (call, reply.body)
                assert reply.body[0].isprintable() and len(reply.body[0]) < 1000
    for shown in (rig.log, rig.vregctl("status", "core").stdout, rig.vregctl("events").stdout):
        assert "\x1b" not in shown and "\nroot: forged" not in shown
    assert "forged" in rig.log
    connection.disconnect()


@pytest.mark.parametrize("kind", [MessageType.METHOD_CALL, MessageType.SIGNAL])
async def test_a_message_that_cannot_be_parsed_costs_nobody_a_hold(rig, kind):
    await rig.start(board(io=switched()))
    await rig["io"].take_hold(reason="stays")
    nested = Variant("ay", b"")
    for _ in range(63):
        nested = Variant("v", nested)
    attacker = await bus.connect(rig.address)
    holder = rig.client._connection.bus.unique_name
    for victim in (names.BUS_NAME, holder):
        message = Message(victim, "/", names.RAIL, "Enable", kind, signature="v", body=[nested])
        attacker.send(message) if kind is MessageType.SIGNAL else await attacker.call(message)
    await attacker.call(Message(names.BUS_NAME, "/", names.PEER, "Ping"))
    assert (await rig["io"].properties()).holds and "bus has gone" not in rig.log
    attacker.disconnect()


async def test_a_log_that_nobody_reads_stops_nothing(rig):
    await rig.start(board(io=switched(enable_gpio={"name": "EN", "drive": "open-drain"})))
    rig.stop()
    command = [*rig.launcher, "--simulate", "--config", rig.config, "--bus", rig.address]
    with rig.spawn(*command, stderr=subprocess.PIPE).stderr as log:
        assert b" is ready: " in log.readline()
        for _ in range(6000):
            await rig["io"].enable()
        assert any(b"entries were dropped" in line for line in log)


async def test_a_flood_gets_busy_and_does_not_starve_the_governor(rig):
    description = board(core=write_only())
    description["bus"]["main"]["timeout"] = "60 s"  # the stall must outlast the flood
    await rig.start(description)
    await rig["core"].inject("stall")
    flooders = [rig.rail("core", await rig.connect()) for _ in range(5)]
    flood = [asyncio.create_task(f.set_voltage(1_090_000)) for f in flooders for _ in range(100)]
    await eventually(lambda: sum(call.done() for call in flood) >= 500 - 260)
    assert all(isinstance(call.exception(), Busy) for call in flood if call.done())
    governor = asyncio.create_task(rig["core"].set_voltage(1_200_000))
    await rig.client.rails()
    await rig.rail("core", await rig.connect()).remove_fault("stall")
    assert await governor == 1_200_000
    await asyncio.gather(*flood, return_exceptions=True)


async def test_a_client_that_leaves_before_it_is_identified_changes_nothing(rig):
    await rig.start(board(core=write_only()))
    rig.daemon.send_signal(signal.SIGSTOP)
    hasty = await bus.connect(rig.address)
    where = names.BUS_NAME, names.rail_path("core"), names.RAIL
    for _ in range(2):
        hasty.send(Message(*where, "SetVoltage", signature="u", body=[1_000_000]))
    await hasty.call(bus.driver_call("GetId"))  # the bus has passed both on
    hasty.disconnect()
    await eventually(lambda: hasty.unique_name not in rig.busctl("list", "--unique").stdout.split())
    rig.daemon.send_signal(signal.SIGCONT)
    await eventually(lambda: rig.log.count("left before the bus could name it") == 2)
    assert not rig.wires.voltages("core")


async def test_holds_and_their_reasons_are_limited(rig):
    await rig.start(board(io=switched()))
    with pytest.raises(InvalidArgs, match="at most 256 characters"):
        await rig["io"].take_hold(reason="x" * 257)
    for _ in range(64):
        await rig["io"].take_hold(reason="x" * 256)
    with pytest.raises(Busy, match="64 holds"):
        await rig["io"].take_hold(reason="")
    await rig.rail("io", await rig.connect()).take_hold(reason="another client")


#: Makes the pin of the rail "io" fall and rise for ever, once the daemon gets SIGUSR1.
STORM = """
import signal, threading, time
from vregd.sim import faults
def rage(injector):
    while True:
        injector.inject("io", "glitch", {"duration_us": 600})
        time.sleep(0.0015)
original = faults.Injector.__init__
def init(injector, circuit):
    original(injector, circuit)
    storm = threading.Thread(target=rage, args=[injector], daemon=True)
    signal.signal(signal.SIGUSR1, lambda *_: storm.start())
faults.Injector.__init__ = init
import vregd.__main__
"""


async def test_a_paused_bus_costs_neither_the_connection_nor_memory(rig):
    async def faults(count):
        await eventually(lambda: rig.log.count("back in regulation") > count, patience=120)

    rig.launcher = [sys.executable, "-c", STORM]
    await rig.start(board(io=switched(debounce="100 µs")))
    hold = await rig["io"].take_hold(reason="would end with the connection")
    rig.bus.send_signal(signal.SIGSTOP)
    rig.daemon.send_signal(signal.SIGUSR1)
    await faults(1500)
    before = rig.resident_kib()
    await faults(4500)
    assert rig.resident_kib() - before < 1024
    rig.bus.send_signal(signal.SIGCONT)
    assert (await rig["io"].properties()).holds[0].id == hold.id
    assert "bus has gone" not in rig.log

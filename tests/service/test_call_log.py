"""Denials and refusals are logged at a bounded rate, and none goes uncounted."""

import asyncio
import os
import pwd
import re
import signal
import subprocess
import sys

import pytest
from dbus_fast import Message

from tests.support.boards import board, write_only
from tests.support.rig import eventually
from vregd import bus, names

as_root = pytest.mark.skipif(os.getuid() != 0, reason="only root can become another user")
FLOODER, OTHER = (pwd.getpwnam(name).pw_uid for name in ("nobody", "bin"))
CORE = names.BUS_NAME, names.rail_path("core"), names.RAIL


async def start(rig, **settings):
    """By default a period outlasts the test, so that no count depends on speed."""
    lines = [f"call_log.{k} = {v}" for k, v in ({"PERIOD": 3600} | settings).items()]
    program = "; ".join(["from vregd.service import call_log", *lines, "import vregd.__main__"])
    rig.launcher = [sys.executable, "-c", program]
    await rig.start(board(core=write_only()))


def set_voltage(voltage=1_000_000):
    return Message(*CORE, "SetVoltage", signature="u", body=[voltage])


async def call_once(rig, uid, message):
    address = rig.address
    os.setresuid(uid, uid, 0)
    try:
        connection = await bus.connect(address)
    finally:
        os.setresuid(0, 0, 0)
    await connection.call(message)
    connection.disconnect()


def logged(rig, text):
    return sum(text in line for line in rig.log.splitlines() if not line.startswith("left out"))


def left_out(rig, what):
    return sum(map(int, re.findall(rf"left out of the log: (\d+) more {what}", rig.log)))


@as_root
async def test_a_flood_of_denials_over_new_connections_hides_no_other_denial(rig):
    await start(rig)
    for _ in range(100):
        await call_once(rig, FLOODER, set_voltage())
    await call_once(rig, OTHER, set_voltage())
    await call_once(rig, FLOODER, Message(*CORE, "Disable"))
    rig.stop()
    assert logged(rig, f"SetVoltage(1000000) by uid {FLOODER},") == 5
    assert left_out(rig, f"denied calls of uid {FLOODER};") == 95
    assert logged(rig, f"by uid {OTHER},") == logged(rig, "Disable()") == 1


@as_root
async def test_users_beyond_the_table_share_one_tally(rig):
    await start(rig, TALLIES=1)
    for uid in (FLOODER, OTHER) * 10:
        await call_once(rig, uid, set_voltage())
    rig.stop()
    assert left_out(rig, "denied calls of other users") == 5


async def test_different_refusals_are_bounded_too_but_changes_are_not(rig):
    await start(rig, LINES=7)
    connection = await bus.connect(rig.address)
    for _ in range(30):
        await connection.call(set_voltage(5))
        await connection.call(Message(*CORE, "Release", signature="t", body=[1]))
        await connection.call(set_voltage())
    connection.disconnect()
    rig.stop()
    assert (logged(rig, " refused: "), left_out(rig, "refused calls")) == (7, 53)
    assert logged(rig, "SetVoltage(1000000) by") == 30


async def test_the_summary_comes_by_itself_and_then_refusals_are_logged_again(rig):
    await start(rig, PERIOD=1)
    connection = await bus.connect(rig.address)
    await asyncio.gather(*(connection.call(set_voltage(5)) for _ in range(50)))
    await eventually(lambda: logged(rig, " refused: ") + left_out(rig, "refused call") == 50)
    assert left_out(rig, "refused call")
    await connection.call(set_voltage(6))
    await eventually(lambda: logged(rig, "SetVoltage(6)"))
    connection.disconnect()


def dbus_send(rig, *options):
    call = names.rail_path("core"), f"{names.RAIL}.SetVoltage", "uint32:1000000"
    command = ["dbus-send", f"--bus={rig.address}", f"--dest={names.BUS_NAME}", *options, *call]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [([], "sent it as a signal"), (["--type=method_call"], "left before the bus could name it")],
)
async def test_dbus_send_must_wait_for_the_reply_and_the_log_says_so(rig, options, cause):
    await start(rig)
    rig.daemon.send_signal(signal.SIGSTOP)  # or the daemon might be quick enough to name it
    for _ in range(20):
        dbus_send(rig, *options)
    await eventually(lambda: "dbus-send" not in rig.busctl("list", "--unique").stdout)
    rig.daemon.send_signal(signal.SIGCONT)
    await eventually(lambda: logged(rig, cause))
    assert not rig.wires.voltages("core")
    assert "uint32 1000000" in dbus_send(rig, "--print-reply")
    assert rig.wires.output("core") == 1000
    rig.stop()
    assert logged(rig, cause) == logged(rig, "give --print-reply") == 5
    assert left_out(rig, r"\w+ calls of unnamed callers") == 15

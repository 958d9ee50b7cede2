"""What takes a real process, a real message bus or another program."""

import asyncio
import os
import re
import resource
import signal
import sys
from pathlib import Path

import pytest

from tests.support.boards import COUPLED, ROOT, board, readable, switched, write_only
from tests.support.rig import eventually
from vregd import client
from vregd.client import IO, NoDaemon


@pytest.mark.parametrize("chip", [write_only, readable])
async def test_a_kill_in_mid_ramp_leaves_the_next_daemon_to_finish(rig, chip):
    await rig.start(board(core=chip()))
    await rig["core"].inject("crash", count=3, after=1)
    with pytest.raises(NoDaemon):
        await rig["core"].set_voltage(1_050_000)
    assert rig.daemon.wait() == -signal.SIGKILL
    await rig.start()
    await rig["core"].until(state="on", voltage=1_050_000)


async def test_the_daemon_loads_only_the_parts_of_its_board_and_no_openssl(rig):
    await rig.start(board(core=write_only()), env=os.environ | {"PYTHONVERBOSE": "1"})
    loaded = set(re.findall(r"import 'vregd\.((?:chips|sim)\.\w+)'", rig.log))
    assert {"chips.tps56921", "sim.tps56921"} <= loaded
    assert not [name for name in loaded if re.search("fan53555|tps56x20|tps628|lm21215a", name)]
    assert "libcrypto" not in Path(f"/proc/{rig.daemon.pid}/maps").read_text()


async def test_a_stop_finishes_the_call_under_way(rig):
    await rig.start(board(core=readable(slew_rate="1 mV/ms")))
    ramp = asyncio.create_task(rig["core"].set_voltage(900_000))
    await eventually(lambda: rig.wires.voltages("core"))
    rig.stop()
    assert await ramp == 900_000


async def test_without_a_record_a_rail_is_raised_but_not_lowered_nor_trusted_afterwards(rig):
    await rig.start(board(core=write_only()))
    await rig["core"].set_voltage(1_000_000)
    # The wire log will not be written either, so the checker must not be told of these calls.
    core = await (await client.connect(rig.address)).rail("core")
    # No file may grow past this, so neither the log nor the records can be written.
    resource.prlimit(rig.daemon.pid, resource.RLIMIT_FSIZE, (16, resource.RLIM_INFINITY))
    assert await core.set_voltage(1_050_000) == 1_050_000
    with pytest.raises(IO, match="not lowered without a record"):
        await core.set_voltage(950_000)
    assert (await core.properties()).voltage == 1_050_000
    await rig.restart()
    assert (await core.properties()).voltage_source == "assumed"


@pytest.mark.parametrize("shares", ["--runtime-dir", "--bus"])
async def test_a_second_daemon_is_refused_before_it_touches_anything(rig, shares):
    await rig.start(board(core=write_only(default_voltage="1.0 V")))
    before = rig.wires.entries()
    own = ("--runtime-dir", rig.directory / "other") if shares == "--bus" else ()
    assert rig.launch(*own).wait() == 1
    assert "another vregd" in rig.log
    assert rig.wires.entries() == before


async def test_rails_stay_supervised_while_the_bus_is_away(rig):
    await rig.start(board(core=readable(), io=switched(fault_response="latchoff")))
    await rig["core"].set_voltage(1_000_000)
    await rig["core"].take_hold(1_100_000, reason="dies with the bus")
    await rig["core"].inject("brown-out", duration_us=300_000)
    rig.kill_bus()
    await eventually(lambda: rig.wires.output("core") == 1000)
    os.unlink(rig.directory / "bus")
    rig.start_bus()
    await eventually(lambda: "back on the message bus" in rig.log)
    assert await rig.rail("core", await rig.connect()).set_voltage(990_000) == 990_000


async def test_a_governor_a_killed_holder_and_profiles_at_once_break_no_promise(rig):
    profiles = {"a": {"core": "0.9 V", "io": "off"}, "b": {"core": "1.0 V", "io": "on"}}
    await rig.start(
        board({"profile": profiles}, core=write_only(**COUPLED), gpu=readable(), io=switched())
    )

    async def govern():
        hold = await rig.rail("core", await rig.connect()).take_hold(reason="governor")
        while not done:
            for floor in (950_000, 1_130_000, 1_030_000):
                await hold.update(floor)
                await asyncio.sleep(0.005)

    async def switch():
        while not done:
            for name in profiles:
                await rig.client.apply_profile(name)

    done = False
    others = asyncio.gather(govern(), switch())
    command = ("hold", "gpu", "--min", "1.2V", "--reason", "decoder", "--", "cat")
    holder = rig.spawn(sys.executable, "-m", "vregd.cli", "--bus", rig.address, *command, stdin=-1)
    await eventually(lambda: rig.wires.output("gpu") == 1200)
    holder.kill()
    holder.stdin.close()
    await rig.event("hold-lost")
    done = True
    await others
    # No call needs to wait for the ramps that follow a lost hold.
    await rig["gpu"].until(holds=[], voltage=1_100_000)
    await rig["core"].until(voltage=1_050_000)
    assert (rig.wires.output("core"), rig.wires.output("gpu")) == (1050, 1100)


@pytest.mark.parametrize(
    ("example", "rail", "table"),
    [
        ("samsung-sdp1404", "CPU_BIG_PW", [950, 980, 1000, 1030, 1070, 1090, 1130, 1160]),
        ("cortina-ca8289", "vdd-cpu", [820, 830, 840, 850, 860, 870, 880, 890, 900]),
    ],
)
async def test_busctl_walks_a_real_boards_voltage_table(rig, example, rail, table):
    await rig.start((ROOT / f"config/{example}.toml").read_text())
    for millivolts in table + table[::-1]:
        answered = rig.wires.call("busctl", rail, "SetVoltage", [millivolts * 1000])
        assert rig.call(rail, "SetVoltage", "u", millivolts * 1000).stdout == f"u {millivolts}000\n"
        answered([millivolts * 1000])
        assert rig.wires.output(rail) == millivolts


async def test_a_shutdown_that_failed_has_a_failing_exit_status(rig):
    await rig.start(board(core=write_only(always_on=True)))
    await rig["core"].set_voltage(850_000)
    await rig["core"].inject("nack")
    done = rig.vregctl("system", "shutdown")
    assert done.returncode == 1 and "on_shutdown is incomplete: core" in done.stderr


#: Says so in the log whenever the daemon makes a task or a future.
TELL_OF_FUTURES = """
import asyncio, os
def telling(make):
    return lambda *a, **k: (os.write(2, b"made a future\\n"), make(*a, **k))[1]
for name in ("create_task", "create_future"):
    setattr(asyncio.BaseEventLoop, name, telling(getattr(asyncio.BaseEventLoop, name)))
import vregd.__main__
"""


async def test_a_step_makes_no_task_or_future(rig):
    rig.launcher = [sys.executable, "-c", TELL_OF_FUTURES]
    await rig.start(board(core=write_only()))
    await rig["core"].set_voltage(1_100_000)  # the first call has its caller identified
    before = rig.log.count("made a future")
    for voltage in (1_110_000, 1_100_000) * 5:
        await rig["core"].set_voltage(voltage)
    assert rig.log.count("made a future") == before > 0

"""A reload, a restart with another configuration, or an upgrade, amid other things."""

import json
import zlib

import pytest

from tests.core.helpers import OFF, SLOW, later, outcome, reload, sleepy
from tests.support.boards import board, readable, switched, write_only
from vregd.client import IO, VregError
from vregd.runtime.format1 import Intent


@pytest.mark.parametrize("reloaded", [False, True])
@pytest.mark.parametrize("kind", ["floor", "ceiling"])
async def test_a_lost_hold_lets_go_after_new_limits(rig, reloaded, kind):
    await rig.start(board(core=readable()))
    request, window = (900, (1_200_000, 0)) if kind == "floor" else (1200, (0, 900_000))
    await rig["core"].set_voltage(request * 1000)
    other = await rig.connect()
    await rig.rail("core", other).take_hold(*window, reason="x")
    if reloaded:
        await reload(rig, board(core=readable(max_voltage="1.29 V")))
    await other.close()
    await rig.sleep(5)
    assert rig.wires.output("core") == request


@pytest.mark.parametrize("reloaded", [False, True])
@pytest.mark.parametrize("chip", [write_only, readable])
async def test_resume_restores_a_reset_chip_after_new_limits(rig, reloaded, chip):
    await rig.start(board(core=chip()))
    await rig["core"].set_voltage(1_250_000)
    await rig["core"].take_hold(1_200_000, reason="governor")
    if reloaded:
        await reload(rig, board(core=chip(max_voltage="1.29 V")))
    await rig.client.prepare_for_sleep(True)
    await rig["core"].inject("brown-out")
    await rig.sleep(0.1)
    await rig.client.prepare_for_sleep(False)
    await rig.sleep(5)
    assert rig.wires.output("core") == 1250


async def test_a_failed_call_on_a_removed_rail_is_not_finished_when_it_returns(rig):
    both = board(core=readable(**SLOW), io=switched())
    await rig.start(both)
    call = later(outcome(rig["core"].set_voltage(800_000)))
    await rig.sleep(0.12)
    await reload(rig, board(io=switched()))
    assert isinstance(await call, VregError)
    await rig.sleep(5)
    await reload(rig, both)
    await rig.sleep(5)
    assert (await rig["core"].properties()).requested_voltage == 1_100_000, rig.wires.output("core")


async def test_a_profile_that_a_reload_ends_is_rolled_back(rig):
    top = {"profile": {"p": {"io": "on", "core": "1.2 V"}}}
    await rig.start(board(top, core=readable(**SLOW), io=switched(**OFF)))
    call = later(outcome(rig.client.apply_profile("p")))
    await rig.sleep(0.1)
    await reload(rig, board(io=switched(**OFF)))
    error = await call
    await rig.sleep(5)
    assert rig.wires.output("io") == 0, error


async def test_a_reload_that_removes_a_running_dependant_leaves_its_supply_on(rig):
    await rig.start(
        board(sleepy({"main": "off"}), main=switched(), leaf=switched(supply="main", **OFF))
    )
    await rig["leaf"].enable()
    await outcome(rig.client.prepare_for_sleep(True))
    since = rig.now()
    await reload(rig, board(sleepy({"main": "off"}), main=switched()))
    await rig.sleep(1)
    assert rig.wires.switches(since) == []


@pytest.mark.parametrize("how", ["reload", "restart"])
async def test_a_need_that_is_dropped_stays_on(rig, how):
    await rig.start(board(main=switched(**OFF), leaf=switched(after=["main"], **OFF)))
    await rig["leaf"].take_hold(reason="x")
    since, new = rig.now(), board(main=switched(**OFF), leaf=switched(**OFF))
    if how == "reload":
        await reload(rig, new)
    else:
        rig.kill()
        await rig.start(new)
    await rig.sleep(1)
    assert rig.wires.switches(since) == []


async def test_a_need_that_is_dropped_while_it_is_off_stays_off(rig):
    others = {"pre": switched(), "main": switched(supply="pre", **OFF)}
    await rig.start(board(**others, leaf=switched(after=["pre", "main"], **OFF)))
    await rig["leaf"].take_hold(reason="x")
    await rig["pre"].inject("short-circuit")
    await rig["main"].until(state="off")
    await reload(rig, board(**others, leaf=switched(after=["pre"], **OFF)))
    await rig["pre"].remove_fault("short-circuit")
    await rig.sleep(1)
    assert (rig.wires.output("main"), rig.wires.output("leaf")) == (0, 5000)


async def test_a_fault_in_a_supply_that_a_rail_already_has_does_not_block_a_reload(rig):
    leaf = switched(supply="main", enable_gpio=None)
    await rig.start(board(main=switched(), leaf=leaf))
    await rig["main"].inject("short-circuit")
    await rig["leaf"].until(state="fault")
    await reload(rig, board(main=switched(), leaf=leaf, io=switched()))
    assert (await rig["io"].properties()).state == "on"


async def test_removing_a_held_rail_at_a_restart_does_not_cut_its_supply(rig):
    pins = {"enable_gpio": "L_EN", "power_good_gpio": "L_PG"}
    await rig.start(board(main=switched(**OFF), leaf=switched(supply="main", **OFF, **pins)))
    await rig["leaf"].take_hold(reason="x")
    since = rig.now()
    rig.kill()
    await rig.start(board(main=switched(**OFF)))
    await rig.sleep(1)
    assert rig.wires.switches(since) == []


async def test_taking_always_on_away_switches_nothing(rig):
    await rig.start(board(io=switched(**OFF)))
    hold = await rig["io"].take_hold(reason="x")
    await reload(rig, board(io=switched(always_on=True)))
    await hold.release()
    since = rig.now()
    await reload(rig, board(io=switched()))
    await rig.sleep(1)
    assert rig.wires.switches(since) == []


async def test_shutdown_is_finished_on_a_chip_that_was_unread(rig):
    await rig.start(board(core=readable()))
    await rig["core"].set_voltage(850_000)
    await reload(rig, board(core=readable(max_voltage="1.29 V")))
    await rig["core"].inject("nack")
    await rig.restart()
    with pytest.raises(IO):
        await rig.client.prepare_for_shutdown()
    await rig["core"].remove_fault("nack")
    await rig.sleep(5)
    assert rig.wires.output("core") == 1100


async def test_a_ceiling_counts_again_after_a_shutdown_that_was_called_off(rig):
    await rig.start(board(core=readable()))
    await rig["core"].take_hold(0, 900_000, reason="cap")
    await rig.client.prepare_for_shutdown()
    await rig.stop()
    await rig.start()
    await rig.sleep(5)
    assert rig.wires.output("core") == 900


def as_format_1(rig, name, **fields):
    """Rewrite a rail's record as the release would have it."""
    path = rig.runtime / f"{name}.rail"
    record = json.loads(path.read_bytes().partition(b" ")[2])
    record.update(format=1, data=Intent(enabled=True, **fields))
    body = json.dumps(record).encode()
    path.write_bytes(b"%08x %s\n" % (zlib.crc32(body), body))


@pytest.mark.parametrize("upgraded", [False, True])
async def test_format_1_in_mid_ramp_on_a_readable_chip(rig, upgraded):
    await rig.start(board(core=readable(**SLOW)))
    call = later(outcome(rig["core"].set_voltage(1_250_000)))
    await rig.sleep(0.2)
    rig.kill()
    await call
    if upgraded:
        as_format_1(rig, "core", request=(1_250_000, True))
    await rig.start()
    await rig.sleep(5)
    assert "aside" not in rig.log
    assert rig.wires.output("core") == 1250


async def test_format_1_then_a_reset_in_sleep(rig):
    await rig.start(board(core=write_only()))
    await rig["core"].set_voltage(1_250_000)
    rig.kill()
    as_format_1(rig, "core", request=(1_250_000, True))
    await rig.start()
    await rig.client.prepare_for_sleep(True)
    await rig["core"].inject("brown-out")
    await rig.sleep(0.1)
    await rig.client.prepare_for_sleep(False)
    await rig.sleep(5)
    assert rig.wires.output("core") == 1250


async def test_a_reload_that_renames_a_write_only_rail_keeps_its_voltage(rig):
    await rig.start(board(core=write_only(max_voltage="1.0 V")))
    await rig["core"].set_voltage(900_000)
    await reload(rig, board(cpu=write_only(max_voltage="1.0 V")))
    shown = await rig["cpu"].properties()
    since = rig.now()
    await rig["cpu"].set_voltage(900_000)
    assert max(rig.wires.voltages("cpu", since), default=0) <= 1000, (
        shown.voltage,
        shown.voltage_source,
    )

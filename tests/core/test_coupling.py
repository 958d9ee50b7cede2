"""Rails that must stay within `max_spread` of each other."""

import asyncio

import pytest

from tests.core.helpers import OFF, SLOW, later
from tests.support.boards import COUPLED, PINS, WIRED, board, readable, switched, write_only
from tests.support.world import REACTION
from vregd.client import IO, Conflict, NoDaemon, RailFault, Unavailable


async def test_a_coupled_rail_is_dragged_up_as_far_as_needed_and_falls_back(rig):
    await rig.start(board(core=write_only(**COUPLED), gpu=readable(max_voltage="1.2 V")))
    core, gpu = rig["core"], rig["gpu"]
    assert await gpu.set_voltage(900_000) == 1_050_000
    await core.set_voltage(1_200_000)
    assert rig.wires.output("gpu") == 1150
    await core.set_voltage(900_000)
    assert rig.wires.output("gpu") == 900
    with rig.quiet("refusal is free"), pytest.raises(Conflict, match=r"gpu at 1\.21 V"):
        await core.set_voltage(1_260_000)


async def test_coupling_binds_only_while_both_regulate(rig):
    await rig.start(board(core=readable(**COUPLED), gpu=readable(**PINS)))
    await rig["gpu"].disable()
    assert await rig["core"].set_voltage(900_000) == 900_000
    await rig["gpu"].enable()
    assert (rig.wires.output("core"), rig.wires.output("gpu")) == (1050, 1100)


async def test_coupled_rails_reach_their_defaults_without_a_fault(rig):
    low = {"default_voltage": "0.9 V"}
    await rig.start(
        board(core=readable(**COUPLED, **low), gpu=readable(**low), io=switched(after=["core"]))
    )
    await rig.eventually(lambda: rig.wires.output("core") == rig.wires.output("gpu") == 900)
    assert [event.kind for event in await rig.client.events()] == ["started"]


@pytest.mark.parametrize(("fault", "pins"), [("nack", {}), ("gpio-gone", PINS)])
async def test_a_rail_waits_while_its_partner_cannot_be_reached(rig, fault, pins):
    await rig.start(board(core=readable(**COUPLED), gpu=readable(**pins)))
    await rig["gpu"].inject(fault)
    await rig["gpu"].until(state="unavailable")
    with rig.quiet(), pytest.raises(Unavailable, match="coupled rail gpu is unavailable"):
        await rig["core"].set_voltage(1_250_000)


async def test_a_partner_whose_start_was_cut_short_binds_until_it_is_off(rig):
    slow = {"slew_rate": "1 mV/ms"}
    gpu = readable(**PINS, **slow, after=["io"])
    await rig.start(board(core=readable(**COUPLED, **slow), io=switched(), gpu=gpu))
    await rig["gpu"].set_voltage(1_300_000)
    await rig["io"].inject("short-circuit")
    await rig["core"].until(voltage=1_100_000)
    await rig["io"].remove_fault("short-circuit")
    await rig.eventually(lambda: rig.wires.output("gpu") > 1200)
    await rig["io"].inject("short-circuit")
    await rig["core"].until(voltage=1_100_000)
    assert rig.wires.output("gpu") == 0 and not rig.wires.violations()


async def test_a_rail_that_fails_while_its_partner_falls_back_does_not_report_success(rig):
    gpu = readable(slew_rate="50 mV/s")
    await rig.start(board(core=write_only(**PINS, **COUPLED), gpu=gpu))
    await rig["gpu"].set_voltage(1_100_000)
    await rig["core"].set_voltage(1_190_000)
    call = asyncio.create_task(rig["core"].set_voltage(1_100_000))
    await rig.eventually(lambda: rig.wires.output("core") == 1100)
    await rig["core"].inject("short-circuit")
    with pytest.raises(RailFault):
        await call


@pytest.mark.parametrize("liar", ["gpu", "main"])
async def test_a_false_alarm_frees_the_partner_only_while_it_lasts(rig, liar):
    gpu = readable(power_good_gpio=WIRED, supply="main")
    await rig.start(board(core=write_only(**COUPLED), main=switched(), gpu=gpu))
    await rig["gpu"].set_voltage(1_250_000)
    await rig[liar].inject("glitch", duration_us=10**9)
    await rig["gpu"].until(state="fault")
    assert await rig["core"].set_voltage(1_000_000) == 1_000_000
    await rig[liar].remove_fault("glitch")
    await rig["gpu"].until(state="on")
    await rig["core"].until(voltage=1_200_000)
    assert (rig.wires.output("core"), rig.wires.output("gpu")) == (1200, 1250)


@pytest.mark.parametrize("goal", [1_250_000, 950_000])
@pytest.mark.parametrize("taken", [0, 1])
async def test_a_step_left_in_doubt_by_a_crash_does_not_widen_the_gap(rig, goal, taken):
    await rig.start(board(core=write_only(**COUPLED, max_step="200 mV"), gpu=readable(**PINS)))
    await rig["core"].set_voltage(1_100_000)
    await rig["gpu"].inject("short-circuit")
    await rig["gpu"].until(state="fault")
    await rig["core"].inject("crash", count=2, after=taken)
    with pytest.raises(NoDaemon):
        await rig["core"].set_voltage(goal)
    rig.world.remove("gpu", "short-circuit")
    await rig.sleep(0.1)
    await rig.start()
    await rig["core"].until(voltage=max(goal, 1_050_000))
    assert rig.wires.output("gpu") == max(goal // 1000 - 50, 1100)
    assert not rig.wires.violations()


@pytest.mark.parametrize(("before", "goal"), [(1_200_000, 1_250_000), (1_000_000, 970_000)])
async def test_nor_does_one_left_in_doubt_by_the_bus(rig, before, goal):
    await rig.start(board(core=write_only(**COUPLED, max_step="200 mV"), gpu=readable(**PINS)))
    await rig["gpu"].inject("short-circuit")
    await rig["gpu"].until(state="fault")
    await rig["core"].set_voltage(before)
    await rig["core"].inject("nack")
    with pytest.raises(IO):
        await rig["core"].set_voltage(goal)
    await rig["gpu"].remove_fault("short-circuit")
    await rig["gpu"].until(state="on")
    await rig.sleep(REACTION)
    await rig["core"].remove_fault("nack")
    await rig["core"].until(voltage=max(before, 1_050_000))
    assert not rig.wires.violations()


@pytest.mark.parametrize("standing", [1_100_000, 1_000_000])
async def test_a_ceiling_counts_until_the_update_that_lifts_it_has_succeeded(rig, standing):
    await rig.start(board(core=readable(**COUPLED, **SLOW), gpu=readable(**PINS, **OFF)))
    await rig["core"].set_voltage(standing)
    hold = await rig["core"].take_hold(0, 950_000, reason="thermal cap")
    update = later(hold.update(1_100_000, 1_200_000))
    await rig.sleep(0.01)
    with pytest.raises(Conflict, match=r"held at 0\.95 V or less"):
        await rig["gpu"].enable()
    await update


@pytest.mark.parametrize("floor", [1_100_000, 1_000_000], ids=["apart", "overlapping"])
async def test_the_window_of_an_update_under_way_counts_by_itself(rig, floor):
    await rig.start(board(core=readable(**COUPLED, **SLOW), gpu=readable(**PINS, **OFF)))
    await rig["core"].set_voltage(1_100_000)
    hold = await rig["core"].take_hold(0, 1_050_000, reason="thermal cap")
    update = later(hold.update(floor, 1_200_000))
    await rig.sleep(0.01)
    with pytest.raises(Conflict, match=r"core at 1\.10 V needs the coupled rail gpu at 1\.05 V"):
        await rig["gpu"].take_hold(0, 1_000_000, reason="another cap")
    assert await update == 1_100_000
    assert rig.wires.switches() == ["gpu low"]  # at the start


@pytest.mark.parametrize("overtaken", [False, True])
async def test_a_profile_waits_for_a_lost_holds_ramps_unless_it_was_overtaken(rig, overtaken):
    top = {"profile": {"busy": {"core": "1.0 V", "io": "on"}}}
    io = switched(soft_start="20 ms", **OFF)
    await rig.start(board(top, core=write_only(**COUPLED), gpu=readable(**SLOW), io=io))
    governor = await rig["core"].take_hold(reason="governor")
    decoder = await rig.connect()
    await rig.rail("gpu", decoder).take_hold(1_200_000, reason="decoder")
    profile = later(rig.client.apply_profile("busy"))
    await rig.sleep(0.005)
    if overtaken:
        await governor.update(950_000)
    await decoder.close()
    await profile
    assert rig.wires.output("core") == (1150 if overtaken else 1050)
    await rig["core"].until(voltage=1_050_000)
    assert (rig.wires.output("core"), rig.wires.output("gpu")) == (1050, 1100)

"""Turning rails on and off, in order."""

import asyncio

import pytest

from tests.support.boards import PINS, WIRED, board, readable, switched, write_only
from vregd.client import IO, Conflict, NotPermitted, NotSupported, RailFault, Timeout, Unavailable

OFF = {"initial": "off"}


def when(rig, rail, kind, **fields):
    """The time of the last such entry."""
    return [e for e in rig.wires.entries(rail, kind) if fields.items() <= e.items()][-1]["time"]


async def test_starting_the_daemon_moves_no_line(rig):
    inverted = {"name": "EN_N", "active_low": True}
    await rig.start(board(a=switched(), b=switched(enable_gpio=inverted), c=write_only(**PINS)))
    assert [rail.state for rail in await rig.client.rails()] == ["on", "off", "on"]
    assert not rig.wires.switches()


@pytest.mark.parametrize(
    ("line", "off", "on"),
    [
        ({}, "low", "floating"),
        ({"drive": "push-pull"}, "low", "high"),
        ({"drive": "push-pull", "active_low": True}, "high", "low"),
    ],
)
async def test_a_line_is_driven_as_configured(rig, line, off, on):
    await rig.start(board(io=switched(enable_gpio={"name": "EN", **line})))
    await rig["io"].enable()
    since = rig.now()
    await rig["io"].disable()
    await rig["io"].enable()
    assert rig.wires.switches(since) == [f"io {off}", f"io {on}"]


async def test_disable_twice_then_enable_leaves_the_rail_on(rig):
    await rig.start(board(io=switched()))
    for act in ("disable", "disable", "enable", "enable"):
        await getattr(rig["io"], act)()
    assert rig.wires.switches() == ["io low", "io floating"]
    assert (await rig["io"].properties()).state == "on"


async def test_enable_starts_supplies_first_and_branches_side_by_side(rig):
    slow = {"soft_start": "400 ms", "supply": "main", **OFF}
    await rig.start(
        board(
            main=switched(**OFF),
            left=switched(**slow),
            right=switched(**slow),
            last=switched(after=["left", "right"], **OFF),
            other=switched(supply="main", **OFF),
        )
    )
    since = rig.now()
    await rig["last"].enable()
    order = [switch.split()[0] for switch in rig.wires.switches(since)]
    assert (order[0], sorted(order[1:3]), order[3:]) == ("main", ["left", "right"], ["last"])
    assert when(rig, "right", "enable") < when(rig, "left", "output", on=True)
    assert when(rig, "left", "enable") < when(rig, "right", "output", on=True)


async def test_a_dependant_whose_enable_floats_is_held_back_until_its_turn(rig):
    found_off = {"name": "EN_N", "active_low": True}
    await rig.start(board(main=switched(enable_gpio=found_off), leaf=switched(supply="main")))
    await rig["main"].enable()
    assert rig.wires.switches() == ["leaf low", "main low"]
    assert (rig.wires.output("main"), rig.wires.output("leaf")) == (5000, 0)


async def test_without_a_pin_the_derived_time_is_waited(rig):
    part = {"chip": "lm21215a", "external_voltage": "1.2 V", "soft_start": None}
    await rig.start(
        board(io=switched(**part, soft_start_capacitor="330 nF", power_good_gpio=None, **OFF))
    )
    await rig["io"].enable()
    assert rig.wires.output("io") == 1200


async def test_a_failed_start_is_rolled_back_and_names_the_rail(rig):
    await rig.start(
        board(
            running=switched(),
            main=switched(supply="running", **OFF),
            bad=switched(supply="main", startup_timeout="50 ms", **OFF),
            leaf=switched(after=["bad"], **OFF),
        )
    )
    await rig["bad"].inject("short-circuit")
    since = rig.now()
    with pytest.raises(Timeout, match="leaf cannot start: bad: no power-good within 50 ms"):
        await rig["leaf"].enable()
    assert rig.wires.switches(since) == ["main floating", "bad floating", "bad low", "main low"]
    assert (await rig.event("start-failed")).rail == "bad"


async def test_disable_is_refused_while_something_needs_the_rail(rig):
    await rig.start(
        board(
            main=switched(),
            leaf=switched(after=["main"]),
            vital=switched(always_on=True),
            bare=switched(enable_gpio=None),
        )
    )
    with pytest.raises(Conflict, match="leaf needs it"):
        await rig["main"].disable()
    with pytest.raises(NotPermitted, match="always_on"):
        await rig["vital"].disable()
    with pytest.raises(NotSupported, match="no enable_gpio"):
        await rig["bare"].disable()
    assert not rig.wires.switches()


async def test_min_off_time_holds_even_across_a_restart(rig):
    await rig.start(board(io=switched(min_off_time="1 s")))
    await rig["io"].disable()
    await rig.restart()
    await rig["io"].enable()
    assert when(rig, "io", "enable", drive="floating") - when(rig, "io", "enable", drive="low") >= 1


@pytest.mark.parametrize(("initial", "drives"), [("on", ["high"]), ("keep", [])])
async def test_initial_drives_a_push_pull_line_that_only_floats_on(rig, initial, drives):
    line = {"name": "EN", "drive": "push-pull"}
    await rig.start(board(io=switched(enable_gpio=line, initial=initial)))
    assert [entry["drive"] for entry in rig.wires.entries("io", "enable")] == drives
    assert (await rig["io"].properties()).state == "on"


async def test_initial_drives_a_push_pull_line_that_is_off_only_in_its_turn(rig):
    def found_off(name, **keys):
        line = {"name": name, "active_low": True, "drive": "push-pull"}
        return switched(enable_gpio=line, initial="on", **keys)

    await rig.start(
        board(main=found_off("A"), io=found_off("B", supply="main", start_delay="50 ms"))
    )
    await rig["io"].until(state="on")
    (first,), (second,) = (rig.wires.entries(name, "enable") for name in ("main", "io"))
    assert second["time"] - first["time"] >= 0.05


async def test_initial_is_applied_once_per_boot(rig):
    await rig.start(board(io=switched(**OFF), core=readable(software_enable=True, initial="on")))
    assert (rig.wires.output("io"), rig.wires.output("core")) == (0, 1100)
    await rig["io"].enable()
    await rig["core"].disable()
    with rig.quiet():
        await rig.restart()
    assert [rail.state for rail in await rig.client.rails()] == ["on", "off"]


@pytest.mark.parametrize("chip", [write_only, readable])
async def test_a_rail_without_a_switch_follows_its_supply(rig, chip):
    await rig.start(board(main=switched(), core=chip(supply="main")))
    await rig["core"].set_voltage(1_070_000)
    await rig["main"].disable()
    assert (await rig["core"].properties()).state == "off"
    await rig["main"].enable()
    await rig["core"].until(state="on", voltage=1_070_000)
    assert rig.wires.voltages("core") == [1100, 1090, 1080, 1070] * 2


async def test_the_pin_of_an_unpowered_part_is_ignored(rig):
    await rig.start(board(main=switched(**OFF), leaf=switched(supply="main", **OFF)))
    assert rig.wires.entries("leaf", "power_good")[-1]["good"]
    await rig.restart()
    leaf = await rig["leaf"].status()
    assert (leaf.state, leaf.power_good) == ("off", "bad")


async def test_a_supply_cannot_be_taken_from_a_rail_that_is_starting(rig):
    await rig.start(board(main=switched(), leaf=switched(supply="main", soft_start="0.5 s", **OFF)))
    starting = asyncio.create_task(rig["leaf"].enable())
    await rig["leaf"].until(state="starting")
    with pytest.raises(Conflict):
        await rig["main"].disable()
    await starting


async def test_a_rail_does_not_start_on_a_failed_rail_whose_supply_is_still_being_read(rig):
    rare = {"poll_interval": "60 s"}
    low = {"external_voltage": "0.7 V", "min_voltage": "0.6 V", "max_voltage": "0.8 V"}
    await rig.start(
        board(
            main=readable(**rare, bus="slow"),
            io=readable(**rare, **low, supply="main"),
            leaf=switched(after=["io"], **OFF),
        )
    )
    await rig["main"].inject("slow-bus", transfer_us=2000)
    await rig["io"].inject("short-circuit")
    since = rig.now()
    with pytest.raises(RailFault):
        await rig["leaf"].enable()
    assert not rig.wires.switches(since)


async def test_a_start_does_not_rely_on_a_reading_that_an_abandoned_start_asked_for(rig):
    await rig.start(
        board(main=readable(poll_interval="60 s"), leaf=switched(after=["main"], **OFF))
    )
    await rig["main"].inject("stall")
    with pytest.raises(Unavailable):
        await rig["leaf"].enable()
    await rig["main"].remove_fault("stall")
    await rig["main"].until(state="on")
    await rig["main"].inject("short-circuit")
    since = rig.now()
    with pytest.raises(RailFault):
        await rig["leaf"].enable()
    assert not rig.wires.switches(since)


async def test_a_chip_that_could_not_be_given_its_options_is_not_started(rig):
    core = readable(supply="main", software_enable=True, eco_mode=True, poll_interval="1 s")
    await rig.start(board(main=switched(**OFF), core=core))
    await rig["core"].inject("nack", count=3)
    supply = asyncio.create_task(rig["main"].enable())
    with pytest.raises(IO):
        await rig["core"].enable()
    await supply
    await rig.sleep(0.1)
    assert not rig.wires.writes("core")


async def test_a_start_fails_if_the_chip_that_is_its_only_witness_never_answers(rig):
    await rig.start(board(core=readable(enable_gpio=WIRED, startup_timeout="50 ms", **OFF)))
    await rig["core"].inject("nack")
    with pytest.raises(Timeout, match=r"no power-good within 50 ms, and .*no acknowledgement"):
        await rig["core"].enable()
    assert (await rig.event("start-failed")).rail == "core"

"""A profile's dry run, and turning a rail off with its dependants."""

import random
from functools import partial

import pytest

from tests.core.helpers import OFF, follower, outcome, states
from tests.proof import scenario
from tests.support.boards import COUPLED, PINS, board, kernel, readable, switched, write_only
from vregd.client import Conflict, NotPermitted, RailFault, Timeout, VregError


async def test_a_dry_run_gives_the_order_and_the_rails_that_follow(rig):
    settings = {"usb": "off", "hub": "off", "leaf": "on", "core": "1.25 V", "spare": "1 V"}
    settings["gpu"] = {"eco_mode": True}
    rails = {"usb": switched(), "hub": switched(supply="usb"), "led": follower("hub")}
    rails |= {"main": switched(**OFF), "leaf": switched(supply="main", **OFF)}
    rails |= {"core": write_only(**COUPLED), "gpu": readable(), "spare": readable(**PINS, **OFF)}
    await rig.start(board({"profile": {"p": settings}}, **rails))
    with rig.quiet("refusal is free"):
        moves = await rig.client.plan_profile("p")
    assert moves[:3] == [(name, "off", 5_000_000, 0) for name in ("led", "hub", "usb")]
    assert sorted(moves[3:]) == [
        ("core", "ramp", 1_100_000, 1_250_000),
        ("gpu", "eco-on", 0, 0),
        ("gpu", "ramp", 1_100_000, 1_200_000),
        ("leaf", "on", 0, 5_000_000),
        ("main", "on", 0, 5_000_000),
        ("spare", "request", 0, 1_000_000),
    ]
    assert [move.rail for move in moves if move.action == "on"] == ["main", "leaf"]
    await rig.client.apply_profile("p")
    assert await rig.client.plan_profile("p") == []


async def test_a_dry_run_is_refused_for_a_latched_rail(rig):
    await rig.start(board({"profile": {"p": {"io": "on"}}}, io=switched(fault_response="latchoff")))
    await rig["io"].inject("short-circuit")
    await rig["io"].until(state="latched")
    with pytest.raises(RailFault, match="vregctl clear io"):
        await rig.client.plan_profile("p")


async def test_a_dry_run_starts_no_rail_that_waits_for_a_failed_one(rig):
    rails = {"main": switched(), "a": switched(supply="main"), "b": switched(supply="a")}
    await rig.start(board({"profile": {"p": {"io": "off"}}}, **rails, io=switched(supply="main")))
    await rig["a"].inject("short-circuit")
    await rig["b"].until(state="off")
    assert [move[:2] for move in await rig.client.plan_profile("p")] == [("io", "off")]


async def test_a_dry_run_starts_a_follower_but_not_a_rail_that_the_kernel_has_off(rig):
    rails = {"main": switched(), "io": switched(supply="main", **OFF), "led": follower("io")}
    await rig.start(board({"profile": {"p": {"io": "on"}}}, **rails, sys=kernel(supply="main")))
    await rig["sys"].inject("kernel-off")
    await rig["sys"].until(state="off")
    moves = await rig.client.plan_profile("p")
    assert [move[:2] for move in moves] == [("io", "on"), ("led", "on")]


async def snapshot(rig):
    return {rail.name: (rail.state, rail.voltage) for rail in await rig.client.rails()}


async def check_dry_run(rig, name):
    expected = await snapshot(rig)
    planned = await outcome(rig.client.plan_profile(name))
    applied = await outcome(rig.client.apply_profile(name))
    await rig.rest(0.8)
    if isinstance(planned, VregError):
        assert (type(applied), str(applied)) == (type(planned), str(planned))
    elif applied is None:  # it cannot foresee a failure
        for move in planned:
            if move.action in ("on", "off", "ramp"):
                expected[move.rail] = "off" if move.action == "off" else "on", move.after
        found = await snapshot(rig)
        unforeseen = {m.rail for m in planned if m.action == "on" and not m.after}
        assert expected == found | {n: (found[n][0], 0) for n in unforeseen}, planned


@pytest.mark.parametrize("seed", [*range(30, 42), *range(1028, 1040)])
async def test_on_random_boards_a_dry_run_foretells_the_real_one(rig, seed):
    description, dice = scenario.storm(seed)[0], random.Random(seed)
    await rig.start(description)
    await rig.rest(0.8)
    for _ in range(6):
        rail = rig[dice.choice(list(description["rail"]))]
        others = [
            partial(rail.take_hold, reason=""),
            *[rail.enable, rail.disable_with_dependants] * 3,
        ]
        await outcome(dice.choice(others)())
        await rig.rest(0.8)
        await check_dry_run(rig, dice.choice(list(description["profile"])))


def branch(**leaf):
    rails = {"main": switched(), "io": switched(supply="main"), "led": follower("io")}
    return board(**rails, leaf=switched(**{"after": ["io"], **leaf}), other=switched())


async def test_dependants_go_off_from_the_leaves_up_and_stay_off(rig):
    await rig.start(branch())
    went = await rig["main"].disable_with_dependants()
    assert sorted(went[:2]) == ["leaf", "led"] and went[2:] == ["io", "main"]
    assert rig.wires.switches() == ["leaf low", "io low", "main low"]
    assert await rig["main"].disable_with_dependants() == []
    await rig["main"].enable()
    await rig.rest()
    assert [r.name for r in await rig.client.rails() if r.state == "on"] == ["main", "other"]


async def test_the_dependants_of_a_rail_on_the_same_line_go_too(rig):
    shared = {"enable_gpio": "EN"}
    await rig.start(board(a=switched(**shared), b=switched(**shared), c=switched(supply="b")))
    await rig["a"].disable_with_dependants()
    assert await states(rig) == ["off"] * 3


async def test_a_held_dependant_refuses_it_whole(rig):
    await rig.start(branch())
    await rig["leaf"].take_hold(reason="recording")
    with rig.quiet("refusal is free"), pytest.raises(Conflict, match="recording"):
        await rig["main"].disable_with_dependants()


@pytest.mark.parametrize(
    ("rails", "error"),
    [
        ({"main": switched(always_on=True), "io": switched(supply="main")}, NotPermitted),
        ({"main": switched(), "io": switched(supply="main"), "k": kernel(supply="main")}, Conflict),
    ],
)
async def test_a_rail_that_must_stay_on_keeps_its_dependants(rig, rails, error):
    await rig.start(board(**rails))
    with rig.quiet("refusal is free"), pytest.raises(error):
        await rig["main"].disable_with_dependants()


async def test_a_rail_that_will_not_go_off_brings_the_others_back(rig):
    stuck = follower("main", startup_timeout="50 ms")
    await rig.start(board(main=switched(), stuck=stuck, io=switched(supply="main")))
    rig.world.circuit.nodes["stuck"].enabler = None  # its EN is tied high after all
    rig.wires.note("unlogged")  # the checker knows of no such fault
    with pytest.raises(Timeout, match=r"stuck: still has power-good .* rolled back"):
        await rig["main"].disable_with_dependants()
    assert await states(rig) == ["on"] * 3


@pytest.mark.parametrize("write", range(1, 12))
async def test_after_a_crash_all_of_them_are_off_or_none(rig, write):
    await rig.start(branch())
    rig.world.crash_in = write
    await outcome(rig["main"].disable_with_dependants())
    await rig.restart()
    await rig.rest()
    assert len({r.state for r in await rig.client.rails() if r.name != "other"}) == 1

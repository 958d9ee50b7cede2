"""A call is checked whole before anything moves, and a failure takes back only its own change."""

import asyncio

import pytest

from tests.support.boards import COUPLED, PINS, WIRED, board, readable, switched, write_only
from vregd.client import IO, Conflict, NoDaemon, RailFault, Timeout

OFF = {"initial": "off"}


def doomed_start():
    leaf = switched(supply="main", startup_timeout="500 ms", **OFF)
    return board({"profile": {"tv": {"leaf": "on"}}}, main=switched(**OFF), leaf=leaf)


@pytest.mark.parametrize("first", ["profile", "enable", "hold"])
@pytest.mark.parametrize("second", ["enable", "hold", None])
async def test_a_rollback_spares_what_another_call_has_asked_for(rig, first, second):
    def start(how, rail):
        if how == "profile":
            return rig.client.apply_profile("tv")
        return rig[rail].enable() if how == "enable" else rig[rail].take_hold(reason="")

    await rig.start(doomed_start())
    await rig["leaf"].inject("short-circuit")
    failing = asyncio.create_task(start(first, "leaf"))
    await rig.sleep(0.15)
    if second:
        await start(second, "main")
    with pytest.raises(Timeout):
        await failing
    assert (rig.wires.output("main"), rig.wires.output("leaf")) == (5000 * bool(second), 0)


async def test_a_failed_update_leaves_the_old_window(rig):
    await rig.start(board(core=readable(**PINS, slew_rate="1 mV/ms")))
    await rig["core"].set_voltage(900_000)
    hold = await rig["core"].take_hold(1_000_000, reason="governor")
    update = asyncio.create_task(hold.update(1_250_000))
    await rig.sleep(0.05)
    await rig["core"].inject("short-circuit", duration_us=1000)
    with pytest.raises(RailFault):
        await update
    await rig.rest()
    assert (rig.wires.output("core"), (await rig["core"].properties()).holds[0].min) == (
        1000,
        10**6,
    )


async def test_a_profile_moves_nothing_if_one_of_its_rails_cannot_be_reached(rig):
    profile = {"profile": {"p": {"core": "1.0 V", "io": "off", "gpu": "1.0 V"}}}
    await rig.start(board(profile, core=readable(), io=switched(), gpu=readable()))
    await rig["gpu"].inject("nack")
    await rig["gpu"].until(state="unavailable")
    with rig.quiet("refusal is free"), pytest.raises(IO):
        await rig.client.apply_profile("p")


async def test_a_start_that_a_partners_ceiling_leaves_no_room_for_is_refused(rig):
    gpu = readable(**PINS, **OFF, after=["io"], default_voltage="0.9 V")
    await rig.start(board(core=readable(**COUPLED), io=switched(**OFF), gpu=gpu))
    await rig["core"].take_hold(0, 950_000, reason="thermal cap")
    with rig.quiet("refusal is free"), pytest.raises(Conflict, match="thermal cap"):
        await rig["gpu"].enable()


async def test_a_ceiling_that_would_make_a_start_under_way_fail_is_refused(rig):
    gpu = readable(**PINS, **OFF, after=["io"], default_voltage="0.9 V")
    await rig.start(
        board(core=readable(**COUPLED), io=switched(**OFF, soft_start="50 ms"), gpu=gpu)
    )
    start = asyncio.create_task(rig["gpu"].enable())
    await rig.sleep(0.01)
    with pytest.raises(Conflict):
        await rig["core"].take_hold(0, 950_000, reason="thermal cap")
    await start


@pytest.mark.parametrize("write", range(1, 16))
async def test_a_profile_that_a_crash_cuts_short_ends_whole(rig, write):
    profile = {"profile": {"tv": {"core": "1.2 V", "tuner": "on"}}}
    await rig.start(board(profile, core=write_only(), tuner=switched(after=["core"], **OFF)))
    await rig["core"].set_voltage(900_000)
    rig.world.crash_in = write
    with pytest.raises(NoDaemon):
        await rig.client.apply_profile("tv")
    await rig.start()
    await rig.rest()
    outcome = rig.wires.output("core"), rig.wires.output("tuner"), (await rig.client.status())[-1]
    assert outcome == ((900, 0, "") if write == 1 else (1200, 5000, "tv"))


async def test_order_holds_after_a_quick_clear(rig):
    await rig.start(
        board(
            core=write_only(**PINS, fault_response="latchoff"),
            io=switched(after=["core"]),
            leaf=readable(**PINS, bus="other", after=["io"]),
        )
    )
    for _ in range(3):
        await rig["leaf"].inject("stall", duration_us=300_000)
        await rig.sleep(0.1)
        for clears_at_once in (True, False):
            since = rig.now()
            await rig["core"].inject("short-circuit", duration_us=1000)
            await rig.sleep(0.0011 if clears_at_once else 0.3)
            await rig["core"].clear_fault()
            assert rig.wires.switches(since)[:3] == ["leaf low", "io low", "core low"]
            await rig["leaf"].until(state="on")


async def test_a_start_that_only_a_sensor_sees_fail_fails(rig):
    first = switched(power_good_gpio=None, voltage_sensor=WIRED, **OFF)
    await rig.start(board(a=first, b=switched(after=["a"], **OFF)))
    await rig["a"].inject("short-circuit")
    since = rig.now()
    with pytest.raises(Timeout, match=r"b cannot start: a: no power-good .* by its voltage sensor"):
        await rig["b"].enable()
    assert rig.wires.switches(since) == ["a floating", "a low"]


@pytest.mark.parametrize(
    "witness", [readable(), switched(power_good_gpio=None, voltage_sensor=WIRED)]
)
async def test_a_need_that_is_only_polled_is_asked_before_a_dependant_starts(rig, witness):
    await rig.start(board(a=witness | {"poll_interval": "3600 s"}, b=switched(after=["a"], **OFF)))
    await rig["a"].inject("short-circuit")
    await rig.sleep(60)
    with rig.quiet(), pytest.raises(RailFault):
        await rig["b"].enable()


async def test_a_profile_whose_start_fails_after_a_crash_is_finished_when_it_can_be(rig):
    top = {"profile": {"p": {"core": "1.2 V", "tuner": "on"}}}
    await rig.start(board(top, core=readable(), tuner=switched(**OFF, startup_timeout="500 ms")))
    await rig["tuner"].inject("short-circuit", duration_us=3_000_000)
    call = asyncio.create_task(rig.client.apply_profile("p"))
    await rig.sleep(0.1)
    await rig.restart()
    with pytest.raises(NoDaemon):
        await call
    await rig.rest(5)
    assert (rig.wires.output("core"), rig.wires.output("tuner")) == (1200, 5000)


async def test_a_clear_waits_for_a_supply_that_is_about_to_start(rig):
    leaf = switched(supply="main", fault_response="latchoff")
    await rig.start(board(main=switched(min_off_time="500 ms"), leaf=leaf))
    await rig["leaf"].inject("short-circuit", duration_us=1000)
    await rig["leaf"].until(state="latched")
    await rig["main"].disable()
    with rig.quiet("refusal is free"), pytest.raises(RailFault, match="needs main, which is off"):
        await rig["leaf"].clear_fault()
    start = asyncio.create_task(rig["main"].enable())
    await rig.sleep(0.01)
    await rig["leaf"].clear_fault()
    assert rig.wires.output("leaf") == 5000
    await start


async def test_a_ceiling_counts_until_the_update_that_lifts_it_has_succeeded(rig):
    core = readable(**COUPLED, slew_rate="200 mV/s")
    await rig.start(board(core=core, gpu=readable(**PINS, **OFF)))
    await rig["core"].set_voltage(1_100_000)
    hold = await rig["core"].take_hold(0, 950_000, reason="thermal cap")
    update = asyncio.create_task(hold.update(1_100_000, 1_200_000))
    await rig.sleep(0.01)
    with pytest.raises(Conflict, match="thermal cap"):
        await rig["gpu"].enable()
    await update
    await rig["gpu"].enable()

"""Nothing waits for a rail that it does not need, and every call is answered."""

import asyncio

import pytest

from tests.core.helpers import states
from tests.support.boards import COUPLED, PINS, WIRED, board, readable, switched, write_only
from vregd.client import IO, Busy, NotFound, Unavailable

FAR = {"bus": "far"}


async def promptly(rig, call):
    """The outcome of a call that has waited for no stuck transfer."""
    began = rig.now()
    outcome = await call
    assert rig.now() - began < 0.2
    return outcome


async def stuck(rig, rail, call):
    await rig[rail].inject("stall")
    task = asyncio.create_task(call)
    await rig.eventually(lambda: rig.wires.entries(rail, "hang"))
    return task


async def test_a_queued_profile_does_not_spread_a_stall(rig):
    profiles = {"tv": {"tuner": "1.0 V"}, "fast": {"core": "1.15 V"}}
    await rig.start(board({"profile": profiles}, tuner=readable(), core=readable(**FAR)))
    governor = await rig["core"].take_hold(1_100_000, reason="governor")
    tv = await stuck(rig, "tuner", rig.client.apply_profile("tv"))
    await promptly(rig, rig.client.apply_profile("fast"))
    assert await promptly(rig, governor.update(1_200_000)) == 1_200_000
    with pytest.raises(Unavailable):
        await tv


@pytest.mark.parametrize("ends", [False, True])
async def test_a_profile_that_is_stuck_on_one_rail_neither_holds_up_nor_undoes_another(rig, ends):
    both = {"both": {"tuner": "1.0 V", "core": "1.0 V"}}
    await rig.start(board({"profile": both}, tuner=write_only(), core=readable(**FAR)))
    profile = await stuck(rig, "tuner", rig.client.apply_profile("both"))
    assert await promptly(rig, rig["core"].set_voltage(1_200_000)) == 1_200_000
    if ends:
        await rig["tuner"].remove_fault("stall")
    assert await asyncio.gather(profile, return_exceptions=True) == [None] or not ends
    await rig.sleep(1)
    assert rig.wires.output("core") == 1200


async def test_a_profile_that_waits_for_its_turn_is_overtaken_but_keeps_its_place_in_time(rig):
    both = {"both": {"slow": "1.0 V", "core": "1.0 V"}}
    await rig.start(board({"profile": both}, slow=readable(slew_rate="100 mV/s"), core=readable()))
    earlier = asyncio.gather(rig["slow"].set_voltage(1_200_000), rig.client.apply_profile("both"))
    await rig.sleep(0.01)
    await promptly(rig, rig["core"].set_voltage(1_150_000))
    await earlier
    assert (rig.wires.output("slow"), rig.wires.output("core")) == (1000, 1150)


async def test_two_busy_rails_do_not_starve_a_profile(rig):
    both = {"both": {"a": "1.0 V", "b": "1.0 V"}}
    await rig.start(board({"profile": both}, a=readable(), b=readable(slew_rate="30 mV/ms")))

    async def flood(name, voltage):
        while not profile.done():
            await rig[name].set_voltage(voltage)

    floods = [asyncio.create_task(flood(n, v)) for n in "ab" for v in (900_000, 1_200_000)]
    profile = asyncio.create_task(rig.client.apply_profile("both"))
    await rig.sleep(1)
    assert profile.done()
    await asyncio.gather(profile, *floods)


async def test_a_resume_restores_the_other_rails_while_one_is_stuck_and_then_says_so(rig):
    top = {"sleep_profile": "low", "profile": {"low": {"tuner": "1.0 V", "core": "0.9 V"}}}
    await rig.start(board(top, tuner=readable(), core=readable(**FAR)))
    await rig.client.prepare_for_sleep(True)
    resume = await stuck(rig, "tuner", rig.client.prepare_for_sleep(False))
    await promptly(rig, rig["core"].until(voltage=1_100_000))
    await promptly(rig, rig["core"].set_voltage(1_120_000))
    with pytest.raises(Unavailable, match="the resume is incomplete: tuner"):
        await resume
    await rig["tuner"].remove_fault("stall")
    await rig.rest()
    assert (rig.wires.output("tuner"), rig.wires.output("core")) == (1100, 1120)


async def test_a_reload_waits_for_no_stuck_rail_and_answers_the_calls_on_one_that_it_removes(rig):
    await rig.start(board(tuner=readable(), core=readable(**FAR)))
    calls = [await stuck(rig, "tuner", rig["tuner"].set_voltage(1_000_000))]
    calls += map(asyncio.create_task, (rig["tuner"].enable(), rig["tuner"].status()))
    await rig.sleep(0.01)
    rig.describe(board(core=readable(**FAR, max_voltage="1.2 V")))
    await promptly(rig, rig.client.reload())
    outcomes = await promptly(rig, asyncio.gather(*calls, return_exceptions=True))
    assert [type(outcome) for outcome in outcomes] == [NotFound] * 3


async def test_a_profile_that_a_reload_changes_while_it_waits_is_refused(rig):
    rails = {"core": readable(slew_rate="100 mV/s")}
    await rig.start(board({"profile": {"p": {"core": "1.0 V"}}}, **rails))
    ramp = asyncio.create_task(rig["core"].set_voltage(1_200_000))
    profile = asyncio.create_task(rig.client.apply_profile("p"))
    await rig.sleep(0.01)
    rig.describe(board({"profile": {"p": {"core": "0.9 V"}}}, **rails))
    await promptly(rig, rig.client.reload())
    with pytest.raises(Busy, match="a reload changed profile p"):
        await profile
    assert await ramp == 1_200_000


@pytest.mark.parametrize("how", ["reload", "disable"])
async def test_a_coupling_that_has_ended_holds_nobody_up(rig, how):
    gpu = readable(**PINS, **FAR, eco_mode=True)
    await rig.start(board(core=readable(**COUPLED), gpu=gpu))
    if how == "reload":
        rig.describe(board(core=readable(), gpu=gpu))
        await rig.client.reload()
    else:
        await rig["gpu"].disable()
    call = await stuck(rig, "gpu", rig["gpu"].status())
    assert await promptly(rig, rig["core"].set_voltage(900_000)) == 900_000
    assert (await call).state == "unavailable"


async def test_a_stuck_transfer_makes_its_whole_bus_unavailable_at_the_time_out(rig):
    description = board(a=write_only(), b=write_only(), c=write_only(**FAR))
    description["bus"]["main"]["timeout"] = "500 ms"
    await rig.start(description)
    call = await stuck(rig, "a", rig["a"].set_voltage(1_000_000))
    with pytest.raises(Unavailable, match="bus main: a transfer has not returned within 500 ms"):
        await call
    assert rig.now() - rig.wires.entries("a", "hang")[0]["time"] == pytest.approx(0.5, abs=0.01)
    assert [event.rail for event in await rig.events("unavailable")] == ["a", "b"]
    with pytest.raises(Unavailable):
        await promptly(rig, rig["b"].set_voltage(1_000_000))
    await rig["a"].remove_fault("stall")
    await rig.rest()
    assert [rail.state for rail in await rig.client.rails()] == ["on"] * 3


async def test_a_slow_bus_is_not_taken_for_a_stuck_one(rig):
    await rig.start(board(core=readable(poll_interval="60 s")))
    await rig["core"].inject("slow-bus", transfer_us=900_000)
    assert (await rig["core"].status()).state == "on"
    assert not await rig.events("unavailable")


@pytest.mark.parametrize("chip", [write_only, readable])
@pytest.mark.parametrize("fault", ["stall", "nack"])
@pytest.mark.parametrize("since_boot", [False, True])
async def test_a_dead_or_stuck_chip_still_goes_off_by_its_pin(rig, chip, fault, since_boot):
    await rig.start(board(core=chip(**PINS)))
    await rig["core"].set_voltage(1_050_000)  # which sets a TPS56x20's enable bit
    await rig["core"].inject(fault)
    if since_boot:
        await rig.restart()
    else:
        await rig.sleep(0.1)
    await promptly(rig, rig["core"].disable())
    assert rig.wires.output("core") == 0


async def test_order_holds_beside_a_dependant_whose_switch_is_stuck(rig):
    await rig.start(
        board(
            main=switched(fault_response="latchoff"),
            middle=switched(after=["main"]),
            stuck=readable(software_enable=True, initial="on", after=["middle"]),
            leaf=switched(after=["stuck"]),
        )
    )
    await rig["leaf"].until(state="on")
    await rig["stuck"].inject("stall")
    await rig["main"].inject("short-circuit")
    await rig["main"].until(state="latched")
    assert rig.wires.switches() == ["leaf low", "middle low", "main low"]


async def test_a_stuck_gpio_chip_is_given_up_too(rig):
    await rig.start(board(io=switched()))
    await rig["io"].inject("gpio-stall")
    with pytest.raises(Unavailable, match=r"enable_gpio: .* has not answered within 2 s"):
        await rig["io"].disable()
    await rig["io"].remove_fault("gpio-stall")
    await rig.rest()
    assert rig.wires.output("io") == 5000


@pytest.mark.parametrize(("pin", "state"), [(WIRED, "on"), (None, "unavailable")])
async def test_a_rail_is_not_called_off_while_its_supplys_switch_hangs(rig, pin, state):
    bare = switched(supply="main", enable_gpio=None, power_good_gpio=None)
    main = readable(software_enable=True, initial="on", power_good_gpio=pin)
    await rig.start(board(main=main, leaf=bare))
    await rig["leaf"].until(state="on")
    await rig["main"].inject("stall")
    with pytest.raises(Unavailable):
        await rig["main"].disable()
    assert await states(rig) == ["unavailable", state]


async def test_a_rail_runs_on_below_a_supply_that_was_left_on_and_is_out_of_reach(rig):
    await rig.start(
        board(main=switched(power_good_gpio=None, initial="off"), core=write_only(supply="main"))
    )
    await rig["main"].enable()
    await rig["main"].inject("gpio-gone")
    await rig.restart()
    assert await states(rig) == ["unavailable", "on"]
    assert await promptly(rig, rig["core"].set_voltage(1_000_000)) == 1_000_000


@pytest.mark.parametrize(("fault", "gap_us"), [("nack", 20), ("stall", 20), ("stall", 10_000)])
async def test_the_return_of_power_good_does_not_make_a_lost_chip_available(rig, fault, gap_us):
    await rig.start(board(core=write_only(**PINS, poll_interval="60 s")))
    await rig["core"].inject(fault)
    with pytest.raises((IO, Unavailable)):
        await rig["core"].set_voltage(1_000_000)
    await rig["core"].inject("glitch", duration_us=gap_us)
    await rig.sleep(0.1)
    assert await states(rig) == ["unavailable"]
    assert not await rig.events("available")

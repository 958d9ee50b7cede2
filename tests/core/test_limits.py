"""A guess, a restart with new limits, a resume and a shutdown obey limits and holds."""

import asyncio

import pytest

from tests.support.boards import PINS, WIRED, board, readable, switched, write_only
from vregd.client import IO, Conflict, NotPermitted


def levels(rig, rail, since=0.0):
    return [e["voltage"] // 1000 * e["on"] for e in rig.wires.entries(rail, "output", since)]


async def cause_a_guess(rig, how):
    if how == "resume":
        await rig.client.prepare_for_sleep(True)
        await rig.client.prepare_for_sleep(False)
    elif how == "gap":
        await rig["core"].inject("nack", duration_us=10_000)  # so that it cannot answer through it
        await rig["core"].inject("glitch", duration_us=10_000)
        await rig.event("recovered")
    else:
        rig.kill()
        rig.forget("core")
        await rig.start()
        await rig["core"].set_voltage(900_000)


@pytest.mark.parametrize("how", ["resume", "gap", "lost record"])
@pytest.mark.parametrize(("ceiling", "guess"), [(0, 1000), (920_000, 920)])
async def test_a_guess_is_cut_to_the_limits_and_ceilings(rig, how, ceiling, guess):
    pin = WIRED if how == "gap" else None
    await rig.start(board(core=write_only(max_voltage="1.0 V", power_good_gpio=pin)))
    await rig["core"].set_voltage(900_000)
    await rig["core"].take_hold(0, ceiling, reason="ceiling")
    since = rig.now()
    await cause_a_guess(rig, how)
    assert rig.wires.voltages("core", since) == list(range(guess, 899, -10))


async def test_a_guess_does_not_part_coupled_rails(rig):
    coupled = {"coupled": {"with": "gpu", "max_spread": "50 mV"}}
    profile = {"profile": {"low": {"core": "0.9 V", "gpu": "0.9 V"}}}
    await rig.start(board(profile, core=write_only(**coupled), gpu=readable()))
    await rig.client.apply_profile("low")
    since = rig.now()
    await cause_a_guess(rig, "resume")
    assert max(levels(rig, "core", since)) == 950


async def test_a_write_in_flight_does_not_outlive_a_power_cycle(rig):
    await rig.start(board(main=switched(), core=write_only(supply="main", power_good_gpio=WIRED)))
    await rig["core"].set_voltage(900_000)
    for pause in (0.3, 0):
        await rig["core"].inject("slow-bus", transfer_us=100_000)
        ramp = asyncio.create_task(rig["core"].set_voltage(850_000))
        await rig.sleep(0.04)
        await rig["main"].disable()
        assert await ramp == 0
        await rig.sleep(pause)
        await rig["core"].remove_fault("slow-bus")
        await rig["core"].set_voltage(1_200_000)
        since = rig.now()
        await rig["core"].enable()
        assert rig.wires.voltages("core", since) == list(range(1100, 1201, 10))


@pytest.mark.parametrize(
    ("window", "limits", "kept"),
    [
        ((1_200_000, 0), {"max_voltage": "1.19 V"}, 1190),
        ((0, 850_000), {"min_voltage": "0.9 V"}, 900),
    ],
)
async def test_a_hold_that_new_limits_leave_no_room_for_is_kept_at_the_nearest(
    rig, window, limits, kept
):
    await rig.start(board(core=readable(always_on=True)))
    hold = await rig["core"].take_hold(*window, reason="governor")
    await rig["core"].set_voltage(850_000)
    rig.kill()
    await rig.start(board(core=readable(always_on=True, **limits)))
    assert "no longer fits the limits" in (await rig.event("adopted")).message
    await rig.restart()
    await rig.rest()
    assert rig.wires.output("core") == kept
    fitted = [bound and kept * 1000 for bound in window]  # an open side stays open
    assert [each[:3] for each in (await rig["core"].properties()).holds] == [(hold.id, *fitted)]


@pytest.mark.parametrize("chip", [write_only, readable])
async def test_new_limits_move_no_rail_until_it_is_asked_or_has_restarted(rig, chip):
    await rig.start(board(core=chip(**PINS)))
    await rig["core"].set_voltage(1_250_000)
    with rig.quiet():
        rig.kill()
        await rig.start(board(core=chip(**PINS, max_voltage="1.2 V")))
        await rig.restart()
        await rig.rest()
    await rig["core"].inject("brown-out")
    await rig.rest()
    assert rig.wires.output("core") == 1200


async def test_a_resume_gets_as_close_as_holds_allow(rig):
    top = {"sleep_profile": "standby", "profile": {"standby": {"core": "0.85 V", "gpu": "0.85 V"}}}
    coupled = {"coupled": {"with": "gpu", "max_spread": "100 mV"}}
    await rig.start(board(top, core=readable(always_on=True, **coupled), gpu=readable()))
    await rig["core"].set_voltage(1_200_000)
    governor = await rig["core"].take_hold(800_000, reason="governor")
    await rig.client.prepare_for_sleep(True)
    cap = await rig["gpu"].take_hold(0, 1_050_000, reason="thermal cap")
    await rig.client.prepare_for_sleep(False)
    assert rig.wires.output("core") == 1150
    assert await governor.update(1_000_000) == 1_150_000
    await cap.release()
    assert rig.wires.output("core") == 1200


@pytest.mark.parametrize("crash", [False, True])
async def test_a_resume_keeps_what_was_asked_for_during_the_sleep(rig, crash):
    top = {"sleep_profile": "low", "profile": {"low": {"core": "0.9 V", "io": "off"}}}
    await rig.start(board(top, core=readable(), io=switched()))
    await rig.client.prepare_for_sleep(True)
    await rig["core"].set_voltage(1_000_000)
    await rig["io"].disable()
    if crash:
        await rig.restart()
    with rig.quiet():
        await rig.client.prepare_for_sleep(False)


async def test_a_sleep_that_could_not_turn_a_rail_off_says_so_unless_a_hold_is_why(rig):
    top = {"sleep_profile": "low", "profile": {"low": {"main": "off"}}}
    await rig.start(board(top, main=switched(), leaf=switched(supply="main")))
    with pytest.raises(Conflict, match="incomplete: main: must stay on, for leaf needs it"):
        await rig.client.prepare_for_sleep(True)
    await rig.client.prepare_for_sleep(False)
    await rig["leaf"].disable()
    hold = await rig["main"].take_hold(reason="recording")
    await rig.client.prepare_for_sleep(True)
    assert rig.wires.output("main") == 5000
    await hold.release()
    assert rig.wires.output("main") == 0


async def test_a_hold_that_a_shutdown_overtakes_fails(rig):
    main = switched(soft_start="300 ms", initial="off")
    await rig.start(board(main=main, core=readable(supply="main", power_good_gpio=WIRED)))
    hold = asyncio.create_task(rig["core"].take_hold(1_250_000, reason="decoder"))
    await rig.sleep(0.1)
    await rig.client.prepare_for_shutdown()
    with pytest.raises(NotPermitted, match="stopping"):
        await hold


async def test_a_shutdown_that_failed_says_so_and_is_finished_when_it_can_be(rig):
    await rig.start(board(core=write_only(always_on=True), gpu=readable(bus="far")))
    for rail in ("core", "gpu"):
        await rig[rail].set_voltage(850_000)
    await rig["core"].inject("nack")
    with pytest.raises(IO, match="on_shutdown is incomplete: core"):
        await rig.client.prepare_for_shutdown()
    assert (rig.wires.output("core"), rig.wires.output("gpu")) == (850, 1100)
    await rig["core"].remove_fault("nack")
    await rig.rest(2)
    assert rig.wires.output("core") == 1100


async def test_a_shutdown_lowers_no_rail_below_a_floor(rig):
    await rig.start(board(core=readable(on_shutdown="restore")))
    await rig["core"].set_voltage(1_250_000)
    await rig["core"].take_hold(1_200_000, reason="governor at full clock")
    await rig.client.prepare_for_shutdown()
    assert rig.wires.output("core") == 1200


async def test_a_shutdown_outlives_a_crash_and_ends_with_a_restart_of_the_service(rig):
    await rig.start(board(core=write_only()))
    await rig["core"].set_voltage(850_000)
    await rig.client.prepare_for_shutdown()
    with rig.quiet():
        await rig.restart()
        with pytest.raises(NotPermitted, match="stopping"):
            await rig["core"].set_voltage(900_000)
        await rig.stop()
        await rig.start()
        await rig.sleep(1)
    assert await rig["core"].set_voltage(900_000) == 900_000

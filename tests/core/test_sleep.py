"""What a sleep waits for and leaves behind, and which chips a resume doubts."""

import gc
import shutil
import weakref

import pytest

from tests.core.clocked import RISING, at_the_top, megahertz
from tests.core.helpers import OFF, later, outcome, sleepy
from tests.support.boards import PINS, board, pwm, readable, register, switched, write_only
from tests.support.checker.terms import FIRST_POLLED_LINE
from vregd.client import Conflict, VregError
from vregd.core import system


async def test_a_new_daemon_keeps_the_clock_ceiling_of_a_sleep(rig):
    await at_the_top(rig, pwm, **RISING)
    await rig.client.prepare_for_sleep(True)
    await rig.restart()
    await rig.sleep(1)
    assert megahertz(rig, "clock")[-1] == 1000
    await rig.client.prepare_for_sleep(False)
    assert megahertz(rig, "ceiling")[-1] == 1800


async def test_a_sleep_does_not_wait_for_the_start_of_a_pwm_rail_that_has_no_clock(rig):
    await rig.start(board(core=pwm(enable_gpio="EN", soft_start="500 ms", **OFF)))
    start = later(rig["core"].enable())
    await rig["core"].until(state="starting")
    began = rig.now()
    await rig.client.prepare_for_sleep(True)
    assert rig.now() - began < 0.1
    await start


@pytest.mark.parametrize("also", [{}, {"mid": "1 V"}])
async def test_a_supply_that_a_sleep_could_not_turn_off_goes_off_once_it_is_free(rig, also):
    rails = {"mid": readable(**PINS, supply="main"), "leaf": switched(after=["mid"], **OFF)}
    await rig.start(board(sleepy({"main": "off", **also}), main=switched(), **rails))
    with pytest.raises(Conflict):
        await rig.client.prepare_for_sleep(True)
    await rig["leaf"].enable()  # this starts neither mid nor main, so it asks nothing of them
    await rig["mid"].disable_with_dependants()
    assert rig.wires.output("main") == 0


async def test_a_resume_allows_for_a_restart_that_a_polled_pin_has_missed(rig):
    pin = {"chip": "expander", "line": FIRST_POLLED_LINE}
    await rig.start(board(core=write_only(power_good_gpio=pin, poll_interval="10 s")))
    await rig["core"].set_voltage(900_000)
    await rig.client.prepare_for_sleep(True)
    await rig["core"].inject("brown-out")
    await rig.sleep(0.1)
    since = rig.now()
    await rig.client.prepare_for_sleep(False)
    assert rig.wires.voltages("core", since)[0] == 1100
    assert rig.wires.output("core") == 900


async def test_a_resume_trusts_the_pin_of_a_rail_that_new_limits_have_left_where_it_was(rig):
    await rig.start(board(core=write_only(**PINS)))
    await rig["core"].set_voltage(1_250_000)
    rig.kill()
    await rig.start(board(core=write_only(**PINS, max_voltage="1.2 V")))
    with rig.quiet():
        await rig.client.prepare_for_sleep(True)
        await rig.client.prepare_for_sleep(False)
    shown = await rig["core"].properties()
    assert (shown.voltage, shown.voltage_source) == (1_250_000, "commanded")


async def test_finished_sleeps_do_not_pile_up_in_memory(rig, monkeypatch):
    calls, sleep = weakref.WeakSet(), system.sleep

    def noted(board):
        calls.add(call := sleep(board))
        return call

    monkeypatch.setattr(system, "sleep", noted)
    await rig.start(board(io=switched()))
    for _ in range(5):
        await rig.client.prepare_for_sleep(True)
        assert calls
        await rig.client.prepare_for_sleep(False)
    gc.collect()
    assert len(calls) <= 1


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("comes_on", ["in the sleep", "after it"])
async def test_a_resume_restores_the_voltage_of_a_rail_that_the_sleep_had_not_seen(
    rig, comes_on, restart
):
    top = sleepy({"core": "0.95 V"})
    main = switched(enable_gpio={"name": "EN", "active_low": True})  # so it is found off
    await rig.start(board(top, main=main, core=register("syr827", supply="main")))
    await rig.client.prepare_for_sleep(True)
    if restart:
        await rig.restart()
    if comes_on == "in the sleep":
        await rig["core"].take_hold(reason="early")
        assert rig.wires.output("core") == 950
    await rig.client.prepare_for_sleep(False)
    await rig["main"].enable()
    await rig.rest()
    assert rig.wires.output("core") == 1000


@pytest.mark.parametrize("comes_on", ["in the sleep", "after it"])
async def test_a_resume_restores_the_eco_mode_of_a_chip_that_the_sleep_had_not_read(rig, comes_on):
    top = sleepy({"core": {"eco_mode": True}})
    main = switched(enable_gpio={"name": "EN", "active_low": True})
    await rig.start(board(top, main=main, core=readable(supply="main")))
    await rig.client.prepare_for_sleep(True)
    if comes_on == "in the sleep":
        await rig["core"].take_hold(reason="early")
        assert (await rig["core"].properties()).eco_mode == "on"
    await rig.client.prepare_for_sleep(False)
    await rig["main"].enable()
    await rig.rest()
    assert (await rig["core"].properties()).eco_mode == "off"


@pytest.mark.parametrize("answers", ["in the sleep", "after it"])
@pytest.mark.parametrize("asleep", ["on", "off"])
@pytest.mark.parametrize("found", ["on", "off"])
async def test_a_resume_leaves_a_rail_as_found_if_the_sleep_had_not_seen_its_switch(
    rig, found, asleep, answers
):
    core = register("syr827", software_enable=True)
    await rig.start(board(sleepy({"core": asleep}), core=core))
    await (rig["core"].enable() if found == "on" else rig["core"].disable())
    rig.kill()
    rig.forget("core")
    for record in rig.runtime.iterdir():
        shutil.rmtree(record) if record.is_dir() else record.unlink()
    rig.world.inject("core", "nack", {})
    await rig.start()
    with pytest.raises(VregError, match="incomplete"):
        await rig.client.prepare_for_sleep(True)
    if answers == "in the sleep":
        await rig["core"].remove_fault("nack")
        await rig["core"].until(state=asleep)
    await outcome(rig.client.prepare_for_sleep(False))
    if answers == "after it":
        await rig["core"].remove_fault("nack")
    await rig.rest(10)
    assert bool(rig.wires.output("core")) == (found == "on")

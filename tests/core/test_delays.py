"""Order without dependence, and the times that a board asks for between its switchings."""

import re

import pytest

from tests.core.helpers import OFF, follower, later, reload, sleepy, when
from tests.support.boards import PINS, WIRED, board, readable, switched
from vregd.client import Conflict

BOTH = {"profile": {"up": {"a": "on", "b": "on"}, "down": {"a": "off", "b": "off"}}}


async def test_start_delay_runs_from_when_all_that_it_needs_is_good(rig):
    await rig.start(board(a=switched(**OFF), b=switched(**OFF, after=["a"], start_delay="64 ms")))
    await rig["b"].enable()
    assert 0.064 <= when(rig, "b") - when(rig, "a", "power_good") < 0.07
    await rig["b"].disable()
    await rig.sleep(1)
    since = rig.now()
    await rig["b"].enable()
    assert rig.now() - since < 0.02


async def test_a_rail_counts_as_off_once_it_has_discharged(rig):
    slow = {"discharge_time": "200 ms", "min_off_time": "100 ms"}
    await rig.start(board(BOTH, a=switched(), b=switched(supply="a", **slow)))
    call = later(rig["b"].disable())
    assert "discharges until" in (await rig["b"].until(state="off")).state_reason
    await call
    fell = when(rig, "b")
    assert 0.2 <= rig.now() - fell < 0.21
    await rig["b"].enable()
    assert 0.3 <= when(rig, "b") - fell < 0.31
    await rig.client.apply_profile("down")
    assert 0.2 <= when(rig, "a") - when(rig, "b") < 0.21
    voltages = [s.value for s in await rig.client.trace() if (s.rail, s.signal) == ("b", "voltage")]
    assert voltages[-3:] == [5_000_000, -1, 0]


async def test_a_discharge_is_waited_out_after_a_crash(rig):
    await rig.start(board(BOTH, a=switched(), b=switched(supply="a", discharge_time="200 ms")))
    later(rig.client.apply_profile("down")).add_done_callback(lambda task: task.exception())
    await rig.sleep(0.05)
    await rig.restart()
    await rig["a"].until(state="off")
    assert when(rig, "a") - when(rig, "b") >= 0.2


async def test_a_supply_waits_for_the_discharge_of_a_chip_that_is_its_own_witness(rig):
    b = readable(enable_gpio=WIRED, supply="a", discharge_time="200 ms")
    await rig.start(board(BOTH, a=switched(), b=b))
    await rig.client.apply_profile("down")
    assert when(rig, "a") - when(rig, "b") >= 0.2


async def test_starts_after_orders_rails_that_are_switched_together(rig):
    await rig.start(board(BOTH, b=switched(starts_after=["a"]), a=switched(soft_start="30 ms")))
    await rig.client.apply_profile("down")
    await rig.client.apply_profile("up")
    assert rig.wires.switches() == ["b low", "a low", "a floating", "b floating"]
    assert when(rig, "b") > when(rig, "a", "power_good")


async def test_starts_after_neither_starts_nor_blocks_nor_takes_down(rig):
    await rig.start(board(a=switched(), b=switched(starts_after=["a"])))
    await rig["a"].inject("short")
    await rig["a"].until(state="fault")
    await rig["b"].disable()
    await rig["b"].enable()
    await rig["a"].disable()
    await rig["b"].disable()
    await rig["b"].enable()
    assert rig.wires.switches() == ["b low", "b floating", "a low", "b low", "b floating"]


async def test_min_off_time_counts_from_the_boot(rig):
    inverted = {"name": "EN", "active_low": True, "drive": "push-pull"}  # so it boots off
    booted = rig.now()
    await rig.start(board(a=switched(enable_gpio=inverted, min_off_time="5 s")))
    await rig.sleep(2)
    await rig.restart()
    await rig["a"].enable()
    assert 5 <= when(rig, "a") - booted < 5.01


async def test_a_supply_waits_for_the_min_off_time_of_a_rail_that_only_it_switches(rig):
    modem = switched(supply="a", enable_gpio=None, min_off_time="3 s")
    await rig.start(board(a=switched(), modem=modem))
    await rig["a"].disable()
    fell = when(rig, "a")
    await rig.restart()
    call = later(rig["a"].enable())
    await rig.sleep(1)
    assert "min_off_time of modem, 3 s" in (await rig["a"].status()).state_reason
    await call
    assert 3 <= when(rig, "a") - fell < 3.01


async def test_a_long_wait_is_named_with_its_end(rig):
    await rig.start(board(a=switched(min_off_time="26 s")))
    await rig["a"].disable()
    call, since = later(rig["a"].enable()), rig.now()
    await rig.sleep(0.01)
    status = await rig["a"].status()
    assert rig.now() - since < 0.02
    end = rig.world.scheduler.time_of_day(when(rig, "a") + 26)
    assert status.state_reason == f"waits for the min_off_time, 26 s, until {end}"
    await call


async def test_shutdown_turns_a_rail_off_after_its_dependants_whatever_holds_them(rig):
    usb = switched(on_shutdown="off", discharge_time="50 ms")
    await rig.start(board(usb=usb, disk=readable(**PINS, supply="usb"), other=switched()))
    await rig["disk"].take_hold(reason="mounted")
    await rig.client.prepare_for_shutdown()
    assert rig.wires.switches() == ["disk low", "usb low"]
    assert rig.now() - when(rig, "usb") >= 0.05
    assert re.search('shutdown ends the hold for "mounted"', (await rig.event("hold-lost")).message)


async def test_a_stop_of_the_daemon_is_no_shutdown(rig):
    await rig.start(board(usb=switched(on_shutdown="off")))
    await rig.stop()
    assert not rig.wires.switches()


async def test_a_sleep_profile_that_leaves_out_a_dependant_does_not_report_ready(rig):
    await rig.start(board(sleepy({"a": "off"}), a=switched(), b=switched(supply="a")))
    with pytest.raises(Conflict, match="b needs it and is on"):
        await rig.client.prepare_for_sleep(True)


async def test_a_reload_takes_new_order_and_times_and_switches_nothing(rig):
    await rig.start(board(BOTH, a=switched(), b=switched()))
    new = switched(starts_after=["b"], start_delay="30 ms", discharge_time="40 ms")
    with rig.quiet():
        await reload(rig, board(BOTH, a=new, b=switched()))
    await rig.client.apply_profile("down")
    assert when(rig, "b") - when(rig, "a") >= 0.04
    await rig.client.apply_profile("up")
    assert when(rig, "a") - when(rig, "b", "power_good") >= 0.03


@pytest.mark.parametrize("key", ["supply", "after", "starts_after"])
@pytest.mark.parametrize("wiring", ["shared", "enabled_by"])
async def test_a_discharge_is_waited_for_in_a_rail_with_no_switch_of_its_own(rig, wiring, key):
    slow, link = {"discharge_time": "200 ms"}, {key: "a" if key == "supply" else ["a"]}
    rails = {"b": switched(**link, power_good_gpio=None), "c": follower("b", **slow)}
    if wiring == "shared":
        rails = {"b": switched(**link, **slow, enable_gpio="EN"), "c": switched(enable_gpio="EN")}
    await rig.start(board(BOTH, a=switched(), **rails))
    await rig.client.apply_profile("down")
    assert when(rig, "a") - when(rig, "b") >= 0.2


async def test_a_release_waits_for_the_discharge_of_a_follower(rig):
    await rig.start(board(a=switched(**OFF), f=follower("a", discharge_time="300 ms")))
    await (await rig["a"].take_hold(reason="a while")).release()
    assert rig.now() - when(rig, "a") >= 0.3


async def test_a_latch_off_does_not_wait_for_a_rail_that_merely_starts_after_it(rig):
    b = switched(starts_after=["a"], discharge_time="5 s")
    await rig.start(board(a=switched(fault_response="latchoff"), b=b))
    call = later(rig["b"].disable())
    await rig.sleep(0.1)
    since = rig.now()
    await rig["a"].inject("short")
    await call
    assert 0 < when(rig, "a") - since < 0.01


async def test_a_supply_does_not_wait_for_a_follower_that_will_stay_off(rig):
    await rig.start(
        board(s=switched(), e=switched(), f=follower("e", supply="s", min_off_time="20 s"))
    )
    await rig["e"].disable()
    await rig["s"].disable()
    since = rig.now()
    await rig["s"].enable()
    assert rig.now() - since < 0.1

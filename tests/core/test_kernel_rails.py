"""Rails that a kernel driver owns."""

import pytest

from tests.core.helpers import OFF, outcome, states
from tests.support.boards import board, kernel, switched
from vregd.client import Conflict, NotSupported, RailFault

FED = board(sys=kernel(), usb=switched(supply="sys", external_voltage="3.3 V"))


async def test_it_is_shown_as_the_kernel_has_it(rig):
    await rig.start(FED)
    status = await rig["sys"].status()
    assert (status.state, status.voltage, status.voltage_source) == ("on", 5_000_000, "readback")


async def test_every_change_is_refused_with_the_reason(rig):
    await rig.start(FED)
    rail = rig["sys"]
    with rig.quiet("refusal is free"):
        for call in (
            *(rail.set_voltage(5_000_000), rail.plan_voltage(5_000_000), rail.clear_fault()),
            *(rail.enable(), rail.disable(), rail.take_hold(reason="mine")),
            *(rail.set_eco_mode(True), rail.set_fault_response("hiccup")),
            rail.set_regulation_mode("internal"),
        ):
            with pytest.raises(NotSupported, match='a kernel driver owns the regulator "vdd_sys"'):
                await call


async def test_its_dependants_go_off_with_it_and_return_after_it(rig):
    await rig.start(FED)
    await rig["sys"].inject("kernel-off")
    await rig.rest()
    assert await states(rig) == ["off", "off"]
    assert rig.wires.switches() == ["usb low"]
    assert (await rig.event("disabled")).message == "turned off by the kernel"
    await rig["sys"].remove_fault("kernel-off")
    await rig["usb"].until(state="on")
    assert not await rig.events("fault")


async def test_a_start_asks_the_kernel_and_trusts_no_old_poll(rig):
    slow = board(sys=kernel(poll_interval="60 s"), usb=switched(supply="sys", **OFF))
    await rig.start(slow)
    await rig["sys"].inject("kernel-off")
    with rig.quiet():
        assert isinstance(await outcome(rig["usb"].enable()), RailFault)
    await rig["sys"].remove_fault("kernel-off")
    await rig["usb"].enable()


async def test_a_fault_flag_is_an_event_and_a_fault(rig):
    await rig.start(FED)
    await rig["sys"].inject("short-circuit")
    await rig.sleep(1)
    assert "over_current" in [event.details["Flag"] for event in await rig.events("flag")]
    assert await states(rig) == ["fault", "off"]
    count = len(await rig.events("flag"))
    await rig["sys"].remove_fault("short-circuit")
    await rig["usb"].until(state="on")
    assert len(await rig.events("flag")) == count


async def test_a_warning_flag_is_no_fault(rig):
    await rig.start(FED)
    await rig["sys"].inject("thermal-warning")
    await rig["sys"].until(thermal="warning", state="on")
    assert (await rig.event("flag")).details == {"Flag": "over_temp_warn"}


async def test_its_supply_stays_on_while_the_kernel_has_it_on(rig):
    await rig.start(board(main=switched(), sys=kernel(supply="main")))
    with pytest.raises(Conflict, match="sys needs it, and the kernel has that on"):
        await rig["main"].disable()
    await rig["sys"].inject("kernel-off")
    await rig["sys"].until(state="off")
    await rig["main"].disable()
    assert rig.wires.switches() == ["main low"]


async def test_a_stop_asks_the_kernel_and_trusts_no_old_poll(rig):
    await rig.start(board(main=switched(), sys=kernel(supply="main", poll_interval="1 s")))
    await rig["sys"].inject("kernel-off")
    await rig["sys"].until(state="off")
    await rig["sys"].remove_fault("kernel-off")
    with rig.quiet(), pytest.raises(Conflict, match="the kernel has that on"):
        await rig["main"].disable()


async def test_a_pin_that_floats_up_without_its_supply_does_not_undo_a_stop(rig):
    usb = switched(supply="sys", external_voltage="3.3 V", startup_timeout="80 ms")
    await rig.start(board(sys=kernel(poll_interval="10 s"), usb=usb))
    await rig["sys"].inject("kernel-off")
    await rig["usb"].disable()
    assert rig.wires.switches() == ["usb low"]


async def test_switches_below_a_supply_that_the_kernel_cut_are_opened_in_order(rig):
    await rig.start(board(main=kernel(), io=switched(supply="main"), usb=switched(after=["io"])))
    await rig["usb"].inject("gpio-stall", duration_us=100_000)
    await rig["main"].inject("kernel-off", duration_us=60_000)
    await rig.sleep(0.15)
    assert rig.wires.switches()[:2] == ["usb low", "io low"]


async def test_it_is_not_taken_for_failed_as_it_comes_on_with_its_supply(rig):
    main = switched(enable_gpio={"name": "EN", "active_low": True})  # so it is found off
    late = switched(after=["sys"])
    await rig.start(board(main=main, sys=kernel(supply="main"), late=late))
    assert await states(rig) == ["off", "off", "on"]
    await rig["main"].enable()
    assert rig.wires.switches() == ["main low"]

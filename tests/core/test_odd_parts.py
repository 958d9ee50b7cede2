"""Rare meetings of register chips, PWMs, select lines, kernel rails and clocks with faults."""

import pytest

from tests.core.helpers import later
from tests.support.boards import (
    PINS,
    WIRED,
    board,
    clock,
    kernel,
    pwm,
    register,
    select,
    switched,
    write_only,
)
from vregd.client import Conflict, Timeout, Unavailable
from vregd.sim.devices import Policy


async def test_a_chip_that_hides_its_strap_recovers_by_its_sensor(rig):
    await rig.start(board(core=register("tps62864", address=0x43, voltage_sensor=WIRED)))
    await rig["core"].set_voltage(1_100_000)
    await rig["core"].inject("brown-out", duration_us=200_000)
    await rig["core"].until(state="fault")
    await rig.rest()
    assert rig.wires.output("core") == 1100


async def test_a_request_sees_that_the_kernel_has_turned_its_supply_on_again(rig):
    await rig.start(board(main=kernel(poll_interval="1 s"), core=pwm(supply="main")))
    await rig["main"].inject("kernel-off")
    await rig["core"].until(state="off")
    await rig["main"].remove_fault("kernel-off")
    await rig.sleep(0.01)
    assert await rig["core"].set_voltage(1_100_000) == 1_100_000


async def test_a_ceiling_that_is_overwritten_before_a_descent_is_written_again(rig):
    await rig.start(board({"clock": {"cpu": clock("core")}}, core=pwm(boot_voltage="1.25 V")))
    governor = rig.world.circuit.clocks["cpufreq policy0"]
    request = governor.request

    def overwritten(now, hertz, by):
        governor.request = request
        request(now, hertz, by)
        governor.lift()

    governor.request = overwritten
    assert await rig["core"].set_voltage(1_000_000) == 1_000_000


async def test_a_restart_moves_no_rail_that_is_coupled_through_one_that_is_off(rig):
    def near(name):
        return {"coupled": {"with": name, "max_spread": "200 mV"}}

    middle = select(**PINS, **near("far"), initial="off")
    await rig.start(board(far=pwm(), middle=middle, core=pwm(**near("middle"))))
    await rig["core"].set_voltage(800_000)
    for _ in range(5):
        with rig.quiet():
            await rig.restart()
            await rig.rest()


async def test_a_stop_sees_that_the_kernel_has_turned_its_supply_on_again(rig):
    core = register("tps62870", supply="main", software_enable=True)
    await rig.start(board(main=kernel(poll_interval="1 s"), core=core))
    await rig["main"].inject("kernel-off")
    await rig["core"].until(state="off")
    await rig["main"].remove_fault("kernel-off")
    await rig.sleep(0.01)
    await rig["core"].disable()
    assert rig.wires.output("core") == 0


async def test_a_stop_fails_if_a_reset_has_turned_on_a_chip_that_is_out_of_reach(rig):
    core = register("tps62870", supply="main", software_enable=True, power_good_gpio=WIRED)
    await rig.start(board(main=kernel(poll_interval="1 s"), core=core))
    await rig["main"].inject("kernel-off")
    await rig["core"].until(state="off")
    await rig["core"].inject("wrong-chip")
    await rig["main"].remove_fault("kernel-off")
    await rig.sleep(0.01)
    with pytest.raises(Unavailable):
        await rig["core"].disable()


async def test_a_descent_checks_its_clock_after_the_long_wait_of_a_first_write(rig):
    await rig.start(board({"clock": {"cpu": clock("core")}}, core=write_only(slew_rate="2 mV/ms")))
    rig.world.clock.at(rig.now() + 0.05, lambda: rig.world.inject("core", "clock-raised", {}))
    assert await rig["core"].set_voltage(1_000_000) == 1_000_000


async def test_a_detour_toward_a_coupled_rail_stays_within_the_limits(rig):
    states = {"0.95 V": 0, "1 V": 1, "1.05 V": 2, "1.1 V": 3}
    near = {"with": "core", "min_offset": "-20 mV", "max_offset": "100 mV"}
    follower = select(states=states, max_voltage="1.05 V", boot_voltage="1 V", coupled=near)
    await rig.start(board(core=pwm(boot_voltage="1.1 V"), follower=follower))
    await rig["core"].set_voltage(1_070_000)
    await rig.rest()
    assert 1100 not in rig.wires.voltages("follower")


async def test_a_rail_that_is_first_switched_off_keeps_the_boot_voltage_that_was_found(rig):
    await rig.start(board(core=register("tps62864", bank=1, initial="off", **PINS)))
    await rig["core"].enable()
    assert rig.wires.output("core") == 900  # by its reset
    await rig.client.prepare_for_shutdown()
    assert rig.wires.output("core") == 1000


async def test_a_dead_bus_at_a_start_is_no_fault_of_a_chip_that_is_no_witness(rig):
    quick = {"startup_timeout": "80 ms", "hiccup_timeout": "50 ms"}
    core = register("rk8602", enable_gpio=WIRED, after=["io"], **quick)
    await rig.start(board(io=switched(), core=core))
    await rig["io"].inject("short-circuit", duration_us=2000)
    await rig["core"].inject("nack", duration_us=700_000)
    await rig.rest(2)
    status = await rig["core"].status()
    assert (status.state, status.fault_count) == ("on", 0)


async def test_a_silenced_tied_pin_is_no_proof_of_a_latch(rig):
    tied = {"enable_gpio": WIRED, "power_good_gpio": "PG", "fault_response": "latchoff"}
    core = register("tps62864", startup_timeout="80 ms", **tied)
    await rig.start(board(core=core, io=switched(**tied)))
    await rig["io"].inject("short-circuit", duration_us=50_000)
    await rig.sleep(2)
    assert ((await rig["core"].status()).state, rig.wires.output("core") > 0) == ("fault", True)
    await rig["core"].clear_fault()


async def test_a_resume_says_that_a_rail_cannot_get_back(rig):
    await rig.start(board({"clock": {"cpu": clock("core")}}, core=pwm(default_voltage="1 V")))
    governor = await rig.connect()
    await rig.rail("core", governor).take_hold(1_250_000, reason="load")
    await rig.sleep(0.1)
    await rig["core"].inject("clock-stuck")
    await governor.close()
    await rig.sleep(2)
    with pytest.raises(Timeout, match="the resume is incomplete"):
        await rig.client.prepare_for_sleep(False)


async def test_a_restart_keeps_the_needs_of_a_rail_whose_line_stays_low(rig):
    line = {"name": "EN", "bias": "pull-down"}
    low = switched(enable_gpio=line, power_good_gpio=None, startup_timeout="50 ms", after=["io"])
    top = {"sleep_profile": "standby", "profile": {"standby": {"io": "off"}}}
    await rig.start(board(top, io=switched(), low=low))
    await rig["io"].inject("short-circuit", duration_us=5000)  # so that the line is driven
    await rig.sleep(1)
    with pytest.raises(Conflict):
        await rig.client.prepare_for_sleep(True)
    with rig.quiet():
        await rig.restart()
        await rig.sleep(1)
    assert (await rig["low"].status()).state == "fault"


async def test_a_call_does_not_wait_for_an_enabler_that_is_lost_in_its_start(rig):
    gate = register("rk8602", supply="main", soft_start="10 ms")
    await rig.start(board(main=switched(), gate=gate, core=pwm(enabled_by="gate")))
    await rig["main"].disable()
    await rig["main"].enable()
    await rig["gate"].inject("stall", duration_us=20_000_000)
    since = rig.now()
    with pytest.raises(Unavailable, match="its enabler, gate, cannot be reached"):
        await rig["core"].set_voltage(1_000_000)
    assert rig.now() - since < 2.1


async def test_a_follower_rests_after_coming_on_with_a_chip_that_started_itself(rig):
    gate = register("tps62870", software_enable=True, poll_interval="100 ms")
    core = switched(enable_gpio=None, enabled_by="gate", min_off_time="300 ms")
    await rig.start(board(gate=gate, core=core))
    await rig["gate"].disable()
    await rig.sleep(1)
    await rig["gate"].inject("brown-out")
    await rig.event("restart")
    await rig.sleep(0.01)
    await rig["gate"].enable()
    await rig.sleep(0.1)
    *_, off, on = rig.wires.entries("core", "output")
    assert on["time"] - off["time"] >= 0.3


async def test_a_reset_that_turns_a_disabled_chip_on_is_one_restart_event(rig):
    await rig.start(board(core=register("syr827", software_enable=True)))
    await rig["core"].disable()
    assert not await rig.events("restart")
    await rig["core"].inject("brown-out")
    await rig.rest()
    (event,) = await rig.events("restart")
    assert "set its enable bit" in event.message


@pytest.mark.parametrize(("slew_rate", "waits"), [("10 mV/us", True), ("50 mV/ms", False)])
async def test_a_chips_slower_slew_rate_costs_a_wait_only_if_it_sets_the_pace(
    rig, slew_rate, waits
):
    await rig.start(board(core=register("tps62870", slew_rate=slew_rate, settling_time="50 ms")))
    await rig.sleep(1)
    rig.world.circuit.nodes["core"].chip.memory[1] |= 0x03  # 0.5 mV/µs
    rig.wires.note("unlogged")  # the checker knows of no such fault
    await rig["core"].status()
    since = rig.now()
    await rig["core"].set_voltage(rig.wires.output("core") * 1000 + 5000)
    assert (rig.wires.entries("core", "output")[-1]["time"] - since > 0.04) == waits


async def test_a_stop_does_not_wait_for_a_second_clock_that_has_never_answered(rig, monkeypatch):
    def hanging(method):
        def access(policy, *arguments):
            if policy._governor.config.name == "gpu":
                rig.world.pause(1000)
            return method(policy, *arguments)

        return access

    for name in ("read", "set_ceiling"):
        monkeypatch.setattr(Policy, name, hanging(getattr(Policy, name)))
    clocks = {"cpu": clock("core"), "gpu": clock("core", cpufreq="policy4")}
    await rig.start(board({"clock": clocks}, core=pwm(**PINS)))
    rig.wires.note("inject", rail="core", fault="clock-stall")
    await rig.sleep(3)
    call = later(rig["core"].disable())
    await rig.sleep(0.1)
    assert rig.wires.switches() == ["core low"]
    await call

"""Rails whose voltage is set by a PWM or by select lines."""

import pytest

from tests.core.clocked import CLOCKED, megahertz
from tests.core.helpers import OFF, later, outcome
from tests.support.boards import PINS, WIRED, board, pwm, readable, select, switched
from vregd.client import IO, Conflict, NotSupported, RailFault, Unavailable

#: From 1.1 V to 1.2 V both lines change, so the way leads through 1 V or through 1.3 V.
BINARY = {"states": {"1 V": 0, "1.1 V": 1, "1.2 V": 2, "1.3 V": 3}, "boot_voltage": "1.1 V"}


def outputs(rig, since=0.0):
    return [entry["voltage"] // 1000 for entry in rig.wires.entries("core", "output", since)]


async def test_a_pwm_stays_as_found_through_restarts_and_shutdown(rig):
    await rig.start(board(core=pwm()), presets={"core": {"voltage": 1_003_000}})
    await rig.restart()
    status = await rig["core"].status()
    assert (status.voltage, status.voltage_source) == (1_003_000, "readback")
    await rig.client.prepare_for_shutdown()
    assert rig.wires.entries("core", "pwm") == []


async def test_a_pwm_found_off_its_grid_steps_onto_it_and_never_returns_below(rig):
    await rig.start(board(core=pwm()), presets={"core": {"voltage": 1_003_000}})
    async with rig["core"].hold(1_030_000, reason="load"):
        pass
    assert outputs(rig) == [1003, 1010, 1020, 1030, 1020, 1010]


async def test_a_shutdown_raises_a_rail_with_no_divider_to_where_it_was_found(rig):
    await rig.start(board(core=pwm()), presets={"core": {"voltage": 1_200_000}})
    await rig["core"].set_voltage(900_000)
    await rig.restart()
    await rig.client.prepare_for_shutdown()
    assert rig.wires.output("core") == 1200


async def test_a_stopped_pwm_is_assumed_and_starts_inside_its_limits(rig):
    await rig.start(board(core=pwm()), presets={"core": {"enabled": False}})
    status = await rig["core"].status()
    assert (status.voltage, status.voltage_source) == (1_400_000, "assumed")
    await rig["core"].set_voltage(1_280_000)
    assert outputs(rig) == [1400, 1300, 1290, 1280]
    await rig.client.prepare_for_shutdown()
    assert rig.wires.output("core") == 1300


async def test_a_stopped_pwm_is_not_taken_for_written_when_the_write_fails(rig):
    core = pwm(max_voltage="1.4 V", poll_interval="10 s")
    await rig.start(board(core=core), presets={"core": {"enabled": False}})
    call = later(rig["core"].set_voltage(1_400_000))
    await rig["core"].inject("pwm-failure", duration_us=4000)
    await call
    assert rig.wires.entries("core", "pwm")[-1]["enabled"]


async def test_a_restart_with_another_grid_keeps_the_request_and_the_holds(rig):
    await rig.start(board(core=pwm()))
    await rig["core"].set_voltage(1_010_000)
    await rig["core"].take_hold(1_030_000, 1_030_000, reason="exact")
    rig.kill()
    await rig.start(board(core=pwm(voltage_step="50 mV")))
    status = await rig["core"].status()
    assert (status.requested_voltage, [hold.min for hold in status.holds]) == (
        1_010_000,
        [1_050_000],
    )


@pytest.mark.parametrize(("fault", "error"), [("pwm-failure", IO), ("pwm-stall", Unavailable)])
async def test_a_pwm_that_fails_costs_only_its_own_rail(rig, fault, error):
    await rig.start(board(core=pwm(default_voltage="1 V"), other=readable()))
    await rig["core"].inject(fault)
    call, since = later(outcome(rig["core"].set_voltage(1_100_000))), rig.now()
    await rig["other"].set_voltage(1_110_000)
    assert rig.now() - since < 0.02
    assert isinstance(await call, error)
    await rig["core"].remove_fault(fault)
    await rig["core"].until(state="on", voltage=1_000_000)


@pytest.mark.parametrize("make", [pwm, select])
async def test_a_part_with_no_status_claims_no_power_good_and_has_no_external_mode(rig, make):
    await rig.start(board(core=make()))
    status = await rig["core"].status()
    assert (status.state, status.power_good, status.thermal) == ("on", "unknown", "unknown")
    with pytest.raises(NotSupported, match="has no external mode"):
        await rig["core"].set_regulation_mode("external")


async def test_a_sensor_is_the_witness_of_a_part_with_no_status(rig):
    await rig.start(board(core=pwm(voltage_sensor=WIRED)))
    await rig["core"].inject("short-circuit")
    await rig["core"].until(state="fault")
    await rig["core"].remove_fault("short-circuit")
    await rig["core"].until(state="on")


async def test_a_pwm_keeps_running_while_its_rail_is_off(rig):
    await rig.start(board(core=pwm(**PINS, default_voltage="1 V")))
    since = rig.now()
    await rig["core"].disable()
    await rig["core"].enable()
    assert (rig.wires.entries("core", "pwm", since), rig.wires.output("core")) == ([], 1000)


async def test_one_select_line_is_one_step_with_its_wait(rig):
    core = select(states={"1.1 V": 0, "1.3 V": 1}, slew_rate="50 mV/ms")
    await rig.start(board(core=core))
    since = rig.now()
    await rig["core"].set_voltage(1_100_000)
    assert outputs(rig, since) == [1100]
    assert rig.now() - rig.wires.entries("core", "select")[-1]["time"] >= 0.004


@pytest.mark.parametrize(("limit", "way"), [("1.3 V", [1300, 1200]), ("1.2 V", [1000, 1200])])
async def test_select_lines_pass_the_higher_state_if_the_limits_allow(rig, limit, way):
    await rig.start(board(core=select(**BINARY, max_voltage=limit, max_step="200 mV")))
    since = rig.now()
    assert [step.voltage // 1000 for step in await rig["core"].plan_voltage(1_200_000)] == way
    await rig["core"].set_voltage(1_200_000)
    assert outputs(rig, since) == way


async def test_select_lines_do_not_pass_a_state_outside_a_hold(rig):
    await rig.start(board(core=select(**BINARY, max_step="200 mV")))
    hold = await rig["core"].take_hold(1_100_000, 1_200_000, reason="narrow")
    with rig.quiet("refusal is free"), pytest.raises(Conflict, match="widen the holds"):
        await rig["core"].set_voltage(1_200_000)
    await hold.update(0, 1_200_000)
    since = rig.now()
    await rig["core"].set_voltage(1_200_000)
    assert outputs(rig, since) == [1000, 1200]


async def test_a_crash_between_two_select_lines_is_finished(rig):
    await rig.start(board(core=select(**BINARY, max_step="200 mV")))
    await rig["core"].inject("crash", count=1, after=1)
    await outcome(rig["core"].set_voltage(1_200_000))
    await rig.start()
    assert outputs(rig) == [1100, 1300, 1200]


async def test_a_profile_that_select_lines_cannot_follow_is_refused_whole(rig):
    top = {"profile": {"high": {"core": "1.2 V", "io": "on"}}}
    await rig.start(board(top, core=select(**BINARY, max_step="200 mV"), io=switched(**OFF)))
    await rig["core"].take_hold(1_100_000, 1_200_000, reason="narrow")
    with rig.quiet("refusal is free"), pytest.raises(Conflict, match="widen the holds"):
        await rig.client.apply_profile("high")


async def stranded(rig, top=None):
    """The rail is at 1.1 V, and a hold leaves it no way to its request of 1.2 V."""
    core = select(**BINARY, **PINS, max_step="200 mV")
    await rig.start(board(top, core=core))
    await rig["core"].set_voltage(1_200_000)
    cap = await rig["core"].take_hold(0, 1_100_000, reason="cap")
    await rig["core"].take_hold(1_100_000, 1_200_000, reason="narrow")
    with pytest.raises(Conflict, match="widen the holds"):
        await cap.release()
    assert rig.wires.output("core") == 1100


async def test_a_rail_with_no_way_to_its_request_gets_its_ceiling_back_after_a_fault(rig):
    await stranded(rig, CLOCKED)
    since = rig.now()
    await rig["core"].inject("short-circuit", duration_us=10_000)
    await rig.sleep(1)
    assert megahertz(rig, "ceiling", since) == [600, 1400]


async def test_enabling_a_failed_rail_blames_the_fault_and_not_the_holds(rig):
    await stranded(rig)
    await rig["core"].inject("short-circuit")
    await rig["core"].until(state="fault")
    with pytest.raises(RailFault, match="out of regulation"):
        await rig["core"].enable()

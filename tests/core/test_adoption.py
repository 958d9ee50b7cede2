"""How a new daemon takes over a rail whose switch or chip is not as the last daemon left it."""

import pytest

from tests.core.helpers import OFF, later, outcome, states, when
from tests.support.boards import WIRED, board, register, switched

BLIND = {"power_good_gpio": None}
#: The daemon turns such a rail off by releasing the line, so a pull-down turns the rail on.
INVERTED = {"enable_gpio": {"name": "EN", "active_low": True}}


async def test_a_rail_that_came_on_while_no_daemon_ran_stays_on(rig):
    await rig.start(board(io=switched(**INVERTED, **OFF)))
    rig.kill()
    rig.world.inject("io", "pull-down", {})
    await rig.sleep(0.1)
    await rig.start()
    await rig.sleep(10)
    assert ["has come on" in event.message for event in await rig.events("adopted")] == [True]
    assert not await rig.events("failed")
    assert await states(rig) == ["on"]


async def test_a_latched_rail_whose_line_is_found_on_does_not_become_enabled(rig):
    heat = {"temperature_sensor": WIRED, "critical_temperature": "110 °C"}
    await rig.start(board(io=switched(**BLIND, **INVERTED, **OFF, **heat)))
    hold = await rig["io"].take_hold(reason="recording")
    await rig["io"].inject("thermal-warning", temperature=115_000)
    await rig["io"].until(state="latched")
    await rig["io"].remove_fault("thermal-warning")
    await hold.release()
    rig.kill()
    rig.world.inject("io", "pull-down", {"duration_us": 100_000})
    await rig.start()
    await rig.sleep(2)
    await rig["io"].clear_fault()
    assert rig.wires.output("io") == 0
    assert not await rig.events("adopted")


async def test_a_sensor_at_zero_confirms_that_a_rail_went_off_while_no_daemon_ran(rig):
    await rig.start(board(io=switched(**BLIND, voltage_sensor=WIRED)))
    rig.kill()
    rig.world.inject("io", "pull-down", {})
    await rig.start()
    assert await states(rig) == ["off"]
    assert "has gone off" in (await rig.event("adopted")).message


async def test_a_silent_chip_is_unavailable_at_once_although_its_sensor_reads_well(rig):
    await rig.start(board(core=register("sy8106a", voltage_sensor=WIRED)))
    await rig.sleep(1)
    await rig["core"].inject("nack")
    await rig.restart()
    await rig.sleep(0.1)
    assert await states(rig) == ["unavailable"]


async def test_a_soft_start_is_awaited_in_full_if_the_daemon_died_as_a_slow_switch_closed(rig):
    main = switched(**BLIND, **OFF, soft_start="50 ms")
    await rig.start(board(main=main, leaf=switched(supply="main", **OFF)))
    await rig["main"].inject("gpio-stall", duration_us=500_000)
    call = later(outcome(rig["leaf"].enable()))
    await rig.sleep(0.4)
    rig.world.crash_in = 2  # just after the line is driven
    await call
    assert rig.wires.switches()[-1] == "main floating"
    await rig.start()
    await rig["leaf"].until(state="on")
    assert when(rig, "leaf") - when(rig, "main") >= 0.05


@pytest.mark.parametrize("restarted", [False, True])
async def test_the_rails_on_a_shared_line_that_stays_low_name_the_cause(rig, restarted):
    line = {"name": "EN", "bias": "pull-down"}
    low = switched(**BLIND, enable_gpio=line, startup_timeout="50 ms", after=["io"])
    await rig.start(board(io=switched(), a=low, b=low))
    await rig["io"].inject("short-circuit", duration_us=5000)  # so that the line is driven
    await rig.sleep(1)
    if restarted:
        await rig.restart()
    for name in "ab":
        assert "enable line stays low" in (await rig[name].properties()).state_reason


async def test_a_rail_on_a_shared_line_that_is_found_off_names_the_line(rig):
    await rig.start(board(a=switched(enable_gpio="EN"), b=switched(enable_gpio="EN")))
    await rig["a"].disable()
    await rig.restart()
    reason = (await rig["b"].properties()).state_reason
    assert reason == "the enable line EN, which it needs, is off"

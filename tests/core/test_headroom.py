"""Voltages that depend on each other, and rates that depend on the direction."""

import pytest

from tests.core.helpers import OFF, later, outcome, reload, when
from tests.support.boards import PINS, WIRED, board, readable, switched, write_only
from vregd.client import Conflict, InvalidConfig

RANGE = {"min_voltage": "0.8 V", "max_voltage": "1.45 V"}
ABOVE_CORE = {"coupled": {"with": "core", "min_offset": "100 mV", "max_offset": "200 mV"}}


def buck(make=write_only, **keys):
    return make(**{**RANGE, "external_voltage": "1.4 V", **keys})


def ldo(**keys):
    return switched(**{"supply": "buck", "external_voltage": "1.25 V", "dropout": "125 mV", **keys})


def offsets(rig, high, low):
    """Millivolts between two rails, after each write to either."""
    at, found = {}, []
    for entry in rig.wires.entries(kind="output"):
        at[entry["rail"]] = entry["voltage"] // 1000
        found += [at[high] - at[low]] if len(at) == 2 else []
    return found


@pytest.mark.parametrize("make", [write_only, readable])
async def test_a_supply_stays_above_its_ldo_while_that_is_on(rig, make):
    await rig.start(board(buck=buck(make), ldo=ldo()))
    assert await rig["buck"].set_voltage(800_000) == 1_380_000
    await rig["ldo"].disable()
    await rig["buck"].until(voltage=800_000)
    await rig["ldo"].enable()
    assert (
        rig.wires.entries("ldo", "enable")[-1]["time"] > rig.wires.entries("buck", "i2c")[0]["time"]
    )
    assert (rig.wires.output("buck"), rig.wires.output("ldo")) == (1380, 1250)
    assert not await rig.events("fault", "start-failed")


async def test_a_ceiling_and_a_dropout_refuse_each_other(rig):
    await rig.start(board(buck=buck(), ldo=ldo()))
    with pytest.raises(Conflict, match=r"ldo at 1.25 V needs .*buck at 1.38 V"):
        await rig["buck"].take_hold(max_voltage=1_300_000, reason="quiet")
    await rig["ldo"].disable()
    async with rig["buck"].hold(max_voltage=1_300_000, reason="quiet"):
        with rig.quiet("refusal is free"), pytest.raises(Conflict, match=r"buck at 1.38 V"):
            await rig["ldo"].enable()


@pytest.mark.parametrize("pin", [WIRED, None])
async def test_an_ldo_with_no_switch_is_on_once_its_supply_has_risen_from_a_low_divider(rig, pin):
    supply = buck(**PINS, **OFF, external_voltage="1.1 V")
    await rig.start(board(buck=supply, ldo=ldo(enable_gpio=None, power_good_gpio=pin)))
    await rig["ldo"].enable()
    assert (rig.wires.output("buck"), rig.wires.output("ldo")) == (1380, 1250)


async def test_an_ldo_whose_supply_is_found_too_low_is_not_called_on(rig):
    await rig.start(board(buck=buck(external_voltage="1.1 V"), ldo=ldo(power_good_gpio=None)))
    status = await rig["ldo"].until(state="fault")
    assert "buck, is at 1.10 V, and its dropout takes 1.375 V; set buck" in status.state_reason
    assert not rig.wires.voltages("buck")
    assert await rig["buck"].set_voltage(1_100_000) == 1_380_000
    await rig["ldo"].until(state="on")


async def test_an_adjustable_rail_with_a_dropout_drags_its_supply_along(rig):
    leaf = readable(supply="buck", dropout="200 mV", max_voltage="1.25 V")
    await rig.start(board(buck=buck(readable), leaf=leaf))
    await rig["buck"].set_voltage(800_000)
    await rig["leaf"].set_voltage(1_250_000)
    await rig["leaf"].set_voltage(900_000)
    assert (rig.wires.output("buck"), min(offsets(rig, "buck", "leaf"))) == (1100, 200)


async def test_offsets_hold_at_every_step(rig):
    sram = readable(**RANGE, **ABOVE_CORE, external_voltage="1.25 V")
    await rig.start(board(core=write_only(max_step="30 mV"), sram=sram))
    await rig["sram"].set_voltage(800_000)
    for millivolts in (1300, 800, 1200):
        await rig["core"].set_voltage(millivolts * 1000)
        assert rig.wires.output("sram") == millivolts + 100
    await rig["sram"].set_voltage(1_450_000)
    assert rig.wires.output("core") == 1250
    seen = offsets(rig, "sram", "core")
    assert (min(seen), max(seen)) == (100, 200)


async def test_a_reload_refuses_an_offset_or_a_dropout_that_does_not_hold_now(rig):
    plain = {"core": readable(), "sram": readable(), "buck": buck(), "ldo": ldo(dropout="50 mV")}
    await rig.start(board(**plain))
    await rig["buck"].set_voltage(1_300_000)
    with pytest.raises(InvalidConfig, match=r"coupled: it would need sram at 1.20 V"):
        await reload(rig, board(**plain | {"sram": readable(**ABOVE_CORE)}))
    with pytest.raises(InvalidConfig, match=r"ldo: dropout: it would need buck at 1.375 V"):
        await reload(rig, board(**plain | {"ldo": ldo()}))
    await rig["buck"].set_voltage(1_400_000)
    await reload(rig, board(**plain | {"ldo": ldo()}))
    assert await rig["buck"].set_voltage(800_000) == 1_380_000


async def test_each_direction_has_its_rate_and_its_settling_time(rig):
    pace = {
        "slew_rate": {"up": "10 mV/ms", "down": "1 mV/ms"},
        "settling_time": {"up": "200 µs", "down": "50 ms"},
    }
    await rig.start(board(core=readable(**pace)))
    core = rig["core"]
    await core.set_voltage(1_100_000)
    assert [step.wait_us for step in await core.plan_voltage(1_120_000)] == [1000, 1200]
    assert [step.wait_us for step in await core.plan_voltage(1_080_000)] == [10_000, 60_000]
    since = rig.now()
    await core.set_voltage(1_080_000)
    assert 0.07 <= rig.now() - since < 0.075


@pytest.mark.parametrize("make", [write_only, readable])
async def test_a_move_settles_before_its_partner_follows_even_across_a_crash(rig, make):
    coupled = {"coupled": {"with": "core", "max_spread": "50 mV"}}
    await rig.start(board(core=make(settling_time="300 ms"), gpu=readable(**coupled)))
    await rig["gpu"].set_voltage(1_100_000)
    await rig["core"].set_voltage(1_100_000)
    call = later(outcome(rig["core"].set_voltage(1_200_000)))
    await rig.eventually(lambda: rig.wires.output("core") == 1150)
    since = rig.wires.entries("core", "output")[-1]["time"]
    await rig.restart()
    await call
    await rig["core"].until(voltage=1_200_000)
    assert rig.wires.entries("gpu", "output", since)[0]["time"] - since >= 0.3


async def test_external_mode_is_refused_while_a_dropout_keeps_the_rail_above_its_divider(rig):
    await rig.start(board(buck=buck(readable, external_voltage="1.1 V"), ldo=ldo(**OFF)))
    await rig["ldo"].enable()
    with rig.quiet("refusal is free"), pytest.raises(Conflict, match=r"keep it at 1.38 V"):
        await rig["buck"].set_regulation_mode("external")


async def test_an_ldo_whose_enable_line_stays_low_does_not_keep_its_supply_up(rig):
    pulled = {"name": "EN", "bias": "pull-down"}
    rails = {
        "buck": buck(power_good_gpio=WIRED),
        "ldo": ldo(enable_gpio=pulled, startup_timeout="50 ms"),
    }
    await rig.start(board(**rails))
    await rig["buck"].set_voltage(800_000)
    await rig["buck"].inject("short", duration_us=5000)
    await rig.event("start-failed")
    await rig["buck"].until(voltage=800_000)
    with rig.quiet():
        await rig.restart()
        await rig.sleep(1)


async def test_coupled_rails_start_in_the_order_for_which_their_room_was_checked(rig):
    core = readable(**PINS, **OFF, min_off_time="300 ms")
    sram = readable(**PINS, **OFF, **RANGE, **ABOVE_CORE, external_voltage="1.25 V")
    await rig.start(board({"profile": {"up": {"core": "on", "sram": "on"}}}, core=core, sram=sram))
    await rig.client.apply_profile("up")
    assert when(rig, "core") < when(rig, "sram")


async def test_an_initial_start_for_which_a_hold_leaves_no_room_fails_and_says_why(rig):
    found_off = {"name": "EN", "active_low": True, "drive": "push-pull"}
    await rig.start(board(buck=buck()))
    await rig["buck"].take_hold(max_voltage=1_300_000, reason="quiet")
    await rig.restart(board=board(buck=buck(), ldo=ldo(enable_gpio=found_off, initial="on")))
    assert "buck at 1.38 V" in (await rig.event("failed")).message
    assert (rig.wires.output("buck"), rig.wires.output("ldo")) == (1300, 0)


async def test_an_ldo_is_not_called_on_while_its_restarted_supply_cannot_be_raised(rig):
    supply = buck(readable, external_voltage="1.1 V", default_voltage="1.38 V")
    supply |= {"coupled": {"with": "core", "max_spread": "400 mV"}}
    core = readable(bus="other")
    await rig.start(board(core=core, buck=supply, ldo=ldo(power_good_gpio=None, **OFF)))
    await rig["ldo"].enable()
    await rig["core"].inject("stall")
    await rig["core"].until(state="unavailable")
    await rig["buck"].inject("brown-out", duration_us=200)
    await rig.sleep(0.5)
    assert (rig.wires.output("buck"), rig.wires.output("ldo")) == (1100, 0)
    status = await rig["ldo"].until(state="fault")
    assert "buck, is at 1.10 V, and its dropout takes 1.375 V" in status.state_reason
    await rig["core"].remove_fault("stall")
    await rig["ldo"].until(state="on")
    assert (rig.wires.output("buck"), rig.wires.output("ldo")) == (1380, 1250)

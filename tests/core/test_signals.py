"""The trace shows causes before their effects, and no voltage that is not known."""

import pytest

from tests.core.helpers import follower, later, outcome
from tests.support.boards import (
    PINS,
    WIRED,
    board,
    pwm,
    readable,
    register,
    select,
    switched,
    write_only,
)

PIN = {"power_good_gpio": WIRED}
KINDS = {
    "write-only": write_only(**PINS),
    "readable": readable(**PINS),
    "readable, by its status": readable(enable_gpio=WIRED),
    "no divider": register("fan53555", **PINS),
    "software_enable": readable(software_enable=True, **PIN),
    "pwm": pwm(**PINS),
    "select": select(**PINS),
    "fixed": switched(),
    "shared line": switched(enable_gpio="up enable_gpio"),
    "shared line, readable": readable(enable_gpio="up enable_gpio", **PIN),
    "enabled_by": follower("up"),
    "enabled_by, readable": follower("up", readable, **PIN),
}


async def start(rig, kind):
    """Gives the rail that switches "r", which is on."""
    await rig.start(board(up=switched(), r=KINDS[kind]))
    switch = rig["up" if "enabled_by" in kind else "r"]
    await switch.enable()
    await rig.sleep(1)
    return switch


async def changes(rig, action):
    """What an action adds to the trace of "r", but for values that last no time."""
    since = rig.now() * 1e6 - 1
    await action
    await rig.sleep(1)
    samples = [s for s in await rig.client.trace() if s.rail == "r" and s.time_us >= since]
    return list({(s.time_us, s.signal): s for s in samples}.values())


def first(samples, signal, value=None):
    return next(s for s in samples if s.signal == signal and value in (None, s.value))


@pytest.mark.parametrize("kind", KINDS)
async def test_the_voltage_is_set_with_en_and_before_power_good(rig, kind):
    switch = await start(rig, kind)
    await switch.disable()
    await rig.sleep(1)
    enable, voltage, *rest = await changes(rig, switch.enable())
    assert (enable.signal, enable.value, voltage.signal) == ("enable", 1, "voltage")
    assert enable.time_us == voltage.time_us < first(rest, "power_good", 1).time_us
    assert voltage.value == (await rig["r"].properties()).voltage > 0


@pytest.mark.parametrize("kind", KINDS)
async def test_the_voltage_goes_with_en_and_before_power_good(rig, kind):
    switch = await start(rig, kind)
    enable, voltage, power_good = await changes(rig, switch.disable())
    assert (enable[2:], voltage[2:]) == (("enable", 0), ("voltage", 0))
    assert power_good.signal == "power_good"
    assert enable.time_us == voltage.time_us <= power_good.time_us


async def test_a_chip_starts_on_its_divider_and_not_at_what_was_asked(rig):
    switch = await start(rig, "readable")
    await switch.set_voltage(1_080_000)
    await switch.disable()
    await rig.sleep(1)
    assert [s.value for s in await changes(rig, switch.enable())] == [
        *(1, 1_100_000, 1),
        *(1_090_000, 1_080_000),
    ]


async def test_a_rail_with_no_switch_has_its_voltage_before_power_good(rig):
    await rig.start(board(up=switched(), r=readable(supply="up", **PIN)))
    await rig["up"].disable()
    samples = await changes(rig, rig["up"].enable())
    assert first(samples, "voltage", 1_100_000).time_us < first(samples, "power_good", 1).time_us


async def test_an_en_that_a_failed_rail_drives_falls_no_later_than_power_good(rig):
    await start(rig, "enabled_by")
    samples = await changes(rig, rig["up"].inject("short-circuit"))
    assert [s[2:] for s in samples] == [("enable", 0), ("voltage", 0), ("power_good", 0)]


async def test_a_readable_chip_has_its_voltage_before_power_good_when_its_supply_is_back(rig):
    await rig.start(board(up=switched(), r=readable(supply="up", **PIN)))
    await rig["r"].set_voltage(1_050_000)
    await changes(rig, rig["up"].inject("short-circuit"))
    samples = await changes(rig, rig["up"].remove_fault("short-circuit"))
    assert first(samples, "voltage", 1_100_000).time_us < first(samples, "power_good", 1).time_us


async def recovery(rig, rail):
    await rig.start(board(r=rail))
    await rig["r"].set_voltage(1_050_000)
    assert first(await changes(rig, rig["r"].inject("short-circuit")), "voltage").value == -1
    samples = await changes(rig, rig["r"].remove_fault("short-circuit"))
    return first(samples, "voltage"), first(samples, "power_good", 1)


async def test_a_measured_voltage_dates_from_the_recovery(rig):
    voltage, power_good = await recovery(rig, write_only(**PINS, voltage_sensor=WIRED))
    assert voltage.time_us == power_good.time_us


async def test_a_write_only_chip_with_no_sensor_is_unknown_after_a_fault_until_it_is_written(rig):
    voltage, power_good = await recovery(rig, write_only(**PINS))
    assert voltage.time_us > power_good.time_us


async def test_a_discharge_is_unknown_from_the_fall_of_en(rig):
    await rig.start(board(r=switched(discharge_time="5 ms")))
    await rig.sleep(1)
    enable, unknown, _, off = await changes(rig, rig["r"].disable())
    assert (unknown.time_us, unknown.value, off.value) == (enable.time_us, -1, 0)
    assert off.time_us - enable.time_us >= 5000


async def test_a_stop_in_mid_ramp_ends_at_zero_once(rig):
    await rig.start(board(up=switched(), r=readable(**PINS, after=["up"], slew_rate="1000 mV/s")))
    await rig.sleep(1)
    call = later(outcome(rig["r"].set_voltage(900_000)))
    await rig.sleep(0.035)
    samples = await changes(rig, rig["up"].inject("short-circuit"))
    await call
    voltages = [s.value for s in samples if s.signal == "voltage"]
    assert voltages.index(0) == len(voltages) - 1


async def test_a_glitch_is_traced_with_its_length(rig):
    await start(rig, "fixed")
    fall, rise = await changes(rig, rig["r"].inject("glitch", duration_us=50))
    assert (fall[2:], rise[2:]) == (("power_good", 0), ("power_good", 1))
    assert rise.time_us - fall.time_us == pytest.approx(50, abs=1)


async def test_the_last_512_voltages_and_64_changes_of_a_pin_are_kept(rig):
    await rig.start(board(r=write_only(**PINS)))
    for millivolts in (800, 1300) * 6:
        await rig["r"].set_voltage(millivolts * 1000)
    await changes(rig, rig["r"].inject("chatter", count=40))
    signals = [sample.signal for sample in await rig.client.trace()]
    assert (signals.count("voltage"), signals.count("power_good")) == (512, 64)


async def test_en_does_not_fall_before_the_fault_of_an_enabler_that_has_no_pin(rig):
    await rig.start(board(up=readable(), r=follower("up")))
    await rig.sleep(1)
    samples = await changes(rig, rig["up"].inject("short-circuit"))
    cause = first([s for s in await rig.client.trace() if s.rail == "up"], "fault", 1)
    assert first(samples, "enable", 0).time_us >= cause.time_us

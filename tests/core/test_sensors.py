"""hwmon readings, and what follows from them."""

import pytest

from tests.core.helpers import later
from tests.support.boards import WIRED, board, switched, write_only
from vregd.client import RailFault
from vregd.sim import platform

HEAT = {
    "temperature_sensor": WIRED,
    "warn_temperature": "90 °C",
    "critical_temperature": "110 °C",
    "poll_interval": "10 ms",
}
MEASURED = {"voltage_sensor": WIRED, "poll_interval": "10 ms"}


async def heat(rail, celsius):
    await rail.inject("thermal-warning", temperature=round(celsius * 1000))
    return (await rail.status()).thermal


async def test_status_has_the_readings_with_their_scale(rig):
    halved = {"hwmon": "adc", "channel": "in0", "scale": 2}
    await rig.start(board(io=switched(voltage_sensor=halved, current_sensor=WIRED, **HEAT)))
    status = await rig["io"].status()
    assert status[-3:] == (5_000_000, 1_500_000, 45_000)


async def test_a_warning_has_hysteresis(rig):
    await rig.start(board(io=switched(**HEAT)))
    seen = [await heat(rig["io"], celsius) for celsius in (89.9, 90, 86, 85, 89)]
    assert seen == ["ok", "warning", "warning", "ok", "ok"]
    assert len(await rig.events("thermal")) == 2


async def test_a_critical_temperature_latches_until_the_rail_has_cooled(rig):
    await rig.start(board(io=switched(**HEAT), leaf=switched(supply="io")))
    io = rig["io"]
    await heat(io, 110)
    await io.until(state="latched", thermal="shutdown")
    assert rig.wires.switches() == ["leaf low", "io low"]
    await heat(io, 106)
    with pytest.raises(RailFault, match="cool"):
        await io.clear_fault()
    await heat(io, 100)
    await io.clear_fault()
    await rig["leaf"].until(state="on")


async def test_a_sensor_that_fails_reads_as_unknown(rig):
    await rig.start(board(io=switched(**HEAT | MEASURED)))
    io = rig["io"]
    assert await heat(io, 95) == "warning"
    await io.inject("sensor-failure")
    status = await io.until(thermal="unknown") and await io.status()
    assert (status.state, status.measured_voltage, status.temperature) == ("on", None, None)
    await io.remove_fault("sensor-failure")
    await io.until(thermal="warning")


async def test_a_measurement_that_is_off_is_reported_once(rig):
    await rig.start(board(io=switched(**MEASURED)))
    await rig["io"].inject("droop", voltage=4_500_000)
    event = await rig.event("mismatch")
    assert event.details == {"Measured": 4_500_000, "Commanded": 5_000_000}
    assert "measures 4.50 V" in (await rig["io"].until(state="on")).state_reason
    await rig["io"].remove_fault("droop")
    await rig["io"].until(state_reason="found on")
    assert len(await rig.events("mismatch")) == 2


async def test_without_a_pin_the_sensor_shows_a_fault(rig):
    await rig.start(board(io=switched(**MEASURED, power_good_gpio=None)))
    await rig["io"].inject("short-circuit")
    await rig["io"].until(state="fault")
    await rig["io"].remove_fault("short-circuit")
    await rig["io"].until(state="on")


async def test_the_sensor_shows_that_a_write_only_chip_has_restarted(rig):
    await rig.start(board(core=write_only(**MEASURED, max_step="30 mV")))
    await rig["core"].set_voltage(1_010_000)
    since = rig.now()
    await rig["core"].inject("brown-out", duration_us=100)
    await rig.eventually(lambda: rig.wires.voltages("core", since) == [1100, 1070, 1040, 1010])


async def test_with_no_record_the_sensor_locates_a_write_only_chip(rig):
    await rig.start(board(core=write_only(**MEASURED)))
    await rig["core"].set_voltage(900_000)
    rig.kill()
    rig.forget("core")
    (rig.runtime / "core.rail").unlink()
    with rig.quiet():
        await rig.start()
    await rig["core"].until(voltage=900_000, voltage_source="assumed")
    since = rig.now()
    await rig["core"].set_voltage(920_000)
    assert rig.wires.voltages("core", since) == [900, 910, 920]


@pytest.mark.parametrize(
    ("measured", "assumed"),
    [
        (1_108_000, 1_103_000),  # within half a step of the divider
        (1_109_000, 1_110_000),
        (1_490_000, 1_480_000),  # within a step of the highest code
        (1_491_000, 1_103_000),  # no code explains it
    ],
)
async def test_an_unwritten_chip_is_taken_to_be_at_the_level_it_measures(rig, measured, assumed):
    await rig.start(board(core=write_only(**MEASURED, external_voltage="1.103 V")))
    await rig["core"].inject("droop", voltage=measured)
    await rig.restart()
    assert (await rig["core"].status()).voltage == assumed


async def test_an_unwritten_chips_voltage_follows_its_sensor_but_not_noise(rig):
    await rig.start(board(core=write_only(**MEASURED)))
    for measured, assumed in ((1_120_000, 1_100_000), (1_000_000, 1_000_000)):
        await rig["core"].inject("droop", voltage=measured)
        assert (await rig["core"].status()).voltage == assumed


async def test_a_reading_that_begins_as_the_rail_recovers_can_show_the_next_fault(rig, monkeypatch):
    await rig.start(board(io=switched(voltage_sensor=WIRED, power_good_gpio=None)))
    io, read = rig["io"], platform.Gauge.read

    def read_then_short(gauge):
        value = read(gauge)
        rig.world.inject("io", "short-circuit", {})
        return value

    await io.inject("short-circuit")
    await io.until(state="fault")
    await io.inject("sensor-stall", duration_us=100_000)
    await io.remove_fault("short-circuit")
    monkeypatch.setattr(platform.Gauge, "read", read_then_short)
    first = later(io.status())
    await rig.sleep(0.01)
    second = await io.status()  # its reading begins when that of the first call ends
    await first
    assert (second.measured_voltage, second.state, second.fault_count) == (0, "fault", 2)

"""Moving an I2C rail, judged by its wires."""

import asyncio
import errno

import pytest

from tests.core.helpers import SLOW, later, outcome
from tests.support.boards import PINS, board, readable, switched, write_only
from vregd.client import IO, InvalidArgs, NotSupported, OutOfRange, Step

either_chip = pytest.mark.parametrize("chip", [write_only, readable])


@either_chip
async def test_a_ramp_enters_at_the_divider_and_walks_in_steps(rig, chip):
    await rig.start(board(core=chip(max_step="20 mV", slew_rate="5 mV/ms")))
    assert await rig["core"].set_voltage(1_150_000) == 1_150_000
    assert await rig["core"].set_voltage(1_090_000) == 1_090_000
    assert rig.wires.voltages("core") == [1100, 1120, 1140, 1150, 1130, 1110, 1090]


async def test_the_good_window_cuts_a_large_max_step(rig):
    await rig.start(board(core=readable(max_step="500 mV", min_voltage="0.6 V")))
    await rig["core"].set_voltage(600_000)
    assert rig.wires.voltages("core")[:4] == [1100, 1060, 1020, 990]


@either_chip
async def test_a_request_rounds_up_to_the_grid(rig, chip):
    await rig.start(board(core=chip()))
    assert await rig["core"].set_voltage(1_100_001) == 1_110_000
    assert rig.wires.output("core") == 1110


@either_chip
async def test_a_plan_is_what_the_ramp_then_does(rig, chip):
    await rig.start(board(core=chip(max_step="30 mV")))
    await rig["core"].set_voltage(1_100_000)
    since = rig.now()
    with rig.quiet("refusal is free"):
        plan = await rig["core"].plan_voltage(1_050_000)
    assert plan == [Step(1_070_000, 600), Step(1_050_000, 400)]
    await rig["core"].set_voltage(1_050_000)
    assert rig.wires.voltages("core", since) == [1070, 1050]


@either_chip
async def test_modes_change_by_way_of_the_dividers_voltage(rig, chip):
    await rig.start(board(core=chip()))
    core = rig["core"]
    await core.set_voltage(1_070_000)
    await core.set_regulation_mode("external")
    assert rig.wires.writes("core")[-1] == ([0xFF] if chip is write_only else [0x08, 0x73])
    status = await core.properties()
    assert (status.regulation_mode, status.voltage) == ("external", 1_100_000)
    await core.set_regulation_mode("INTERNAL")
    assert rig.wires.voltages("core") == [1100, 1090, 1080, 1070, 1080, 1090, 1100, 1100]
    assert (await core.properties()).regulation_mode == "internal"


@either_chip
async def test_a_rail_found_outside_its_limits_stays_until_asked_and_then_walks_in(rig, chip):
    with rig.quiet():
        await rig.start(board(core=chip(max_voltage="1.07 V")))
    await rig["core"].set_voltage(1_060_000)
    assert rig.wires.voltages("core") == [1100, 1090, 1080, 1070, 1060]
    with pytest.raises(OutOfRange, match=r"external mode gives 1\.10 V"):
        await rig["core"].set_regulation_mode("external")


async def test_a_refusal_says_why_and_touches_nothing(rig):
    await rig.start(board(core=write_only(), io=switched()))
    since = rig.now()
    for voltage in (0, 799_999, 1_300_001, 2**32 - 1):
        with pytest.raises(OutOfRange, match=r"core: .*_voltage; ask for 0\.80 V to 1\.30 V"):
            await rig["core"].set_voltage(voltage)
    with pytest.raises(NotSupported, match=r"fixes it at 5\.00 V"):
        await rig["io"].set_voltage(5_000_000)
    with pytest.raises(InvalidArgs, match="choose internal or external"):
        await rig["core"].set_regulation_mode("auto")
    with pytest.raises(NotSupported):
        await rig["core"].set_eco_mode(True)
    assert not rig.wires.entries(since=since)


async def test_the_first_write_to_an_assumed_voltage_is_never_skipped(rig):
    await rig.start(board(core=write_only(boot_voltage="1.0 V")))
    found = await rig["core"].properties()
    assert (found.voltage, found.voltage_source) == (1_000_000, "assumed")
    assert not rig.wires.voltages("core")
    for _ in range(2):
        await rig["core"].set_voltage(1_000_000)
    assert rig.wires.voltages("core") == [1000]
    assert (await rig["core"].properties()).voltage_source == "commanded"


async def test_a_readable_chip_is_adopted_as_the_bootloader_left_it(rig):
    await rig.start(board(core=readable(boot_voltage="0.95 V")))
    found = await rig["core"].status()
    assert (found.voltage, found.voltage_source, found.state) == (950_000, "readback", "on")
    assert not rig.wires.writes()


@either_chip
async def test_default_voltage_is_applied_once_per_boot(rig, chip):
    await rig.start(board(core=chip(default_voltage="1.05 V")))
    assert rig.wires.output("core") == 1050
    await rig["core"].set_voltage(1_070_000)
    with rig.quiet():
        await rig.restart()
    assert (await rig["core"].properties()).voltage == 1_070_000


@either_chip
async def test_a_rail_that_is_off_keeps_the_request_for_its_next_start(rig, chip):
    await rig.start(board(core=chip(**PINS, initial="off")))
    since = rig.now()
    assert await rig["core"].set_voltage(1_070_000) == 0
    assert not rig.wires.writes(since=since)
    await rig["core"].enable()
    assert rig.wires.voltages("core") == [1100, 1090, 1080, 1070]
    assert all(entry["ack"] for entry in rig.wires.entries("core", "i2c", since))


@either_chip
async def test_calls_run_in_the_order_of_their_arrival(rig, chip):
    await rig.start(board(core=chip(slew_rate="10 mV/ms")))
    goals = [1_120_000, 1_080_000, 1_110_000]
    assert await asyncio.gather(*map(rig["core"].set_voltage, goals)) == goals
    assert rig.wires.voltages("core") == [
        *(1100, 1110, 1120),
        *(1110, 1100, 1090, 1080),
        *(1090, 1100, 1110),
    ]


async def test_the_voltage_never_reads_as_unknown_during_a_healthy_ramp(rig):
    await rig.start(board(core=write_only()))
    await rig["core"].inject("slow-bus", transfer_us=5000)
    ramp = asyncio.create_task(rig["core"].set_voltage(900_000))
    while not ramp.done():
        assert (await rig["core"].properties()).voltage >= 900_000


async def test_a_long_ramp_does_not_hold_up_its_bus(rig):
    await rig.start(board(slow=readable(slew_rate="20 mV/s"), quick=write_only()))
    crawl = asyncio.create_task(rig["slow"].set_voltage(800_000))
    await rig.eventually(lambda: rig.wires.voltages("slow"))
    await rig["quick"].set_voltage(1_000_000)
    assert not crawl.done()
    crawl.cancel()


async def test_a_stalled_bus_delays_only_its_own_rails(rig):
    await rig.start(board(stuck=write_only(), free=write_only(bus="other"), io=switched()))
    await rig["stuck"].inject("stall")
    stalled = asyncio.create_task(rig["stuck"].set_voltage(1_000_000))
    await rig["free"].set_voltage(1_000_000)
    await rig["io"].disable()
    assert len(await rig.client.rails()) == 3
    assert not stalled.done()
    await rig["stuck"].remove_fault("stall")
    assert await stalled == 1_000_000


@either_chip
@pytest.mark.parametrize("fault", ["nack", "lost-ack"])
async def test_two_failed_transfers_are_retried_unseen(rig, chip, fault):
    await rig.start(board(core=chip(slew_rate="5 mV/ms", poll_interval="60 s")))
    await rig["core"].set_voltage(1_100_000)
    await rig["core"].inject(fault, count=2)
    assert await rig["core"].set_voltage(1_130_000) == 1_130_000
    assert sum(not entry["ack"] for entry in rig.wires.entries("core", "i2c")) == 2


@either_chip
@pytest.mark.parametrize("code", [errno.ENXIO, errno.EREMOTEIO, errno.EIO, errno.ETIMEDOUT])
async def test_a_dead_chip_is_unavailable_and_the_next_call_tries_again(rig, chip, code):
    await rig.start(board(core=chip(poll_interval="60 s")))
    core = rig["core"]
    await core.set_voltage(1_100_000)
    await core.inject("nack", errno=code)
    for _ in range(3):
        with pytest.raises(IO, match="core: the chip at 0x34 failed 3 attempts"):
            await core.set_voltage(1_200_000)
    status = await core.properties()
    assert (status.state, status.voltage, status.voltage_source) == ("unavailable", 0, "unknown")
    assert status.requested_voltage == 1_100_000
    assert len(await rig.events("unavailable")) == 1
    await core.remove_fault("nack")
    assert await core.set_voltage(1_050_000) == 1_050_000


async def test_a_write_whose_every_ack_was_lost_is_made_again_before_the_next(rig):
    await rig.start(board(core=write_only(poll_interval="60 s")))
    core = rig["core"]
    await core.set_voltage(1_100_000)
    await core.inject("lost-ack", count=1000)
    with pytest.raises(IO):
        await core.set_voltage(1_200_000)
    assert rig.wires.output("core") == 1110
    await core.remove_fault("lost-ack")
    since = rig.now()
    await core.set_voltage(1_090_000)
    assert rig.wires.voltages("core", since) == [1110, 1100, 1090]


async def test_a_healthy_write_only_chip_gets_no_idle_traffic(rig):
    await rig.start(board(core=write_only(poll_interval="5 ms"), clock=readable()))
    since = rig.now()
    await rig.eventually(lambda: len(rig.wires.entries("clock", "i2c", since)) > 20)
    assert not rig.wires.entries("core", since=since)


async def test_the_daemon_finishes_a_ramp_before_it_exits(rig):
    await rig.start(board(core=readable(**SLOW)))
    call = later(rig["core"].set_voltage(1_200_000))
    await rig.sleep(0.1)
    await rig.stop()
    assert (await call, rig.wires.output("core")) == (1_200_000, 1200)


@pytest.mark.parametrize("delay", [0.012, 0.018, 0.021, 0.024, 0.03])
async def test_disable_does_not_succeed_while_the_enable_bit_keeps_the_chip_on(rig, delay):
    core = readable(**PINS, **SLOW, after=["io"], poll_interval="10 s")
    await rig.start(board(io=switched(), core=core))
    call = later(outcome(rig["core"].set_voltage(1_200_000)))
    await rig.sleep(0.1)
    await rig["core"].inject("nack")
    await call
    await rig["io"].inject("short-circuit")
    await rig.sleep(0.5)
    assert rig.wires.switches() == ["core low"] and rig.wires.output("core")
    await rig["core"].inject("slow-bus", transfer_us=5000)
    await rig["core"].remove_fault("nack")
    reading = later(rig["core"].status())  # the chip answers this before its bit is cleared
    await rig.sleep(delay)
    error = await outcome(rig["core"].disable())
    assert isinstance(error, IO) or (error, rig.wires.output("core")) == (None, 0)
    await reading

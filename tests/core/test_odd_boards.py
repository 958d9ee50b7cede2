"""Unusual wirings, values and chips, and devices that are missing."""

import asyncio

import pytest

from tests.core.helpers import outcome, sleepy, states
from tests.support import devices
from tests.support.boards import PINS, WIRED, board, readable, register, switched, write_only
from vregd.client import IO, Timeout, Unavailable, VregError
from vregd.runtime.records import Record
from vregd.sim.node import Node

HEAT = {"temperature_sensor": WIRED, "critical_temperature": "110 °C"}
SUPPLY = {"external_voltage": "1.8 V", "min_voltage": "1.7 V", "max_voltage": "1.85 V"}


def build(rig, description):
    """The hardware, before any daemon has run."""
    rig.describe(description)
    rig.world.accept(rig.world.load())
    return rig.world.circuit.nodes


@pytest.fixture
def missing_enables(monkeypatch):
    """The rails whose enable line, alone, is on a GPIO chip that is not there."""
    gone = set()

    def guarded(real):
        def access(self, *arguments):
            if self._node.name in gone:
                raise Unavailable("the expander has been removed")
            return real(self, *arguments)

        return access

    for name in ("read", "drive"):
        monkeypatch.setattr(devices.Enable, name, guarded(getattr(devices.Enable, name)))
    return gone


@pytest.mark.parametrize("fault", ["nack", "stall"])
async def test_a_latched_rail_goes_off_once_its_enable_bit_can_be_cleared(rig, fault):
    await rig.start(board(core=readable(**PINS, **HEAT, boot_voltage="1.0 V")))
    core = rig["core"]
    await core.inject(fault, duration_us=3_000_000)
    await core.inject("thermal-warning", temperature=115_000)
    await rig.sleep(8)
    state = (await core.properties()).state
    assert (state, rig.wires.output("core")) == ("latched", 0)


async def test_a_victim_goes_off_once_its_enable_bit_can_be_cleared(rig):
    await rig.start(board(io=switched(), core=readable(**PINS, after=["io"], boot_voltage="1.0 V")))
    await rig["core"].inject("nack", duration_us=20_000)
    await rig["io"].inject("short-circuit")
    await rig.sleep(3)
    assert ((await rig["core"].properties()).state, rig.wires.output("core")) == ("off", 0)


async def test_disable_does_not_succeed_while_the_bit_keeps_the_rail_on(rig):
    await rig.start(
        board(core=readable(enable_gpio=WIRED, boot_voltage="1.0 V", voltage_sensor=WIRED))
    )
    await rig["core"].inject("nack")
    with pytest.raises(IO, match="its enable bit may keep it on"):
        await rig["core"].disable()


async def test_a_rail_is_not_called_latched_off_while_its_sensor_shows_that_it_runs(rig):
    keys = {"enable_gpio": WIRED, "boot_voltage": "1.0 V", "voltage_sensor": WIRED}
    await rig.start(board(core=readable(**keys, **HEAT, poll_interval="200 ms")))
    await rig["core"].inject("nack")
    await rig["core"].inject("thermal-warning", temperature=115_000)
    await rig.sleep(3)
    assert rig.wires.switches() == ["core low"]
    assert (await states(rig), rig.wires.output("core")) == (["unavailable"], 1000)


@pytest.mark.parametrize("pin", [None, WIRED], ids=["no pin", "pin"])
async def test_an_enable_bit_that_cannot_be_cleared_is_tried_once_a_poll(rig, pin):
    keys = {"power_good_gpio": pin, "poll_interval": "500 ms", "startup_timeout": "50 ms"}
    core = readable(**keys, enable_gpio=WIRED, boot_voltage="1.0 V")
    await rig.start(board(sleepy({"core": "off"}), core=core))
    await rig["core"].inject("nack")
    with pytest.raises((IO, Timeout), match="its enable bit"):
        await rig.client.prepare_for_sleep(True)
    await rig.sleep(5)
    since = rig.now()
    await rig.sleep(1)
    # Each poll has one reading and one attempt to clear the bit, and each is tried three times.
    assert 0 < len(rig.wires.entries("core", "i2c", since)) <= 3 * 2 * 3


async def test_a_voltage_sensor_shows_that_a_chip_which_never_answered_is_off(rig):
    await rig.start(board(core=readable(enable_gpio=WIRED, voltage_sensor=WIRED)))
    await rig["core"].inject("nack")
    await rig.restart()
    await outcome(rig["core"].disable())
    await rig.sleep(1)
    assert ((await rig["core"].properties()).state, rig.wires.output("core")) == ("off", 0)


async def test_a_chip_that_is_off_is_left_alone(rig):
    await rig.start(board(core=readable(enable_gpio=WIRED, boot_voltage="1.0 V")))
    await rig["core"].disable()
    await rig.sleep(1)
    since = rig.now()
    await rig.sleep(1)
    assert len(rig.wires.entries("core", "i2c", since)) == 0


async def test_a_glitch_of_a_supply_moves_nothing(rig):
    await rig.start(
        board(main=switched(soft_start=None), core=write_only(supply="main", power_good_gpio=WIRED))
    )
    await rig["core"].set_voltage(900_000)
    since = rig.now()
    await rig["main"].inject("glitch", duration_us=20)
    await rig.sleep(0.5)
    assert rig.wires.voltages("core", since) == []


@pytest.mark.parametrize("pin", [None, WIRED], ids=["no pin", "pin"])
async def test_default_voltage_starts_from_where_the_sensor_says(rig, pin):
    core = write_only(voltage_sensor=WIRED, power_good_gpio=pin, default_voltage="0.92 V")
    nodes = build(rig, board(core=core, io=switched(after=["core"])))
    nodes["core"].chip.memory[0] = 18  # the bootloader has set 0.9 V
    rig.world.circuit.settle(nodes["core"], rig.now())
    await rig.start()
    await rig.sleep(30)
    got = (await rig["core"].properties()).state, rig.wires.switches(), rig.wires.voltages("core")
    assert got == ("on", [], [900, 910, 920])


async def test_a_restart_of_the_chip_while_the_daemon_was_dead_takes_nothing_down(rig):
    await rig.start(board(core=write_only(voltage_sensor=WIRED), io=switched(after=["core"])))
    await rig["core"].set_voltage(900_000)
    rig.kill()
    rig.world.inject("core", "brown-out", {})
    await rig.sleep(1)
    await rig.start()
    await rig.sleep(15)
    assert rig.wires.switches() == []


@pytest.mark.parametrize("call", ["status", "set_voltage", "enable"])
async def test_calls_are_answered_below_a_supply_that_is_missing_at_start(rig, call):
    main = readable(**SUPPLY, software_enable=True, power_good_gpio=WIRED)
    build(rig, board(main=main, core=readable(supply="main", bus="b")))
    rig.world.inject("main", "nack", {})
    await rig.start()
    arguments = (1_000_000,) * (call == "set_voltage")
    answer = await outcome(getattr(rig["core"], call)(*arguments))
    assert (
        answer.state == "unavailable" if call == "status" else isinstance(answer, IO | Unavailable)
    )


@pytest.mark.parametrize("fault", ["nack", "short-circuit"])
async def test_calls_are_answered_below_a_supply_whose_enable_has_gone(rig, fault):
    main = readable(**SUPPLY, enable_gpio=WIRED)
    leaf = switched(supply="main", external_voltage="1.8 V")
    await rig.start(board(main=main, leaf=leaf))
    await rig["main"].inject("gpio-gone")
    await rig.sleep(0.1)
    await rig["main"].inject(fault)
    await rig.sleep(0.1)
    answer = await outcome(rig["leaf"].take_hold(reason="x"))
    assert isinstance(answer, VregError) == (rig.wires.output("leaf") == 0)


async def test_a_short_is_seen_while_the_enable_line_is_missing(rig, missing_enables):
    await rig.start(board(core=switched(), io=switched(after=["core"])))
    missing_enables.add("core")
    await rig["core"].status()
    await rig["core"].inject("short-circuit")
    await rig.sleep(10)
    got = rig.wires.output("io"), (await rig["core"].properties()).fault_count
    assert got == (0, 1)


async def test_a_readable_chip_is_read_after_a_gap_shorter_than_debounce(rig):
    await rig.start(
        board(core=readable(power_good_gpio=WIRED, debounce="20 ms", poll_interval="5 s"))
    )
    await rig["core"].take_hold(1_250_000, reason="clock")
    await rig["core"].inject("brown-out", duration_us=2000)
    await rig.sleep(1)
    assert ((await rig["core"].properties()).voltage, rig.wires.output("core")) == (1_250_000, 1250)


async def test_an_always_on_rail_with_an_enable_bit_returns_with_its_supply(rig):
    await rig.start(
        board(
            main=switched(always_on=True),
            core=readable(
                supply="main", always_on=True, software_enable=True, power_good_gpio=WIRED
            ),
        )
    )
    await rig["main"].inject("short-circuit", duration_us=5000)
    await rig.sleep(1)
    early = rig.wires.output("core")
    await rig.sleep(6)
    assert (early, (await rig["core"].properties()).fault_count) == (1100, 0)


async def test_a_rail_comes_down_once_its_record_can_be_written_again(rig, monkeypatch):
    await rig.start(board(core=write_only()))
    await rig["core"].set_voltage(900_000)
    hold = await rig["core"].take_hold(1_200_000, reason="burst")
    rig.wires.note("unlogged")  # the checker knows of no such fault
    with monkeypatch.context() as patch:
        patch.setattr(Record, "save", lambda self, data: False)
        with pytest.raises(VregError):
            await hold.release()
    await rig.sleep(60)
    assert rig.wires.output("core") == 900


async def test_a_thermal_warning_is_reported_during_a_long_ramp(rig):
    keys = {"temperature_sensor": WIRED, "warn_temperature": "90 °C", "poll_interval": "100 ms"}
    await rig.start(board(core=readable(**keys, slew_rate="50 mV/s")))
    ramp = asyncio.ensure_future(rig["core"].set_voltage(900_000))
    await rig.sleep(0.5)
    await rig["core"].inject("thermal-warning", temperature=100_000, duration_us=2_000_000)
    await rig.sleep(1.5)
    thermal = (await rig["core"].properties()).thermal
    await ramp
    assert (thermal, len(await rig.events("thermal"))) == ("warning", 2)


async def test_a_fault_on_a_rail_whose_enable_floats_low_is_one_fault(rig, monkeypatch):
    monkeypatch.setattr(devices.Enable, "read", lambda self: False)
    await rig.start(board(io=switched()))
    await rig["io"].until(state="on")
    await rig["io"].inject("short-circuit")
    await rig.sleep(1)
    state = (await rig["io"].properties()).state
    await rig.sleep(6)
    assert (state, (await rig["io"].properties()).fault_count) == ("fault", 1)


async def test_a_slow_sensor_is_read_once_a_poll(rig, monkeypatch):
    reads = []

    def read(self):
        reads.append(rig.now())
        rig.world.pause(1.2)
        return 45_000

    monkeypatch.setattr(devices.Gauge, "read", read)
    await rig.start(board(io=switched(temperature_sensor=WIRED, poll_interval="30 s")))
    await rig.sleep(60)
    assert (len(reads) <= 4, len(await rig.events("sensor")) <= 6) == (True, True), (
        len(reads),
        len(await rig.events("sensor")),
    )


async def test_disable_believes_the_only_witness(rig, monkeypatch):
    await rig.start(board(io=switched(power_good_gpio=None, voltage_sensor=WIRED)))
    monkeypatch.setattr(Node, "enable_pin", True)  # the daemon has the wrong line
    rig.wires.note("unlogged")  # the checker knows of no such fault
    with pytest.raises(Timeout, match="check enable_gpio"):
        await rig["io"].disable()


async def test_silence_in_a_gap_shorter_than_debounce_is_no_bus_error(rig):
    await rig.start(board(core=readable(power_good_gpio=WIRED, debounce="100 ms")))
    await rig["core"].inject("brown-out", duration_us=30_000)
    await rig.sleep(1)
    assert not await rig.events("unavailable", "fault")


async def test_a_coupled_chip_that_keeps_its_code_while_off_starts_within_the_spread(rig):
    coupled = {"with": "core", "max_spread": "50 mV"}
    await rig.start(board(core=readable(), gpu=readable(**PINS, coupled=coupled)))
    await rig["gpu"].inject("quirks", off_resets=0, off_silences=0)
    await rig["gpu"].set_voltage(1_300_000)
    await rig["gpu"].disable()
    await rig["core"].set_voltage(900_000)
    await rig["gpu"].set_voltage(900_000)
    since = rig.now()
    await rig["gpu"].enable()
    first = next(e for e in rig.wires.entries("gpu", "output", since) if e["on"])
    core = [e for e in rig.wires.entries("core", "output") if e["time"] <= first["time"]][-1]
    assert first["voltage"] - core["voltage"] <= 50_000


async def test_a_restart_does_not_start_what_a_held_rail_was_found_running_without(rig):
    await rig.start(board(io=readable(software_enable=True), tuner=switched(after=["io"])))
    await rig["tuner"].take_hold(reason="tuning")
    with rig.quiet():
        await rig.restart()
        await rig.sleep(1)
    assert (await rig["io"].status()).state == "off"


async def test_a_chip_that_comes_on_by_itself_is_not_called_off(rig, monkeypatch):
    await rig.start(board(core=write_only(**PINS)))
    await rig["core"].disable()
    rig.wires.note("unlogged")  # the checker knows of no such fault
    monkeypatch.setattr(Node, "enable_pin", True)
    rig.world.circuit.settle(rig.world.circuit.nodes["core"], rig.now())
    await rig.sleep(0.1)
    assert (await states(rig), rig.wires.output("core")) == (["on"], 1100)
    assert "has come on" in (await rig.event("adopted")).message


async def test_a_chip_that_started_itself_goes_off_once_it_answers_again(rig):
    core = register("tps62870", software_enable=True, after=["io"], initial="off")
    await rig.start(board(io=switched(), core=core))
    await rig["core"].inject("slow-bus", transfer_us=2000)  # so that the nack precedes the write
    await rig["core"].inject("brown-out")
    await rig.event("restart")
    await rig["core"].inject("nack", duration_us=200_000)
    await rig.sleep(0.1)
    assert rig.wires.output("core")
    await rig.rest()
    assert (await states(rig), rig.wires.output("core")) == (["on", "off"], 0)


async def test_a_line_that_floats_on_is_driven_off_only_once_before_its_supply_starts(
    rig, monkeypatch
):
    drives, drive = [], devices.Enable.drive

    def slowly(self, level):
        drives.append(self._node.name)
        rig.world.pause(0.05)
        drive(self, level)

    found_off = {"name": "EN_N", "active_low": True}
    leaf = switched(supply="main", temperature_sensor=WIRED, poll_interval="10 ms")
    await rig.start(board(main=switched(enable_gpio=found_off), leaf=leaf))
    monkeypatch.setattr(devices.Enable, "drive", slowly)
    await rig["main"].enable()
    assert drives == ["leaf", "main"]

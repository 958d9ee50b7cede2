"""Register chips under the whole daemon, on the virtual clock."""

import pytest

from tests.chips.bench import TABLES
from tests.support.boards import PINS, WIRED, board, register, switched
from tests.support.virtual import VirtualRig
from vregd.client import NotSupported, RailFault, Unavailable, VregError

NAMES = sorted({name for name, *_ in TABLES})
#: Its strap gives 1 V.
TPS6286X = {"chip": "tps62864", "address": 0x43}


@pytest.fixture
def rig_class():
    return VirtualRig


def rail(chip, **keys):
    variant = {"variant": "00"} if chip == "fan53555" else {}
    return register(chip, **{"max_voltage": "1.2 V", **variant, **keys})


async def start(rig, chip, **keys):
    await rig.start(board(core=rail(chip, **keys)))
    await rig["core"].until(state="on")
    return rig["core"]


def model(rig):
    return rig.world.circuit.nodes["core"].chip


async def flags(rig):
    return [event.details["Flag"] for event in await rig.events("flag")]


@pytest.mark.parametrize("chip", NAMES)
async def test_a_rail_is_adopted_untouched_and_moved_by_one_register(rig, chip):
    core = await start(rig, chip)
    assert not rig.wires.writes() and not await rig.events("flag", "fault")
    assert (await core.status()).power_good == ("good" if chip.startswith("syr") else "unknown")
    assert await core.set_voltage(1_150_000) == 1_150_000
    assert rig.wires.output("core") == 1150
    assert len({register for register, _ in rig.wires.writes()}) == 1
    with rig.quiet():
        await rig.restart()
        await core.until(state="on", voltage=1_150_000)


@pytest.mark.parametrize(
    "chip", ["syr827", "fan53526", "rk8602", "tcs4525", "tps62864", "tps62870"]
)
async def test_a_round_trip_of_every_setting_leaves_every_bit_as_it_was(rig, chip):
    core = await start(rig, chip, software_enable=True)
    found = bytes(model(rig).memory)
    await core.set_voltage(1_100_000)
    await core.set_eco_mode(True)
    assert (await core.status()).eco_mode == "on"
    await core.disable()
    assert rig.wires.output("core") == 0
    await core.enable()
    assert rig.wires.output("core") == 1100
    await core.set_eco_mode(False)
    await core.set_voltage(1_000_000)
    assert model(rig).memory == found


@pytest.mark.parametrize(("chip", "words"), [("syr827", "die 7"), ("tps62870", '"range-3"')])
async def test_a_wrong_chip_is_unavailable_and_is_never_written(rig, chip, words):
    core = await start(rig, chip, eco_mode=False)
    await core.inject("wrong-chip")
    with pytest.raises(Unavailable, match=words):  # before any poll has seen it
        await core.set_voltage(1_100_000)
    rig.describe(board(core=rail(chip, eco_mode=True, default_voltage="1.1 V")))
    await rig.restart()
    assert words in (await core.until(state="unavailable")).state_reason
    await rig.sleep(0.1)
    assert not rig.wires.writes()
    await core.remove_fault("wrong-chip")
    await core.until(state="on", eco_mode="on")


async def test_a_part_with_no_id_cannot_be_the_wrong_chip(rig):
    core = await start(rig, **TPS6286X)
    with pytest.raises(NotSupported, match="have an ID"):
        await core.inject("wrong-chip")


async def test_a_request_above_an_rk860xs_ceiling_fails_and_is_taken_back(rig):
    core = await start(rig, "rk8602")
    model(rig).memory[8] = 88
    rig.wires.note("unlogged")  # the checker knows of no such fault
    with pytest.raises(Unavailable, match="caps it"):
        await core.set_voltage(1_100_000)
    await core.until(state="on", voltage=1_000_000)
    assert max(code for _, code in rig.wires.writes()) == 88


async def test_a_clear_enable_bit_is_named_and_left_alone(rig):
    core = await start(rig, "syr827")
    model(rig).memory[0] -= 0x80
    rig.world.circuit.settle(rig.world.circuit.nodes["core"], rig.now())
    rig.wires.note("unlogged")  # the checker knows of no such fault
    assert "software_enable" in (await core.until(state="fault")).state_reason
    await rig.sleep(0.2)
    assert not rig.wires.writes()


async def test_a_hiccup_between_two_polls_is_a_flag_and_a_fault(rig):
    core = await start(rig, "tps62870", fault_response="hiccup", poll_interval="1 s")
    for count in (1, 2):
        await core.inject("short-circuit", duration_us=1000)
        await core.until(state="on", fault_count=count)
        assert (await flags(rig)).count("hiccup") == count


async def test_a_hiccup_that_a_ramp_reads_is_not_lost(rig):
    keys = {"fault_response": "hiccup", "poll_interval": "60 s", "slew_rate": "100 mV/s"}
    core = await start(rig, "tps62870", **keys)
    rig.world.clock.at(
        rig.now() + 0.12, lambda: rig.world.inject("core", "short-circuit", {"duration_us": 100})
    )
    with pytest.raises(RailFault):
        await core.set_voltage(1_100_000)
    assert (await flags(rig)).count("hiccup") == 1


async def test_a_start_raises_no_flag(rig):
    core = await start(rig, "tps62870", enable_gpio=WIRED)
    await core.disable()
    await core.enable()
    await rig.sleep(0.1)
    assert not await rig.events("flag", "fault")


@pytest.mark.parametrize("sticks", [0, 1])
async def test_a_flag_that_may_never_clear_is_one_event_and_one_fault(rig, sticks):
    core = await start(rig, **TPS6286X)
    await core.inject("quirks", status_sticks=sticks)
    await core.inject("short-circuit", duration_us=1000)
    await rig.sleep(0.5)
    if sticks:
        assert "clear the fault" in (await core.until(state="fault")).state_reason
        await core.clear_fault()
    await core.until(state="on", fault_count=1)
    assert await flags(rig) == ["hiccup"]
    await core.set_voltage(1_050_000)


@pytest.mark.parametrize("sticks", [0, 1])
async def test_a_lasting_short_does_not_pass_for_an_old_flag(rig, sticks):
    core = await start(rig, **TPS6286X)
    await core.inject("quirks", status_sticks=sticks)
    await core.inject("short-circuit")
    await rig.sleep(1)
    assert (await core.status()).state == "fault"
    await rig.restart()
    await rig.sleep(10)
    assert (await core.status()).state == "fault"


async def test_heat_warns_then_shuts_down_and_the_rail_returns(rig):
    core = await start(rig, "tps62870")
    await core.inject("thermal-warning")
    await core.until(state="on", thermal="warning")
    await core.inject("over-temperature")
    await core.until(state="fault", thermal="shutdown")
    await rig.sleep(0.2)
    await core.remove_fault("over-temperature")
    await core.until(state="on", thermal="ok", fault_count=1)
    assert await flags(rig) == ["thermal-warning", "thermal-shutdown", "under-voltage"]


@pytest.mark.parametrize("witness", [None, "power_good_gpio", "voltage_sensor"])
@pytest.mark.parametrize(
    ("fault", "response", "faults"),
    [
        ("short-circuit", "hiccup", 1),
        ("short-circuit", "current-limit", 0),
        ("over-temperature", "hiccup", 1),
    ],
)
async def test_if_a_tps6287x_flags_only_once_a_lasting_fault_needs_a_witness(
    rig, witness, fault, response, faults
):
    """The limit that docs/chips.md states."""
    wiring = {witness: WIRED} if witness else {}
    core = await start(rig, "tps62870", fault_response=response, **wiring)
    await core.inject("quirks", flags_once=1)
    await core.inject(fault)
    await rig.sleep(10)
    status = await core.status()
    assert rig.wires.output("core") == 0 and await flags(rig) and status.thermal == "ok"
    assert (status.state, status.fault_count) == (("fault", 1) if witness else ("on", faults))


async def test_removing_the_quirks_brings_back_the_models_own(rig):
    core = await start(rig, "tps62870")
    own = dict(model(rig).quirks)
    await core.inject("quirks", flags_once=1, off_silences=0)
    await core.remove_fault("quirks")
    assert model(rig).quirks == own


async def test_a_tps6286x_warns_of_heat(rig):
    core = await start(rig, **TPS6286X)
    await core.inject("thermal-warning")
    await core.until(state="on", thermal="warning")
    assert await flags(rig) == ["thermal-warning"]


@pytest.mark.parametrize(
    "switch", [{"software_enable": True}, {"enable_gpio": WIRED}], ids=["bit", "line"]
)
@pytest.mark.parametrize("seen_by", ["pin", "flag"])
async def test_a_tps6286x_latches_itself_off_until_the_fault_is_cleared(rig, switch, seen_by):
    pin = {"power_good_gpio": WIRED} if seen_by == "pin" else {}
    core = await start(rig, **TPS6286X, **switch, **pin, fault_response="latchoff")
    await core.inject("quirks", latch_unflagged=int(seen_by == "pin"))
    await core.set_voltage(1_050_000)
    await core.inject("short-circuit", duration_us=1000)
    await core.until(state="latched")
    await rig.sleep(0.5)
    assert rig.wires.output("core") == 0 and (await core.status()).state == "latched"
    await core.clear_fault()
    assert rig.wires.output("core") == 1050


async def test_the_daemon_latches_a_tps6287x_off(rig):
    core = await start(rig, "tps62870", software_enable=True, fault_response="latchoff")
    await core.inject("short-circuit")
    await core.until(state="latched")
    with pytest.raises(VregError, match="latched off"):
        await core.clear_fault()
    await core.remove_fault("short-circuit")
    await rig.sleep(0.1)
    assert rig.wires.output("core") == 0
    await core.clear_fault()
    assert rig.wires.output("core") == 1000


@pytest.mark.parametrize("chip", ["syr827", "sy8106a", "tps62870"])
async def test_a_chip_that_has_reset_is_set_up_again(rig, chip):
    core = await start(rig, chip)
    await core.set_voltage(1_150_000)
    await core.inject("brown-out")
    await rig.sleep(0.5)
    assert rig.wires.output("core") == 1150


@pytest.mark.parametrize("millivolts", [900, 1100])
@pytest.mark.parametrize("by", ["enable", "brown-out"])
async def test_a_tps6286x_that_hides_its_strap_gets_its_voltage_back(rig, by, millivolts):
    core = await start(rig, **TPS6286X, **PINS)
    await core.set_voltage(millivolts * 1000)
    for _ in range(2):  # the second time, a status that sticks has nothing new to show
        if by == "enable":
            await core.disable()
            await core.enable()
        else:
            await core.inject("brown-out")
            await rig.sleep(0.5)
        assert rig.wires.output("core") == millivolts


@pytest.mark.parametrize("response", ["hiccup", "latchoff"])
@pytest.mark.parametrize("fault", ["short-circuit", "brown-out"])
async def test_an_old_flag_that_sticks_moves_nothing_when_the_daemon_restarts(rig, fault, response):
    core = rail(**TPS6286X, software_enable=True)
    await rig.start(board(core=core, io=switched(after=["core"])))
    await rig["core"].inject(fault, duration_us=1000)
    await rig.sleep(0.5)
    await rig["core"].clear_fault()
    await rig["core"].set_fault_response(response)
    await rig["io"].until(state="on")
    with rig.quiet():
        await rig.restart()
        await rig.sleep(10)
    assert [status.state for status in await rig.client.rails()] == ["on", "on"]


async def test_a_latch_off_outlasts_a_restart_of_the_daemon(rig):
    core = await start(rig, **TPS6286X, software_enable=True, fault_response="latchoff")
    await core.inject("quirks", latch_unflagged=0)
    await core.inject("short-circuit", duration_us=1000)
    await core.until(state="latched")
    await rig.restart()
    await rig.sleep(10)
    assert (await core.status()).state == "latched"


async def test_the_reset_code_is_assumed_only_until_it_has_been_written(rig):
    core = await start(rig, **TPS6286X, boot_voltage="0.9 V")
    assert (await core.status()).voltage_source == "assumed" and not rig.wires.writes()
    await core.set_voltage(900_000)
    await rig.sleep(0.5)
    assert (await core.status()).voltage_source != "assumed"
    assert rig.wires.writes() == [[0x01, 0x64]]


@pytest.mark.parametrize("sticks", [0, 1])
async def test_the_flag_of_a_brown_out_ends_the_trust_in_the_reset_code(rig, sticks):
    core = await start(rig, **TPS6286X, poll_interval="1 s")
    await core.inject("quirks", status_sticks=sticks)
    await core.set_voltage(900_000)
    await core.inject("brown-out")
    await rig.sleep(5)
    assert rig.wires.output("core") == 900


async def test_a_dip_at_the_input_is_not_taken_for_a_latch_off(rig):
    core = await start(rig, **TPS6286X, software_enable=True, fault_response="latchoff")
    model(rig).memory[5] = 0x01  # too shallow to reset it
    rig.wires.note("unlogged")  # the checker knows of no such fault
    await rig.sleep(10)
    assert (await core.status()).state == "on" and await flags(rig) == ["under-voltage"]


@pytest.mark.parametrize("pin", [None, WIRED], ids=["no pin", "pin"])
async def test_a_disabled_chip_that_a_reset_turns_on_is_turned_off_again(rig, pin):
    core = await start(rig, "syr827", software_enable=True, power_good_gpio=pin)
    await core.disable()
    since = rig.now()
    await core.inject("brown-out")
    await rig.sleep(10)
    assert [entry["on"] for entry in rig.wires.entries("core", "output", since)][-2:] == [
        True,
        False,
    ]


async def test_a_disable_asks_a_chip_that_a_reset_may_have_turned_on(rig):
    core = await start(rig, "syr827", software_enable=True, poll_interval="1 s")
    await core.disable()
    await core.inject("brown-out")
    await rig.sleep(0.1)
    assert rig.wires.output("core")
    await core.disable()
    assert rig.wires.output("core") == 0


@pytest.mark.parametrize("chip", ["tps62870", "sy8106a"])
async def test_a_chip_that_comes_on_with_its_supply_is_turned_off_at_once(rig, chip):
    divider = {"external_voltage": "1.1 V"} if chip == "sy8106a" else {}
    core = register(chip, software_enable=True, supply="main", poll_interval="1 s", **divider)
    await rig.start(board(main=switched(), core=core))
    await rig["core"].disable()
    await rig["main"].disable()
    await rig["main"].enable()
    await rig.sleep(0.02)
    assert rig.wires.output("core") == 0

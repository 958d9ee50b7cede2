"""A chip's options and status bits."""

import pytest

from tests.support.boards import PINS, board, readable, switched, write_only
from vregd.client import InvalidArgs, NotPermitted, NotSupported

RESPONSES = ["hiccup", "latchoff", "latchoff-overvoltage", "latchoff-undervoltage"]


async def test_options_that_are_not_named_are_left_as_found(rig):
    await rig.start(board(core=readable(dac_settle_code=1, current_limit_code=2)))
    assert sorted(rig.wires.writes()) == [[0x08, 0x71], [0x09, 0x32]]


@pytest.mark.parametrize(("cycles", "byte"), [(None, 0xF9), (0, 0x78), (8, 0xFA), (16, 0x7B)])
async def test_blanking_is_the_write_only_chips_only_greeting(rig, cycles, byte):
    await rig.start(board(core=write_only(power_good_blanking=cycles)))
    assert rig.wires.writes() == [[byte]]


async def test_hiccup_and_latch_off_are_never_on_together(rig):
    await rig.start(board(core=readable()))
    for first in RESPONSES:
        for response in (first, *RESPONSES):
            await rig["core"].set_fault_response(response)
            assert (await rig["core"].status()).fault_response == response
    assert rig.wires.writes()[:2] == [[0x08, 0x63], [0x09, 0x07]]


async def test_eco_mode_keeps_the_rail_where_it_is(rig):
    await rig.start(board(core=readable()))
    await rig["core"].set_voltage(1_080_000)
    await rig["core"].set_eco_mode(True)
    assert rig.wires.writes()[-1] == [0x08, 0xF7]
    assert (await rig["core"].properties()).eco_mode == "on"
    assert rig.wires.output("core") == 1080


async def test_an_option_set_while_off_is_given_at_the_next_start(rig):
    await rig.start(board(core=readable(**PINS, initial="off")))
    await rig["core"].set_eco_mode(True)
    await rig["core"].enable()
    assert rig.wires.writes()[-1] == [0x08, 0x77]


async def test_a_response_that_the_wiring_cannot_give_is_refused(rig):
    await rig.start(board(bare=switched(enable_gpio=None), vital=switched(always_on=True)))
    with pytest.raises(NotSupported, match="needs an enable_gpio"):
        await rig["bare"].set_fault_response("latchoff")
    with pytest.raises(NotPermitted, match="always_on"):
        await rig["vital"].set_fault_response("latchoff")
    with pytest.raises(NotSupported, match="only hiccup and latchoff"):
        await rig["bare"].set_fault_response("latchoff-overvoltage")
    with pytest.raises(InvalidArgs, match='did you mean "hiccup"'):
        await rig["bare"].set_fault_response("hicup")


async def test_software_enable_switches_by_the_register_bit(rig):
    await rig.start(board(core=readable(software_enable=True)))
    core = rig["core"]
    assert (await core.properties()).state == "off"
    assert await core.set_voltage(1_080_000) == 0
    assert not rig.wires.writes()
    await core.enable()
    assert rig.wires.writes()[0] == [0x09, 0xB7]
    assert rig.wires.output("core") == 1080
    await core.disable()
    assert rig.wires.writes()[-1] == [0x09, 0x37]


@pytest.mark.parametrize("vout_enables", [0, 1])
@pytest.mark.parametrize("off_resets", [0, 1])
@pytest.mark.parametrize("off_silences", [0, 1])
async def test_an_off_on_cycle_is_right_under_every_reading_of_the_datasheet(
    rig, vout_enables, off_resets, off_silences
):
    await rig.start(board(core=readable(**PINS, eco_mode=True)))
    core = rig["core"]
    await core.inject(
        "quirks", vout_enables=vout_enables, off_resets=off_resets, off_silences=off_silences
    )
    await core.set_voltage(1_050_000)
    await core.disable()
    since = rig.now()
    await core.set_voltage(1_020_000)
    assert (rig.wires.output("core"), rig.wires.writes(since=since)) == (0, [])
    await core.enable()
    assert rig.wires.output("core") == 1020
    assert (await core.status()).eco_mode == "on"


async def test_polling_finds_the_chips_own_thermal_flags(rig):
    await rig.start(board(core=readable()))
    core = rig["core"]
    await core.set_voltage(1_050_000)
    await core.inject("thermal-warning")
    await core.until(thermal="warning", state="on")
    await core.inject("over-temperature")
    await core.until(thermal="shutdown", state="fault", power_good="bad")
    await core.remove_fault("over-temperature")
    await core.until(thermal="ok", state="on", voltage=1_050_000)


async def test_a_silent_chip_whose_enable_bit_is_unknown_is_not_taken_for_switched_on(rig):
    await rig.start(board(core=readable(software_enable=True, power_good_gpio="PG")))
    with rig.quiet():
        await rig["core"].inject("nack")
        await rig["core"].until(state="unavailable")
        assert (await rig["core"].status()).state == "unavailable"
        await rig["core"].remove_fault("nack")
        await rig["core"].until(state="off")

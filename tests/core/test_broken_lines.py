"""An enable line that cannot turn its rail off, and a power-good line that goes away."""

import pytest

from tests.core.helpers import states
from tests.support.boards import WIRED, board, switched, write_only
from vregd.client import Timeout

INVERTED = {"enable_gpio": {"name": "EN", "active_low": True}}


async def test_a_rail_that_once_would_not_go_off_does_not_keep_its_supply_on_later(rig):
    leaf = switched(**INVERTED, supply="main", startup_timeout="50 ms")
    await rig.start(board(main=switched(), leaf=leaf))
    await rig["leaf"].enable()
    await rig["leaf"].inject("output-only")
    with pytest.raises(Timeout):
        await rig["leaf"].disable()
    await rig["leaf"].remove_fault("output-only")
    await rig["leaf"].disable()
    await rig["main"].disable()
    assert await states(rig) == ["off", "off"]


async def test_a_power_good_line_that_goes_away_is_noticed_without_a_udev_event(rig):
    await rig.start(board(io=switched(enable_gpio=None)))
    rig.world.platform.changed = lambda: None
    await rig["io"].inject("gpio-gone")
    await rig.sleep(0.01)
    assert await states(rig) == ["unavailable"]


async def test_a_chip_whose_en_stayed_high_is_not_taken_to_have_reset(rig):
    heat = {"temperature_sensor": WIRED, "critical_temperature": "110 °C"}
    await rig.start(board(core=write_only(**INVERTED, **heat)))
    core = rig["core"]
    await core.enable()
    await core.set_voltage(1_250_000)
    await core.inject("output-only")
    await core.inject("thermal-warning", temperature=115_000)
    await core.until(state="unavailable")
    await core.remove_fault("thermal-warning")
    await rig.sleep(2)
    since = rig.now()
    await core.clear_fault()
    assert set(rig.wires.voltages("core", since)) == {1250}

"""Power-good pins that are tied together."""

import pytest

from tests.core.helpers import OFF, later, outcome, states
from tests.support.boards import PINS, board, readable, switched, write_only
from vregd.client import RailFault, Timeout

LINE = {"enable_gpio": "EN"}
TIED = {"power_good_gpio": "PG", "startup_timeout": "80 ms"}


async def test_a_fall_of_tied_pins_is_one_fault_that_names_them_all(rig):
    await rig.start(board(a=switched(**TIED), b=switched(**TIED), c=switched(**TIED)))
    await rig["b"].inject("short")
    await rig["c"].until(state="fault")
    assert [e.message for e in await rig.events("fault")] == [
        "the tied power-good of a, b and c fell"
    ]
    await rig["b"].remove_fault("short")
    await rig["a"].until(state="on")
    assert await states(rig) == ["on"] * 3


async def test_while_one_is_off_tied_pins_say_nothing_of_the_others(rig):
    await rig.start(board(a=switched(**TIED, fault_response="latchoff"), b=switched(**TIED)))
    await rig["b"].disable()
    await rig.sleep(1)
    status = await rig["a"].status()
    assert (status.state, status.power_good, status.fault_count) == ("on", "unknown", 0)
    await rig["a"].disable()
    await rig["a"].enable()
    await rig["b"].enable()
    assert [rail.power_good for rail in await rig.client.rails()] == ["good", "good"]


async def test_tied_pins_vouch_for_the_last_rail_to_start(rig):
    await rig.start(board(a=switched(**TIED), b=switched(**TIED, **OFF)))
    await rig["b"].inject("short")
    with pytest.raises(Timeout, match="on the line of a and b"):
        await rig["b"].enable()
    assert await states(rig) == ["on", "off"]


async def test_rails_that_start_together_on_tied_pins_get_the_time_of_the_slowest(rig):
    slow = {"soft_start": "150 ms", "startup_timeout": "400 ms"}
    await rig.start(board(a=switched(**LINE | TIED | OFF), b=switched(**LINE | TIED | slow)))
    await rig["a"].enable()
    assert await states(rig) == ["on", "on"] and not await rig.events("start-failed")


async def test_a_chip_that_has_latched_leaves_its_tied_neighbour_in_fault_until_that_is_cleared(
    rig,
):
    await rig.start(board(a=switched(**TIED), b=readable(**PINS | TIED, fault_response="latchoff")))
    await rig["b"].inject("short", duration_us=2000)
    await rig["b"].until(state="latched")
    await rig.sleep(1)
    with pytest.raises(RailFault, match="cannot show a recovery while another rail is off; clear"):
        await rig["a"].enable()
    await rig["a"].clear_fault()
    assert await states(rig) == ["on", "latched"]


@pytest.mark.parametrize("need", [{"supply": "a"}, {"after": ["a"]}], ids=["supply", "after"])
async def test_a_rail_that_is_tied_to_its_dependant_recovers_only_when_the_pin_says_so(rig, need):
    await rig.start(
        board(a=switched(**TIED), b=switched(**TIED, **need), leaf=switched(supply="a"))
    )
    await rig["a"].inject("short")
    await rig.sleep(3)
    assert (await states(rig), rig.wires.switches()) == (["fault", "fault", "off"], ["leaf low"])
    await rig["a"].remove_fault("short")
    await rig["leaf"].until(state="on")
    assert await states(rig) == ["on"] * 3


@pytest.mark.parametrize("flag", [{}, {"fault_gpio": "OC"}], ids=["no flag", "flag"])
async def test_a_neighbours_latch_does_not_acquit_the_dead_rail(rig, flag):
    rails = {"a": switched(**TIED, fault_response="latchoff"), "b": switched(**TIED, **flag)}
    await rig.start(board(**rails, leaf=switched(supply="b")))
    await rig["b"].inject("brown-out", duration_us=10**7)  # which its flag does not show
    await rig.sleep(1)
    assert await states(rig) == ["latched", "fault", "off"]
    with rig.quiet():
        await rig.restart()
        await rig.sleep(1)
    assert await states(rig) == ["latched", "fault", "off"]


async def test_a_restart_does_not_acquit_it_because_a_neighbour_is_read_late(rig):
    rails = {"a": switched(**TIED), "b": switched(**TIED, supply="main")}
    await rig.start(board(main=switched(), **rails, leaf=switched(supply="a")))
    await rig["a"].inject("short")
    await rig.sleep(1)
    await rig["main"].inject("gpio-stall", duration_us=3000)
    await rig.restart()
    await rig.sleep(1)
    assert rig.wires.switches() == ["leaf low"]


async def test_a_neighbours_start_while_no_daemon_runs_is_no_restart(rig):
    await rig.start(board(core=write_only(**TIED), b=switched(**TIED)))
    await rig["core"].set_voltage(850_000)
    await rig["b"].disable()
    call = later(outcome(rig["b"].enable()))
    await rig.eventually(lambda: "b floating" in rig.wires.switches())
    rig.kill()
    await call
    await rig.sleep(0.1)
    with rig.quiet():
        await rig.start()
        await rig.sleep(1)
    assert await states(rig) == ["on", "on"]


async def test_a_line_that_is_low_when_it_first_appears_is_one_fault_of_all(rig):
    tied = switched(**TIED, enable_gpio=None)
    await rig.start(board(a=tied, b=tied))
    await rig["a"].inject("gpio-gone")
    await rig.restart()
    await rig["a"].inject("short")
    await rig["a"].remove_fault("gpio-gone")
    await rig.sleep(1)
    assert await states(rig) == ["fault", "fault"] and len(await rig.events("fault")) == 1

"""Rails on one enable line, rails that another one enables, and power-good pins that are tied."""

import pytest

from tests.core.helpers import OFF, later, reload, sleepy
from tests.support.boards import PINS, WIRED, board, readable, switched, write_only
from vregd.client import Conflict, InvalidConfig, NotPermitted, NotSupported, RailFault, Timeout

LINE = {"enable_gpio": "USB_EN"}
TIED = {"power_good_gpio": "PG", "startup_timeout": "80 ms"}


def follower(enabler, make=switched, **keys):
    return make(**{"enable_gpio": None, "enabled_by": enabler, **keys})


async def states(rig):
    return [rail.state for rail in await rig.client.rails()]


async def test_rails_on_one_line_go_on_and_off_together(rig):
    await rig.start(board(a=switched(**LINE), b=switched(**LINE, soft_start="20 ms")))
    await rig["b"].disable()
    assert await states(rig) == ["off", "off"]
    await rig["a"].enable()
    assert await states(rig) == ["on", "on"]
    assert rig.wires.switches() == ["a low", "b low", "a floating", "b floating"]
    events = [(event.rail, event.kind) for event in await rig.client.events()]
    assert events == [("a", "disabled"), ("b", "disabled"), ("a", "enabled"), ("b", "enabled")]
    enables = [s.value for s in await rig.client.trace() if (s.rail, s.signal) == ("b", "enable")]
    assert enables == [1, 0, 1]


async def test_a_line_stays_on_for_a_hold_a_dependant_or_always_on_of_any_of_its_rails(rig):
    kept = {"enable_gpio": "KEPT"}
    rails = {"a": switched(**LINE), "b": switched(**LINE), "leaf": switched(supply="b")}
    await rig.start(board(**rails, c=switched(**kept), d=switched(**kept, always_on=True)))
    with pytest.raises(Conflict, match="a: must stay on with b on its enable line, for leaf needs"):
        await rig["a"].disable()
    with pytest.raises(NotPermitted, match="shares its enable line with d, which is always_on"):
        await rig["c"].disable()
    await rig["leaf"].disable()
    async with rig["b"].hold(reason="a disk"):
        with pytest.raises(Conflict, match=r'for b is held on .* "a disk"'):
            await rig["a"].disable()
    assert rig.wires.switches() == ["leaf low"]


async def test_a_hold_borrows_the_whole_line(rig):
    await rig.start(board(a=switched(**LINE, **OFF), b=switched(**LINE)))
    async with rig["b"].hold(reason="a disk"):
        assert await states(rig) == ["on", "on"]
    assert await states(rig) == ["off", "off"]


async def test_a_line_waits_for_what_any_of_its_rails_needs_and_one_may_feed_the_other(rig):
    rails = {"a": switched(**LINE), "b": switched(**LINE, supply="a", after=["main"])}
    await rig.start(board(main=switched(**OFF), **rails | {"a": switched(**LINE, **OFF)}))
    since = rig.now()
    await rig["a"].enable()
    assert rig.wires.switches(since) == ["main floating", "a floating", "b floating"]
    assert await states(rig) == ["on"] * 3
    with pytest.raises(Conflict, match="for a needs it and is on; disable that first"):
        await rig["main"].disable()


async def test_a_latch_takes_the_line_down_in_order_and_outlives_the_daemon(rig):
    rails = {"a": switched(**LINE, fault_response="latchoff"), "b": switched(**LINE)}
    await rig.start(board(**rails, leaf=switched(supply="b")))
    await rig["a"].inject("short", duration_us=5000)
    assert (await rig["b"].until(state="latched")).state_reason == "a: power-good fell"
    assert rig.wires.switches() == ["leaf low", "a low", "b low"]
    with rig.quiet():
        await rig.restart()
        with pytest.raises(RailFault, match="latched off"):
            await rig["b"].enable()
    await rig["b"].clear_fault()
    await rig["leaf"].until(state="on")
    assert [rail.fault_count for rail in await rig.client.rails()] == [1, 0, 0]


async def test_a_rail_that_hiccups_leaves_the_others_on_its_line_alone(rig):
    await rig.start(board(a=switched(**LINE), b=switched(**LINE), leaf=switched(supply="b")))
    await rig["a"].inject("short")
    await rig["a"].until(state="fault")
    assert await states(rig) == ["fault", "on", "on"] and not rig.wires.switches()


async def test_sleep_and_resume_switch_a_line_by_one_of_its_rails(rig):
    top = sleepy({"a": "off", "leaf": "off"})
    await rig.start(board(top, a=switched(**LINE), b=switched(**LINE), leaf=switched(supply="b")))
    await rig.client.prepare_for_sleep(True)
    assert await states(rig) == ["off"] * 3
    assert (await rig.client.status()).active_profile == "standby"
    await rig.client.prepare_for_sleep(False)
    assert await states(rig) == ["on"] * 3


@pytest.mark.parametrize("keys", [LINE, {"enabled_by": "a"}], ids=["shared", "enabled_by"])
async def test_an_enable_bit_does_not_keep_a_follower_on(rig, keys):
    await rig.start(board(a=switched(**LINE), core=readable(**keys, boot_voltage="1.0 V")))
    await rig["core"].set_voltage(1_050_000)
    await rig["a"].disable()
    assert (rig.wires.output("core"), await states(rig)) == (0, ["off", "off"])
    await rig["core"].enable()
    assert rig.wires.output("core") == 1050


@pytest.mark.parametrize("shared_first", [False, True])
async def test_a_restart_that_shares_a_line_or_ends_that_switches_nothing(rig, shared_first):
    alone = board(a=switched(**LINE, initial="on"))
    shared = board(a=switched(**LINE, initial="on"), b=switched(**LINE))
    await rig.start(shared if shared_first else alone)
    await rig["a"].disable()
    with rig.quiet():
        await rig.restart(board=alone if shared_first else shared)
        await rig.sleep(1)
    assert (await rig["a"].properties()).state == "off"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (LINE, "the sharing of enable_gpio: cannot change"),
        ({"enable_gpio": None, "enabled_by": "a"}, "enabled_by: cannot change"),
        ({"fault_gpio": "OC"}, "fault_gpio: cannot change"),
    ],
)
async def test_a_reload_refuses_new_wiring(rig, keys, words):
    await rig.start(board(a=switched(**LINE), b=switched()))
    with rig.quiet("refusal is free"), pytest.raises(InvalidConfig, match=words):
        await reload(rig, board(a=switched(**LINE), b=switched(**keys)))


async def test_a_rail_follows_its_enabler_without_a_fault(rig):
    await rig.start(
        board(a=switched(), b=follower("a"), c=follower("b", write_only, power_good_gpio=WIRED))
    )
    await rig["c"].set_voltage(900_000)
    with pytest.raises(NotSupported, match="c: has no switch, and follows a; disable that"):
        await rig["c"].disable()
    await rig["a"].disable()
    assert await states(rig) == ["off"] * 3
    await rig["c"].enable()
    assert (await states(rig), rig.wires.output("c")) == (["on"] * 3, 900)
    assert not await rig.events("fault", "glitch", "restart")
    enables = [s.value for s in await rig.client.trace() if (s.rail, s.signal) == ("b", "enable")]
    assert enables[-3:] == [1, 0, 1]


async def test_an_enablers_fault_is_not_its_followers(rig):
    await rig.start(board(a=switched(), b=follower("a"), leaf=switched(supply="b")))
    await rig["a"].inject("short")
    await rig["leaf"].until(state="off")
    assert await states(rig) == ["fault", "off", "off"]
    await rig["a"].remove_fault("short")
    await rig["leaf"].until(state="on")
    assert [rail.fault_count for rail in await rig.client.rails()] == [1, 0, 0]


async def test_a_follower_that_does_not_follow_fails_the_disable(rig):
    await rig.start(board(a=switched(), b=follower("a", startup_timeout="50 ms")))
    rig.world.circuit.nodes["b"].enabler = None  # its EN is tied high after all
    rig.wires.note("unlogged")  # the checker knows of no such fault
    with pytest.raises(Timeout, match=r"b: still has power-good .* check enabled_by"):
        await rig["a"].disable()
    await rig["b"].until(state="on")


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


async def test_a_chip_that_has_latched_does_not_keep_its_tied_neighbour_in_fault(rig):
    await rig.start(board(a=switched(**TIED), b=readable(**PINS | TIED, fault_response="latchoff")))
    await rig["b"].inject("short", duration_us=2000)
    await rig["b"].until(state="latched")
    assert "taken to be back" in (await rig["a"].until(state="on")).state_reason


async def test_an_enable_waits_for_an_earlier_disable_of_the_same_line(rig):
    await rig.start(board(a=switched(**LINE, discharge_time="50 ms"), b=switched(**LINE)))
    stopping = later(rig["a"].disable())
    await rig.sleep(0.001)
    await rig["b"].enable()
    await stopping
    assert await states(rig) == ["on", "on"] and len(rig.wires.switches()) == 4

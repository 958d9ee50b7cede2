"""Rails on one enable line, and rails that another one enables."""

import pytest

from tests.core.helpers import OFF, SLOW, follower, later, outcome, reload, sleepy, states
from tests.support import devices
from tests.support.boards import WIRED, board, readable, switched, write_only
from vregd.client import Conflict, InvalidConfig, NotPermitted, NotSupported, RailFault, Timeout

LINE = {"enable_gpio": "USB_EN"}
QUICK = {"startup_timeout": "50 ms"}


async def test_rails_on_one_line_go_on_and_off_together(rig):
    await rig.start(board(a=switched(**LINE), b=switched(**LINE, soft_start="20 ms")))
    await rig["b"].disable()
    assert await states(rig) == ["off", "off"]
    await rig["a"].enable()
    assert await states(rig) == ["on", "on"]
    assert rig.wires.switches() == ["a low", "b low", "a floating", "b floating"]
    events = [(event.rail, event.kind) for event in (await rig.client.events())[1:]]
    assert events == [("a", "disabled"), ("b", "disabled"), ("a", "enabled"), ("b", "enabled")]
    enables = [s.value for s in await rig.client.trace() if (s.rail, s.signal) == ("b", "enable")]
    assert enables == [1, 0, 1]


async def test_a_line_stays_on_for_a_hold_a_dependant_or_always_on_of_any_of_its_rails(rig):
    kept = {"enable_gpio": "KEPT"}
    rails = {"a": switched(**LINE), "b": switched(**LINE), "leaf": switched(supply="b")}
    await rig.start(board(**rails, c=switched(**kept), d=switched(**kept, always_on=True)))
    with pytest.raises(Conflict, match=r"a: shares its enable line with b, .*, for leaf needs"):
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
    await rig["a"].disable()
    assert [event.rail for event in await rig.events("disabled")][-2:] == ["a", "b"]


async def test_a_latch_takes_the_line_down_in_order_and_outlives_the_daemon(rig):
    rails = {"a": switched(**LINE, fault_response="latchoff"), "b": switched(**LINE)}
    await rig.start(board(**rails, leaf=switched(supply="b")))
    await rig["a"].inject("short", duration_us=5000)
    assert (
        await rig["b"].until(state="latched")
    ).state_reason == "a: power-good fell; mend that, then run: vregctl clear b"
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


@pytest.mark.parametrize("debounce", [None, "200 ms"])
async def test_an_enablers_fault_is_not_its_followers(rig, debounce):
    await rig.start(
        board(a=switched(debounce=debounce), b=follower("a"), leaf=switched(supply="b"))
    )
    await rig["a"].inject("short")
    await rig["leaf"].until(state="off")
    assert await states(rig) == ["fault", "off", "off"]
    assert (await rig["b"].status()).voltage == 0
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


async def test_an_enable_waits_for_an_earlier_disable_of_the_same_line(rig):
    await rig.start(board(a=switched(**LINE, discharge_time="50 ms"), b=switched(**LINE)))
    stopping = later(rig["a"].disable())
    await rig.sleep(0.001)
    await rig["b"].enable()
    await stopping
    assert await states(rig) == ["on", "on"] and len(rig.wires.switches()) == 4


async def crash_in_a_ramp(rig):
    """Which leaves the enable bit of `core` set."""
    call = later(outcome(rig["core"].set_voltage(1_200_000)))
    await rig.eventually(lambda: rig.wires.output("core") == 1150)
    await rig.restart()
    await call
    await rig["core"].until(voltage=1_200_000)


@pytest.mark.parametrize("fails", [False, True], ids=["disabled", "failed"])
async def test_an_enable_bit_is_cleared_two_enablers_down(rig, fails):
    core = follower("b", readable, **SLOW, power_good_gpio=WIRED if fails else None)
    await rig.start(board(a=switched(), b=follower("a"), core=core))
    await crash_in_a_ramp(rig)
    await (rig["a"].inject("short") if fails else rig["a"].disable())
    await rig["core"].until(state="off")
    assert rig.wires.output("core") == 0


async def test_a_line_comes_back_on_if_one_of_its_rails_will_not_stop(rig):
    core = readable(**LINE, **QUICK, **SLOW, power_good_gpio=WIRED)
    await rig.start(board(a=switched(**LINE), core=core, c=follower("core")))
    await crash_in_a_ramp(rig)
    await rig["core"].inject("nack")
    with pytest.raises(Timeout, match="its enable bit cannot be cleared"):
        await rig["a"].disable()
    assert rig.wires.output("a") == 5000


async def test_clearing_a_chips_own_latch_does_not_cycle_a_held_rail_on_its_line(rig):
    core = readable(**LINE, **QUICK, power_good_gpio=WIRED, fault_response="latchoff")
    await rig.start(board(disk=switched(**LINE), core=core, leaf=switched(supply="disk")))
    async with rig["disk"].hold(reason="mounted"):
        await rig["core"].inject("short")
        await rig["core"].until(state="latched")
        with pytest.raises(Conflict, match="disk on its enable line is held"):
            await rig["core"].clear_fault()
    assert not rig.wires.switches()
    with pytest.raises(RailFault, match="stays latched off"):
        await rig["core"].clear_fault()
    with pytest.raises(RailFault, match=r"^disk: latched off \(core: "):
        await rig["leaf"].enable()


async def test_a_latch_can_be_cleared_although_another_chip_on_the_line_is_out_of_reach(rig):
    b = readable(**LINE, **QUICK, power_good_gpio=WIRED)
    await rig.start(board(a=switched(**LINE, fault_response="latchoff"), b=b))
    await rig["a"].inject("short", duration_us=5000)
    await rig["a"].until(state="latched")
    await rig["b"].inject("nack")
    await rig["a"].clear_fault()
    assert await states(rig) == ["on", "unavailable"]


async def test_a_rail_that_a_profile_turns_off_by_its_line_binds_no_coupled_rail(rig):
    top = {"profile": {"turbo": {"gpu": "off", "core": "1.3 V"}}}
    gpu = readable(**LINE, max_voltage="1.15 V", coupled={"with": "core", "max_spread": "50 mV"})
    await rig.start(board(top, core=readable(), gpu=gpu, mate=switched(**LINE)))
    await rig.client.apply_profile("turbo")
    assert rig.wires.output("core") == 1300


async def test_a_rollback_waits_for_every_rail_on_the_line(rig):
    rails = {"a": switched(**LINE), "b": switched(**LINE, soft_start="200 ms")}
    await rig.start(
        board({"profile": {"p": {"a": "off", "x": "on"}}}, **rails, x=switched(**OFF, **QUICK))
    )
    await rig["x"].inject("short")
    with pytest.raises(Timeout, match="rolled back"):
        await rig.client.apply_profile("p")
    assert await states(rig) == ["on", "on", "off"]


async def test_a_line_needs_what_a_rail_between_two_of_its_own_needs(rig):
    between = follower("e", supply="a")
    await rig.start(
        board(e=switched(), a=switched(**LINE), f=between, b=switched(**LINE, supply="f"))
    )
    with pytest.raises(Conflict, match="a needs it"):
        await rig["e"].disable()


async def test_sleep_calls_off_an_initial_start_of_the_line_that_is_still_waiting(rig):
    inverted = {"name": "EN", "active_low": True, "drive": "push-pull"}  # so it boots off
    b = switched(enable_gpio=inverted, initial="on", min_off_time="20 s")
    await rig.start(board(sleepy({"a": "off"}), a=switched(enable_gpio=inverted), b=b))
    await rig.client.prepare_for_sleep(True)
    await rig.sleep(30)
    assert await states(rig) == ["off", "off"]


async def test_a_latch_and_a_sleep_carry_over_when_a_line_becomes_shared_or_ceases_to_be(rig):
    a = switched(**LINE, fault_response="latchoff")
    alone, shared = (
        board(sleepy({"a": "off"}), a=a, **more) for more in ({}, {"b": switched(**LINE)})
    )
    await rig.start(shared)
    await rig.restart(board=alone)
    await rig["a"].inject("short", duration_us=5000)
    await rig["a"].until(state="latched")
    await rig.restart(board=shared)
    assert await states(rig) == ["latched", "latched"]
    await rig["b"].clear_fault()
    await rig.client.prepare_for_sleep(True)
    await rig.restart(board=alone)
    await rig.client.prepare_for_sleep(False)
    assert await states(rig) == ["on"]


async def test_a_holder_that_leaves_while_the_rest_of_the_line_starts_leaves_no_hold(rig):
    await rig.start(board(a=switched(**LINE, **OFF), b=switched(**LINE, soft_start="100 ms")))
    holder = await rig.connect()
    call = later(rig.rail("a", holder).take_hold(reason="brief"))
    await rig["a"].until(state="on")
    await holder.close()
    await call
    assert not (await rig["a"].until(state="off")).holds


async def test_a_reading_from_its_discharge_does_not_become_an_unwritten_rails_request(rig):
    keys = {"enable_gpio": "EN", "discharge_time": "150 ms", "poll_interval": "20 ms"}
    await rig.start(board(io=switched(**keys), core=write_only(**keys, voltage_sensor=WIRED)))
    await rig["io"].disable()
    await rig["io"].enable()
    assert (await rig["core"].properties()).requested_voltage == 1_100_000
    assert rig.wires.output("core") == 1100


async def test_a_line_is_found_off_although_a_rail_that_it_needs_is_out_of_reach(rig):
    rails = {"a": switched(**LINE, **OFF, after=["io"]), "b": switched(**LINE)}
    await rig.start(board(io=switched(), **rails))
    await rig["io"].inject("gpio-gone")
    await rig.restart()
    assert await states(rig) == ["unavailable", "off", "off"]


async def test_a_chips_status_bit_overrules_a_shared_line_that_reads_low(rig, monkeypatch):
    monkeypatch.setattr(devices.Enable, "read", lambda self: False)
    await rig.start(board(core=readable(**LINE), io=switched(**LINE, power_good_gpio=None)))
    assert await states(rig) == ["on", "on"]

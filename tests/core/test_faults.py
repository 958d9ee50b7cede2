"""What the daemon does when a rail fails."""

import asyncio

import pytest

from tests.support.boards import PINS, WIRED, board, readable, switched, write_only
from vregd.client import IO, NotPermitted, RailFault, Unavailable

LOW = {"external_voltage": "0.7 V", "min_voltage": "0.6 V", "max_voltage": "0.8 V"}


async def test_a_hiccup_is_reported_counted_and_left_to_the_chip(rig):
    await rig.start(board(io=switched()))
    io = rig["io"]
    await io.inject("short-circuit")
    await io.until(state="fault", power_good="bad", fault_count=1)
    with pytest.raises(RailFault, match="returns by itself"):
        await io.clear_fault()
    await io.remove_fault("short-circuit")
    await io.until(state="on", power_good="good", fault_count=1)
    assert [event.kind for event in await rig.client.events()] == ["started", "fault", "recovered"]
    assert not rig.wires.switches()


async def test_hiccup_timeout_latches(rig):
    await rig.start(board(io=switched(hiccup_timeout="100 ms")))
    await rig["io"].inject("short-circuit")
    assert "hiccup_timeout" in (await rig["io"].until(state="latched")).state_reason
    shorted, latched = rig.wires.entries("io", "inject") + rig.wires.entries("io", "enable")
    assert latched["time"] - shorted["time"] >= 0.099


@pytest.mark.parametrize(("window", "outcome"), [("60 s", "latched"), ("1 ms", "on")])
async def test_hiccup_limit_counts_within_its_window(rig, window, outcome):
    await rig.start(board(io=switched(hiccup_limit=3, hiccup_window=window)))
    for count in (1, 2, 3):
        await rig["io"].inject("short-circuit", duration_us=5000)
        await rig["io"].until(state="on" if count < 3 else outcome, fault_count=count)
    assert rig.wires.switches() == ["io low"] * (outcome == "latched")


async def test_the_daemons_latch_holds_en_low_until_it_is_cleared(rig):
    await rig.start(board(io=switched(fault_response="latchoff", startup_timeout="300 ms")))
    io = rig["io"]
    await io.inject("short-circuit")
    await io.until(state="latched")
    with pytest.raises(RailFault, match="latched off"):
        await io.enable()
    with pytest.raises(RailFault, match="stays latched off"):
        await io.clear_fault()
    assert rig.wires.switches() == ["io low", "io floating", "io low"]
    await io.remove_fault("short-circuit")
    with rig.quiet():
        await rig.restart()
    await io.until(state="latched")
    await io.clear_fault()
    assert rig.wires.output("io") == 5000


@pytest.mark.parametrize("wiring", [PINS, {"software_enable": True, "initial": "on"}])
async def test_the_chips_own_latch_is_cleared_by_an_off_on_cycle(rig, wiring):
    await rig.start(
        board(core=readable(**wiring, fault_response="latchoff", startup_timeout="300 ms"))
    )
    core = rig["core"]
    await core.set_voltage(1_050_000)
    await core.inject("short-circuit", duration_us=2000)
    await core.until(state="latched")
    with pytest.raises(RailFault, match=r"latched off .* vregctl clear core"):
        await core.enable()
    assert not rig.wires.switches()
    await core.clear_fault()
    assert rig.wires.output("core") == 1050
    assert (await core.status()).fault_response == "latchoff"


async def test_the_chips_latch_can_be_cleared_after_its_response_was_changed(rig):
    await rig.start(
        board(core=readable(**PINS, fault_response="latchoff", startup_timeout="300 ms"))
    )
    await rig["core"].inject("short-circuit", duration_us=2000)
    await rig["core"].until(state="latched")
    await rig["core"].set_fault_response("hiccup")
    await rig["core"].clear_fault()
    assert rig.wires.output("core") == 1100


async def test_a_rail_that_is_off_to_clear_the_chips_latch_still_gives_its_fault(rig):
    core = readable(**PINS, fault_response="latchoff", startup_timeout="50 ms", after=["io"])
    await rig.start(board(io=readable(bus="slow"), core=core))
    await rig["core"].inject("short-circuit", duration_us=2000)
    await rig["core"].until(state="latched")
    await rig["io"].inject("stall", duration_us=500_000)  # which delays the restart of core
    clearing = asyncio.create_task(rig["core"].clear_fault())
    await rig.sleep(0.1)
    status = await rig["core"].properties()
    assert status.state == "off" and "the chip has latched itself off" in status.state_reason
    await clearing


async def test_an_always_on_rail_is_not_cycled_to_clear_the_chips_latch(rig):
    keys = {"always_on": True, "fault_response": "latchoff", "startup_timeout": "50 ms"}
    await rig.start(board(core=readable(**PINS, **keys)))
    await rig["core"].inject("short-circuit", duration_us=2000)
    await rig["core"].until(state="latched")
    with pytest.raises(NotPermitted, match="power-cycle the board"):
        await rig["core"].clear_fault()


async def test_dependants_go_down_in_order_return_and_are_not_blamed(rig):
    await rig.start(
        board(
            main=switched(),
            middle=switched(supply="main"),
            leaf=switched(after=["middle"]),
            idle=switched(supply="main", initial="off"),
        )
    )
    since = rig.now()
    await rig["main"].inject("short-circuit")
    assert "main" in (await rig["middle"].until(state="off")).state_reason
    await rig["main"].remove_fault("short-circuit")
    await rig["leaf"].until(state="on")
    assert rig.wires.switches(since) == [
        *("leaf low", "middle low"),
        *("middle floating", "leaf floating"),
    ]
    (fault,) = await rig.events("fault")
    assert (fault.rail, fault.message) == ("main", "power-good fell; this takes down middle, leaf")
    assert [rail.fault_count for rail in await rig.client.rails()] == [1, 0, 0, 0]


@pytest.mark.parametrize("chip", [write_only, readable])
async def test_a_latch_that_is_cleared_at_once_lets_dependants_go_down_first(rig, chip):
    await rig.start(
        board(
            core=chip(**PINS, fault_response="latchoff"),
            io=switched(after=["core"]),
            leaf=readable(**PINS, bus="other", after=["io"]),
        )
    )
    await rig["leaf"].inject("stall")  # which delays its stop, and so that of io
    await rig["core"].inject("short-circuit")
    await rig.event("fault")
    await rig["core"].remove_fault("short-circuit")
    await rig["core"].clear_fault()
    assert rig.wires.switches()[:3] == ["leaf low", "io low", "core low"]
    await rig["leaf"].remove_fault("stall")
    await rig["leaf"].until(state="on")


async def test_a_supply_that_is_only_polled_is_still_the_root_cause(rig):
    main = readable(poll_interval="60 s")
    await rig.start(board(main=main, leaf=readable(supply="main", **LOW)))
    await rig["main"].inject("short-circuit")
    await rig["leaf"].until(state="fault")
    assert [event.rail for event in await rig.events("fault", "unavailable")] == ["main"]


@pytest.mark.parametrize("wiring", [{}, PINS])
async def test_a_readable_chip_that_restarted_is_set_up_and_ramped_back(rig, wiring):
    await rig.start(board(core=readable(**wiring, eco_mode=True)))
    await rig["core"].set_voltage(1_070_000)
    since = rig.now()
    await rig["core"].inject("brown-out", duration_us=2000)
    await rig.eventually(lambda: rig.wires.voltages("core", since) == [1100, 1090, 1080, 1070])
    assert [0x08, 0x77] in rig.wires.writes("core", since)
    await rig["core"].until(state="on", voltage=1_070_000, eco_mode="on")


async def test_a_stale_cache_does_not_make_a_call_a_no_op(rig):
    await rig.start(board(core=readable(poll_interval="60 s")))
    await rig["core"].set_voltage(1_070_000)
    await rig["core"].inject("brown-out")
    await rig.eventually(lambda: rig.wires.output("core") == 1100)
    assert await rig["core"].set_voltage(1_070_000) == 1_070_000
    assert rig.wires.output("core") == 1070


@pytest.mark.parametrize(
    ("sensor", "clears", "goal", "writes"),
    [
        (WIRED, 1, 1130, [1100, 1110, 1120, 1130]),
        (WIRED, 0, 1030, [1030]),
        (None, 1, 1130, [1130]),
        (None, 1, 1080, [1100, 1090, 1080]),
        (None, 0, 1080, [1100, 1090, 1080]),
    ],
)
async def test_after_a_gap_the_sensor_decides_or_else_the_higher_candidate(
    rig, sensor, clears, goal, writes
):
    await rig.start(board(core=write_only(**PINS, voltage_sensor=sensor, power_good_blanking=8)))
    core = rig["core"]
    await core.inject("quirks", hiccup_clears_code=clears)
    await core.set_voltage(goal * 1000)
    since = rig.now()
    await core.inject("short-circuit", duration_us=10_000)
    await rig.event("recovered")
    assert rig.wires.voltages("core", since) == writes
    assert [0xFA] in rig.wires.writes("core", since)
    if not sensor:
        assert "writing the higher first" in (await rig.event("restart")).message


async def test_a_restart_that_is_shorter_than_the_debounce_is_noticed(rig):
    await rig.start(board(core=write_only(**PINS, debounce="1 s")))
    await rig["core"].set_voltage(1_000_000)
    await rig["core"].inject("brown-out")
    await rig.event("restart")
    await rig.eventually(lambda: rig.wires.output("core") == 1000)


@pytest.mark.parametrize("wiring", [{}, {"power_good_gpio": WIRED}])
async def test_a_restart_with_the_supply_is_noticed_by_a_daemon_that_comes_late(rig, wiring):
    slow = {"soft_start_capacitor": None, "soft_start": "50 ms", "debounce": "1 s"}
    core = write_only(supply="main", **slow, **wiring)
    await rig.start(board(main=switched(debounce="200 ms"), core=core))
    await rig["core"].set_voltage(1_000_000)
    await rig["main"].inject("brown-out", duration_us=300_000)
    await rig.freeze(0.6)  # both are back, and the chip answers again
    await rig.event("recovered")
    await rig["core"].until(state="on", voltage=1_000_000)
    assert rig.wires.output("core") == 1000


async def test_a_glitch_is_counted_and_nothing_more(rig):
    await rig.start(
        board(
            core=write_only(**PINS, fault_response="latchoff"),
            leaf=switched(after=["core"]),
        )
    )
    await rig["core"].set_voltage(1_000_000)
    since = rig.now()
    await rig["core"].inject("glitch")
    assert "dropped for 20 µs" in (await rig.event("glitch")).message
    await rig["core"].until(state="on", fault_count=1, voltage=1_000_000)
    assert not rig.wires.writes(since=since) + rig.wires.switches()


async def test_a_chattering_pin_is_summed_up(rig):
    await rig.start(board(io=switched()))
    for _ in range(50):
        await rig["io"].inject("glitch", duration_us=1)
    await rig["io"].until(state="on", fault_count=50)
    assert len(await rig.events("glitch")) < 25


@pytest.mark.parametrize(("soft_start", "gap_us"), [("2 s", 5000), ("400 ms", 600_000)])
async def test_a_short_gap_or_one_through_which_the_chip_answers_is_no_restart(
    rig, soft_start, gap_us
):
    await rig.start(
        board(core=write_only(**PINS, soft_start_capacitor=None, soft_start=soft_start))
    )
    await rig["core"].set_voltage(1_000_000)
    since = rig.now()
    await rig["core"].inject("glitch", duration_us=gap_us)
    await rig.event("recovered")
    assert not rig.wires.voltages("core", since)
    assert not await rig.events("restart")


@pytest.mark.parametrize("chip", [write_only(**PINS), readable(**PINS), readable()])
async def test_a_fault_cuts_into_a_ramp(rig, chip):
    await rig.start(board(core=chip | {"slew_rate": "200 mV/s"}))
    core = rig["core"]
    ramp = asyncio.create_task(core.set_voltage(800_000))
    await rig.eventually(lambda: len(rig.wires.voltages("core")) > 1)
    await core.inject("short-circuit")
    with pytest.raises(RailFault):
        await ramp
    assert min(rig.wires.voltages("core")) > 800
    await core.remove_fault("short-circuit")
    await core.until(state="on", voltage=1_100_000)


async def test_a_ramp_stops_once_its_supply_is_due_to_go_off_for_a_fault(rig):
    await rig.start(
        board(
            io=switched(),
            main=switched(after=["io"]),
            core=write_only(supply="main", slew_rate="200 mV/s"),
            slow=switched(supply="main", discharge_time="300 ms"),  # main waits for this
        )
    )
    await rig["core"].set_voltage(1_100_000)
    ramp = asyncio.create_task(rig["core"].set_voltage(800_000))
    await rig.sleep(0.12)
    await rig["io"].inject("short-circuit")
    since = rig.now() + 0.01
    await asyncio.gather(ramp, return_exceptions=True)
    await rig["main"].until(state="off")
    assert not rig.wires.voltages("core", since)


@pytest.mark.parametrize("failing", ["io", "main"])
@pytest.mark.parametrize("call", ["enable", "take_hold"])
async def test_no_reply_vouches_for_a_rail_while_a_dip_may_yet_be_a_fault(rig, failing, call):
    slow = {"debounce": "1 s"}
    await rig.start(board(main=switched(**slow), io=switched(supply="main", **slow)))
    await rig[failing].inject("short-circuit")
    with pytest.raises(RailFault):
        await (rig["io"].enable() if call == "enable" else rig["io"].take_hold(reason="decoder"))


@pytest.mark.parametrize("chip", [write_only, readable])
async def test_a_fault_outranks_what_was_read_of_a_returning_rail_before_it(rig, chip):
    await rig.start(board(core=chip(**PINS)))
    core = rig["core"]
    await core.inject("nack")
    with pytest.raises((IO, Unavailable)):
        await core.set_voltage(1_090_000)
    await core.until(state="unavailable")
    await core.inject("stall")
    await core.remove_fault("nack")
    look = asyncio.create_task(core.status())
    await rig.sleep(0.2)  # for it to read a good pin and get stuck on the bus
    await core.inject("glitch", duration_us=10**9)
    await core.until(state="fault")
    await core.remove_fault("stall")
    assert (await look).state == "fault"
    await core.remove_fault("glitch")
    await core.until(state="on", voltage=1_100_000)


async def test_a_stalled_bus_does_not_keep_a_hot_rail_on(rig):
    heat = {"temperature_sensor": WIRED, "critical_temperature": "100 °C", "poll_interval": "10 ms"}
    await rig.start(board(core=write_only(**PINS, **heat)))
    await rig["core"].inject("stall")
    stuck = asyncio.create_task(rig["core"].set_voltage(1_000_000))
    await rig["core"].inject("thermal-warning", temperature=110_000)
    await rig.eventually(lambda: rig.wires.switches() == ["core low"])
    await rig["core"].remove_fault("stall")
    with pytest.raises(RailFault):
        await stuck
    await rig["core"].until(state="latched")


@pytest.mark.parametrize("witness", [{"debounce": "200 ms"}, {"power_good_gpio": None}])
async def test_a_pin_that_floats_up_with_a_failing_supply_does_not_start_its_rail(rig, witness):
    await rig.start(board(main=switched(**witness), idle=switched(supply="main", initial="off")))
    with rig.quiet():
        await rig["main"].inject("short-circuit", duration_us=400_000)
        await rig.eventually(
            lambda: rig.wires.entries("main", "remove") and rig.wires.output("main")
        )
        await rig["main"].until(state="on")
        idle = await rig["idle"].status()
    assert (idle.state, idle.fault_count) == ("off", 0)
    assert not await rig.events("adopted")

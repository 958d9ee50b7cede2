"""Lines that do not obey, flags, lost edges, hiccups, and buses that fail in several ways."""

import errno

import pytest

from tests.core.helpers import OFF, later
from tests.support.boards import PINS, WIRED, board, readable, switched, write_only
from vregd.client import IO, RailFault, Timeout, Unavailable
from vregd.sim import platform

BLIND = {"power_good_gpio": None, "startup_timeout": "50 ms"}
USB = {**BLIND, "fault_gpio": "USB_OC"}


@pytest.mark.parametrize("fault", ["pull-down", "output-only"])
@pytest.mark.parametrize("keys", [BLIND, {"startup_timeout": "50 ms"}], ids=["no pin", "pin"])
@pytest.mark.parametrize("shared", [False, True])
async def test_an_enable_line_that_stays_low_fails_the_start_and_names_drive(
    rig, fault, keys, shared
):
    others = {"b": switched(**keys, enable_gpio="EN")} if shared else {}
    a = switched(**keys, **OFF, enable_gpio="EN")
    await rig.start(board(a=a, **others, leaf=switched(supply="a", **OFF)))
    await rig["a"].inject(fault)
    with pytest.raises(Timeout, match=r'stays low .* drive = "push-pull"'):
        await rig["leaf"].enable()
    assert {rail.state for rail in await rig.client.rails()} == {"off"}
    assert "leaf floating" not in rig.wires.switches()


async def test_push_pull_overcomes_a_pull_down(rig):
    await rig.start(
        board(a=switched(**BLIND, **OFF, enable_gpio={"name": "EN", "drive": "push-pull"}))
    )
    await rig["a"].inject("pull-down")
    await rig["a"].enable()
    assert rig.wires.output("a") == 5000


async def test_a_part_that_push_pull_would_destroy_is_not_advised_it(rig):
    await rig.start(board(a=switched(**BLIND, **OFF, chip="tps40195")))
    await rig["a"].inject("pull-down")
    with pytest.raises(Timeout, match="allows no other drive, so remove the pull-down"):
        await rig["a"].enable()


async def test_an_inverted_line_that_cannot_be_released_is_not_called_off(rig):
    inverted = {"name": "EN", "active_low": True}
    heat = {"temperature_sensor": WIRED, "critical_temperature": "110 °C"}
    await rig.start(board(a=switched(**BLIND, **heat, enable_gpio=inverted)))
    await rig["a"].enable()
    await rig["a"].inject("output-only")
    with pytest.raises(Timeout, match="drive"):
        await rig["a"].disable()
    await rig["a"].inject("thermal-warning", temperature=115_000)
    assert "drive" in (await rig["a"].until(state="unavailable")).state_reason


@pytest.mark.parametrize("shared", [False, True])
async def test_power_good_outweighs_a_line_that_the_soc_reads_low(rig, monkeypatch, shared):
    monkeypatch.setattr(platform.Enable, "read", lambda self: False)  # EN clamps itself
    others = {"b": switched(enable_gpio="EN")} if shared else {}
    await rig.start(board(a=switched(enable_gpio="EN"), **others))
    assert (await rig["a"].status()).state == "on" and not rig.wires.switches()
    await rig["a"].disable()
    await rig["a"].enable()
    assert (await rig["a"].status()).state == "on"


async def test_a_line_that_rises_slowly_is_waited_for(rig):
    await rig.start(board(a=switched(**BLIND, **OFF)))
    await rig["a"].inject("pull-down", duration_us=30_000)
    await rig["a"].enable()
    assert rig.wires.output("a") == 5000


async def test_a_fault_flag_that_is_clear_proves_nothing(rig):
    await rig.start(board(usb=switched(**USB)))
    await rig["usb"].disable()
    await rig.restart()
    status = await rig["usb"].status()
    assert (status.state, status.power_good, rig.wires.switches()) == (
        "off",
        "unknown",
        ["usb low"],
    )


@pytest.mark.parametrize(
    "line", ["OC", {"name": "OC", "active_low": False}, {"chip": "expander", "line": 31}]
)
async def test_a_fault_flag_latches_and_a_restart_keeps_the_latch(rig, line):
    await rig.start(board(usb=switched(**USB | {"fault_gpio": line}, fault_response="latchoff")))
    await rig["usb"].inject("short")
    assert (
        await rig["usb"].until(state="latched")
    ).state_reason == "its fault flag was asserted; mend that, then run: vregctl clear usb"
    flags = [sample.value for sample in await rig.client.trace() if sample.signal == "fault_flag"]
    assert 1 in flags
    await rig.restart()
    assert (await rig["usb"].status()).state == "latched"
    with pytest.raises(RailFault, match="fault flag"):
        await rig["usb"].clear_fault()
    await rig["usb"].remove_fault("short")
    await rig["usb"].clear_fault()


async def test_a_flag_that_two_switches_share_counts_for_those_that_are_on(rig):
    await rig.start(board(a=switched(**USB), b=switched(**USB), c=switched(**USB, **OFF)))
    await rig["a"].inject("short")
    await rig["b"].until(state="fault")
    assert [rail.state for rail in await rig.client.rails()] == ["fault", "fault", "off"]


async def test_lost_edges_may_have_hidden_a_restart(rig):
    await rig.start(board(core=write_only(power_good_gpio=WIRED), other=switched()))
    await rig["core"].set_voltage(1_200_000)
    await rig["other"].inject("chatter", count=100)
    await rig["core"].inject("chatter")
    assert "probably restarted" in (await rig.event("restart")).message
    lost = [
        event.rail for event in await rig.events("glitch") if "edges were lost" in event.message
    ]
    assert lost == ["core"] and not await rig.events("fault")


async def test_contention_of_a_few_milliseconds_is_outlasted(rig):
    await rig.start(board(core=write_only(), gpu=readable()))
    for rail in ("core", "gpu"):
        await rig[rail].set_voltage(1_100_000)
        await rig[rail].inject("contention", duration_us=3000)
        assert await rig[rail].set_voltage(1_110_000) == 1_110_000


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (errno.EAGAIN, "contention.*another master"),
        (errno.ETIMEDOUT, "a time-out.*SCL"),
        (errno.ENXIO, "no acknowledgement.*check its power"),
    ],
)
@pytest.mark.parametrize("make", [write_only, readable])
async def test_bus_errors_are_named_apart(rig, make, code, words):
    await rig.start(board(core=make()))
    await rig["core"].inject("nack", errno=code)
    with pytest.raises((IO, Unavailable), match=words):
        await rig["core"].set_voltage(1_000_000)


async def test_the_pauses_between_retries_hold_up_no_other_chip_on_the_bus(rig):
    await rig.start(board(dead=readable(poll_interval="1 ms"), core=write_only()))
    await rig["core"].set_voltage(1_100_000)
    await rig["dead"].inject("nack")
    since = rig.now()
    await rig["core"].set_voltage(1_200_000)
    assert rig.now() - since < 0.005


@pytest.mark.parametrize(
    ("microseconds", "state"), [(1000, "on"), (45_000, "on"), (10**6, "latched")]
)
async def test_each_hiccup_of_a_lasting_short_counts(rig, microseconds, state):
    keys = {"switching_frequency": "500 kHz", "hiccup_limit": 3}  # a retry each 33.8 ms
    await rig.start(board(core=write_only(**PINS, **keys)))
    await rig["core"].inject("short", duration_us=microseconds)
    await rig.sleep(0.2)
    assert (await rig["core"].status()).state == state


async def test_the_hiccups_of_a_short_that_has_ended_go_on_counting(rig):
    await rig.start(board(core=write_only(**PINS, switching_frequency="500 kHz", hiccup_limit=3)))
    for microseconds in (45_000, 1000):
        await rig["core"].inject("short", duration_us=microseconds)
        await rig.sleep(0.2)
    assert "3 faults reached hiccup_limit" in (await rig["core"].status()).state_reason


@pytest.mark.parametrize("make", [write_only, readable])
async def test_a_chip_whose_supply_feeds_only_its_power_stage_is_not_taken_to_restart(rig, make):
    await rig.start(board(main=switched(), core=make(supply="main", supply_feeds="power-stage")))
    await rig["core"].set_voltage(1_300_000)
    await rig["main"].disable()
    since = rig.now()
    await rig["core"].enable()
    assert set(rig.wires.voltages("core", since)) <= {1300} and rig.wires.output("core") == 1300


async def test_a_tps56921_with_no_bus_is_switched_by_its_pins_alone(rig):
    no_bus = dict.fromkeys(("bus", "min_voltage", "max_voltage"))
    await rig.start(board(a=write_only(**PINS, **no_bus, external_voltage="1.8 V")))
    await rig["a"].disable()
    await rig["a"].enable()
    assert rig.wires.output("a") == 1800 and not rig.wires.entries(kind="i2c")


@pytest.mark.parametrize(
    "witness", [{"power_good_gpio": {"chip": "expander", "line": 31}}, {"voltage_sensor": WIRED}]
)
async def test_a_retry_counts_only_if_a_polled_witness_has_seen_it_fail(rig, witness):
    keys = {"switching_frequency": "500 kHz", "hiccup_limit": 3, "enable_gpio": WIRED}
    await rig.start(board(core=write_only(**keys, **witness)))
    await rig["core"].inject("short", duration_us=1000)
    await rig.sleep(0.005)
    await rig["core"].status()
    await rig.sleep(3)
    assert (await rig["core"].status()).state == "on" and await rig.events("fault")


async def test_lost_edges_of_a_fault_flag_are_no_restart(rig):
    await rig.start(board(core=write_only(**PINS, fault_gpio="OC")))
    await rig["core"].set_voltage(850_000)
    with rig.quiet():
        for level in [False, True] * 200:
            rig.world.circuit.inputs["OC"].on_edge(platform.Edge(rig.now(), level))
        assert "edges were lost" in (await rig.event("glitch")).message
        await rig.sleep(1)


@pytest.mark.parametrize("witness", [{"power_good_gpio": "PG"}, {**BLIND, "voltage_sensor": WIRED}])
async def test_a_tied_pin_or_a_sensor_outweighs_the_line_after_a_restart(rig, monkeypatch, witness):
    tied = switched(power_good_gpio="PG", enable_gpio=None)
    await rig.start(board(a=switched(**witness, **OFF), b=tied))
    monkeypatch.setattr(platform.Enable, "read", lambda self: False)
    await rig["a"].enable()
    await rig.restart()
    assert (await rig["a"].status()).state == "on"


@pytest.mark.parametrize("polled", ["flag", "supply"])
async def test_a_dead_chip_fails_its_start_in_time_beside_a_polled_witness(rig, polled):
    line = {"chip": "expander", "line": 31}
    keys = {"fault_gpio": line} if polled == "flag" else {"supply": "main"}
    await rig.start(
        board(
            main=switched(power_good_gpio=line | {"line": 30}),
            core=readable(software_enable=True, **keys),
        )
    )
    await rig["core"].inject("nack")
    await rig.sleep(0.03)
    since = rig.now()
    with pytest.raises(IO):
        await rig["core"].enable()
    assert rig.now() - since < 0.1


async def test_a_lost_pin_is_polled_until_it_is_back(rig, monkeypatch):
    await rig.start(board(io=switched(enable_gpio=None, poll_interval="20 ms")))
    await rig["io"].inject("gpio-gone")
    await rig["io"].until(state="unavailable")
    await rig.sleep(0.1)
    monkeypatch.setattr(rig.world.platform, "changed", lambda: None)  # no hotplug notice comes
    await rig["io"].remove_fault("gpio-gone")
    await rig.sleep(0.05)
    assert (await rig["io"].properties()).state == "on"


@pytest.mark.parametrize("restarts", [0, 1])
async def test_a_chip_that_answers_through_its_supplys_false_alarm_has_not_restarted(rig, restarts):
    await rig.start(board(main=switched(), core=write_only(supply="main", power_good_gpio=WIRED)))
    await rig["core"].set_voltage(900_000)
    for _ in range(restarts):  # the write that follows a real restart ends the doubt about it
        await rig["core"].inject("brown-out")
        await rig.sleep(1)
    since = rig.now()
    await rig["main"].inject("glitch", duration_us=20_000)
    await rig["core"].until(state="fault")
    await rig.rest()
    assert len(await rig.events("restart")) == restarts
    assert set(rig.wires.voltages("core", since)) <= {900}


async def test_a_supplys_lost_edges_cast_no_doubt_on_a_chip_with_its_own_interrupt(rig):
    seen, blind = write_only(supply="main", power_good_gpio=WIRED), write_only(supply="main")
    await rig.start(board(main=switched(), seen=seen, blind=blind))
    for name in ("seen", "blind"):
        await rig[name].set_voltage(900_000)
    since = rig.now()
    await rig["main"].inject("chatter")
    await rig.rest()
    assert [event.rail for event in await rig.events("restart")] == ["blind"]
    assert not rig.wires.writes("seen", since)


async def test_a_ramp_that_is_halted_after_its_first_write_settles_only_once(rig):
    await rig.start(board(core=write_only(**PINS, settling_time="100 ms")))
    since, call = rig.now(), later(rig["core"].set_voltage(1_200_000))
    await rig.sleep(0.02)
    await rig["core"].inject("glitch", duration_us=300)
    await call
    first, second, *_ = (e["time"] for e in rig.wires.entries("core", "i2c", since))
    assert 0.1 < second - first < 0.12


async def test_a_status_reads_the_line_in_case_its_interrupt_was_missed(rig, monkeypatch):
    await rig.start(board(io=switched(power_good_gpio="PG")))
    monkeypatch.setattr(rig.world.circuit.inputs["PG"], "on_edge", lambda edge: None)
    await rig["io"].inject("short")
    await rig["io"].status()
    await rig.sleep(0.01)
    assert (await rig["io"].properties()).state == "fault"


@pytest.mark.parametrize("key", ["power_good_gpio", "fault_gpio"])
async def test_a_status_waits_out_the_debounce_of_a_polled_line_that_reads_bad(rig, key):
    line = {"chip": "expander", "line": 30}
    await rig.start(board(io=switched(**BLIND | {key: line}, poll_interval="1 s")))
    await rig["io"].inject("short-circuit")
    await rig.sleep(0.1)
    assert (await rig["io"].status()).state == "fault"

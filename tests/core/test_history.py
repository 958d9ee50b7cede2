"""Events and traces outlive the daemon, and a fault's event keeps what was known."""

import json
import os
import random

import pytest

from tests.core.helpers import SLOW, later, outcome
from tests.support.boards import (
    PINS,
    WIRED,
    board,
    kernel,
    readable,
    register,
    switched,
    write_only,
)
from vregd import __version__
from vregd.runtime import events, logbook
from vregd.runtime.records import seal

SENSORS = dict.fromkeys(("voltage_sensor", "current_sensor", "temperature_sensor"), WIRED)


async def test_a_fault_outlives_a_kill_that_follows_it_at_once(rig):
    await rig.start(board(io=switched()))
    await rig["io"].inject("short-circuit")
    fault = await rig.event("fault")
    before = await rig.client.trace()
    await rig.restart()
    assert fault in await rig.client.events()
    assert (await rig.client.trace())[: len(before)] == before
    assert await rig.client.events(after=fault.serial - 1) == (await rig.client.events())[1:]


async def test_a_start_is_an_event_that_says_how_the_last_daemon_ended(rig):
    await rig.start(board(io=switched()))
    await rig.restart()
    await rig.stop()
    await rig.start()
    found = await rig.client.events()
    assert [e.kind for e in found] == ["started", "started", "stopped", "started"]
    assert [e.details.get("Previous") for e in found] == ["none", "crashed", None, "stopped"]
    assert found[0].details["Version"] == __version__
    for count in range(6):
        assert await rig.client.latest_events(count) == found[max(4 - count, 0) :]


async def test_the_trace_shows_what_no_daemon_saw_as_unknown(rig):
    await rig.start(board(core=readable()))
    await rig["core"].set_voltage(1_090_000)
    await rig.restart()
    voltages = [s.value for s in await rig.client.trace() if s.signal == "voltage"]
    assert voltages[-3:] == [1_090_000, -1, 1_090_000]


async def test_the_files_are_bounded_and_a_busy_signal_flushes_no_other(rig):
    await rig.start(board(core=write_only(**PINS), io=switched(soft_start="0.1 ms")))
    await rig["core"].disable()
    await rig["core"].enable()
    sizes = {"events": [], "core.past": []}
    for count in range(1300):
        await rig["io"].disable()
        await rig["io"].enable()
        await rig["core"].set_voltage(1_000_000 + count % 2 * 10_000)
        for name, found in sizes.items():
            found.append((rig.runtime / name).stat().st_size)
    assert max(sizes["events"]) < 2 * 120 * events.EVENTS_KEPT and max(sizes["core.past"]) < 40_000
    assert all(found != sorted(found) for found in sizes.values())
    kept = await rig.client.events()
    await rig.restart()
    assert (await rig.client.events())[:-1] == kept[1:] and len(kept) == events.EVENTS_KEPT
    enables = [s.value for s in await rig.client.trace() if s[1:3] == ("core", "enable")]
    assert enables == [1, 0, 1, -1, 1]


async def test_no_reply_waits_for_the_history(rig, monkeypatch):
    await rig.start(board(io=switched()))
    append, replies = logbook.Logbook.append, []

    def spy(book, lines):
        if b"turned off" in lines:
            replies.extend(rig.wires.entries(kind="reply"))
        append(book, lines)

    monkeypatch.setattr(logbook.Logbook, "append", spy)
    await rig["io"].disable()
    assert len(replies) == 1


@pytest.mark.parametrize("obstacle", [os.mkdir, os.mkfifo, lambda path: os.symlink("/none", path)])
async def test_history_that_cannot_be_kept_stops_nothing(rig, obstacle):
    for name in ("events", "events.new", "io.past"):
        obstacle(rig.runtime / name)
    await rig.start(board(io=switched()))
    for _ in range(3):
        await rig["io"].disable()
        await rig["io"].enable()
    assert len(await rig.client.events()) == 7
    assert 1 <= rig.log.count("cannot keep the history") <= 2


async def test_history_comes_back_whole_after_its_file_was_removed(rig):
    await rig.start(board(io=switched()))
    await rig["io"].disable()
    (rig.runtime / "events").unlink()
    await rig["io"].enable()
    await rig.restart()
    kinds = [event.kind for event in await rig.client.events()]
    assert kinds == ["started", "disabled", "enabled", "started"]


async def test_history_of_another_boot_is_not_taken_up(rig):
    await rig.start(board(io=switched()))
    await rig["io"].disable()
    rig.kill()
    for path in (rig.runtime / "events", rig.runtime / "io.past"):
        path.write_bytes(path.read_bytes().replace(b'"boot":"boot"', b'"boot":"last"'))
    since = rig.now()
    await rig.start()
    assert [event.details["Previous"] for event in await rig.client.events()] == ["none"]
    assert min(sample.time_us for sample in await rig.client.trace()) >= int(since * 1e6)


async def test_a_damaged_file_costs_only_its_damaged_lines(rig):
    await rig.start(board(io=switched()))
    for _ in range(5):
        await rig["io"].disable()
        await rig["io"].enable()
    good, dice = await rig.client.events(), random.Random(1)
    files = {path: path.read_bytes() for path in (rig.runtime / "events", rig.runtime / "io.past")}
    odd = [None, -1, 2**64, 1.5, True, "\0", "\ud800", [], ["a"], {"a": None}, {"\0": 1}]
    forged = [[*good[3][:at], value, *good[3][at + 1 :]] for at in range(6) for value in odd]
    forged = [fields for fields in (*forged, [], good[3][:5], 7) if fields != list(good[3])]
    for round_ in range(40):
        rig.kill()
        for path, raw in files.items():
            header, *lines = raw.splitlines(keepends=True)
            line = bytearray(lines[at := dice.randrange(len(lines))])
            line[dice.randrange(len(line) - 1)] ^= dice.randrange(1, 256)
            lines[at] = bytes(line)
            lines[3:3] = [seal(json.dumps(f).encode()) + b"\n" for f in forged[round_::40]]
            path.write_bytes(b"".join([header, *lines])[: -dice.randrange(1, 9)])
        await rig.start()
        found = (await rig.client.events())[:-1]
        assert all(event in good for event in found) and len(found) >= len(good) - 2
        assert len(await rig.client.trace()) > 20


async def test_a_removed_rail_takes_its_trace_with_it(rig):
    await rig.start(board(io=switched(), usb=switched()))
    rig.describe(board(io=switched()))
    await rig.client.reload()
    assert [path.name for path in rig.runtime.glob("*.past")] == ["io.past"]


async def test_a_fault_keeps_what_was_known_at_that_moment(rig):
    await rig.start(board(core=readable(**PINS, **SENSORS, **SLOW)))
    hold = await rig["core"].take_hold(1_110_000, reason="decoder")
    await rig["core"].status()
    ramp = later(outcome(hold.update(1_200_000)))
    await rig.sleep(0.125)
    await rig["core"].inject("short-circuit")
    details = (await rig.event("fault")).details
    await ramp
    ages = {key: details.pop(key) for key in list(details) if key.endswith("AgeUs")}
    assert len(ages) == 4 and all(0 <= age < 200_000 for age in ages.values())
    assert 1_110_000 < details.pop("MeasuredVoltage") <= 1_140_000
    assert details == {
        "Voltage": rig.wires.voltages("core")[-1] * 1000,
        "RampingTo": 1_200_000,
        "PowerGoodPin": 0,
        "Status": "power-good=1 thermal-warning=0 thermal-shutdown=0",
        "MeasuredCurrent": 1_500_000,
        "Temperature": 45_000,
        "HoldCount": 1,
        "Holders": 'held at 1.20 V or more by uid 0, pid 1 for "decoder"',
        "LastChange": "UpdateHold by uid 0, pid 1",
    }


async def test_a_fault_claims_no_voltage_that_was_only_assumed(rig):
    await rig.start(board(core=write_only(**PINS), logic=kernel()))
    for name in ("core", "logic"):
        await rig[name].inject("short-circuit")
        await rig[name].until(state="fault")
    core, logic = (event.details for event in await rig.events("fault"))
    assert core == {"AssumedVoltage": 1_100_000, "PowerGoodPin": 0, "HoldCount": 0}
    assert "over_current=1" in logic["Status"]


LATCHES = {**PINS, "fault_response": "latchoff", "poll_interval": "10 s"}
CACHED = {"hwmon": "core", "channel": "temp1", "update_interval": "1 s"}


@pytest.mark.parametrize(
    "rail",
    [
        switched(**LATCHES, temperature_sensor=WIRED, critical_temperature="110 °C"),
        switched(**LATCHES, temperature_sensor=CACHED, critical_temperature="110 °C"),
        switched(**LATCHES, temperature_sensor=WIRED),
        switched(**PINS, temperature_sensor=WIRED, hiccup_timeout="50 ms"),
        readable(**PINS, hiccup_timeout="50 ms", poll_interval="10 s"),
        register("tps62873", **LATCHES),
    ],
)
async def test_a_chip_that_shut_down_from_heat_still_says_so_when_it_has_cooled(rig, rail):
    await rig.start(board(core=rail))
    await rig["core"].inject("over-temperature", duration_us=1_500_000)
    await rig.sleep(12)
    for _ in range(2):
        reason = (await rig["core"].until(state="latched")).state_reason
        assert "over-temperature" in reason or "while it was hot at 175 °C" in reason
        assert reason.endswith("vregctl clear core")
        await rig.restart()


@pytest.mark.parametrize(
    ("debounce", "poll", "cause"),
    [
        ("1 ms", "500 ms", "power-good fell, from over-temperature at 175 °C"),
        ("500 ms", "10 ms", "175 °C is past critical_temperature"),
    ],
)
async def test_heat_is_named_whether_the_pin_or_the_sensor_shows_it_first(
    rig, debounce, poll, cause
):
    sensed = {"temperature_sensor": WIRED, "critical_temperature": "110 °C", "poll_interval": poll}
    await rig.start(board(io=switched(**LATCHES | sensed, debounce=debounce)))
    await rig["io"].inject("over-temperature")
    await rig.sleep(1)
    assert (await rig["io"].status()).concerns[0] == ("latched", "io", cause)


async def test_a_sensor_without_limits_does_not_call_a_hot_rail_cool(rig):
    await rig.start(board(io=switched(**LATCHES, temperature_sensor=WIRED)))
    await rig["io"].inject("over-temperature")
    await rig["io"].until(state="latched")
    assert (await rig["io"].status()).concerns[1] == ("thermal", "io", "it is still hot")
    await rig["io"].remove_fault("over-temperature")
    assert (await rig["io"].status()).concerns[1] == ("thermal", "io", "it has cooled")


@pytest.mark.parametrize("limit", ["warn_temperature", "critical_temperature"])
async def test_a_rail_below_its_own_limit_is_not_called_hot(rig, limit):
    await rig.start(board(io=switched(**LATCHES, temperature_sensor=WIRED, **{limit: "140 °C"})))
    await rig["io"].inject("thermal-warning", temperature=130_000)
    await rig["io"].inject("short-circuit")
    await rig.sleep(1)
    assert (await rig["io"].status()).concerns == [("latched", "io", "power-good fell")]


async def test_a_latch_off_waits_no_more_than_a_moment_for_a_stuck_bus_to_tell_of_heat(rig):
    await rig.start(board(core=register("tps62873", **LATCHES, debounce="1 ms")))
    await rig["core"].inject("stall", duration_us=1_000_000)
    await rig["core"].inject("short-circuit")
    began = rig.now()
    await rig.eventually(rig.wires.switches)
    assert rig.wires.entries("core", "enable")[0]["time"] - began < 0.015


async def test_heat_that_comes_after_a_short_is_not_blamed_for_it(rig):
    await rig.start(board(io=switched(**LATCHES, temperature_sensor=WIRED)))
    await rig["io"].inject("short-circuit")
    await rig.sleep(3)
    await rig["io"].inject("over-temperature")
    assert (await rig["io"].status()).concerns == [("latched", "io", "power-good fell")]


@pytest.mark.parametrize("fault", ["nack", "lost-ack"])
async def test_a_retry_that_succeeded_is_an_event_but_not_a_flood(rig, fault):
    await rig.start(board(core=write_only()))
    await rig["core"].set_voltage(1_100_000)
    for count in range(5):
        await rig.sleep(60 * (count == 4))
        await rig["core"].inject(fault, count=1)
        await rig["core"].set_voltage(1_110_000 + count * 10_000)
    assert [event.details for event in await rig.events("retry")] == [{"Count": 1}, {"Count": 4}]

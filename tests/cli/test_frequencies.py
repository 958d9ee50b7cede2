"""vregctl and the real daemon, on rails that feed clocks."""

import io
import json
import sys
from xml.etree import ElementTree

import pytest
from vcd.reader import TokenKind, tokenize

from tests.support.boards import PINS, board, clock, kernel, pwm, readable, register, select
from tests.support.rig import vregctl

MHZ = 1_000_000
CPU = {"clock": {"cpu": clock("core")}}
#: Its points lie below the limits, on one voltage, off the grid, and above the limits.
ODD = {"100 MHz": "0.7 V", "200 MHz": "0.8 V", "300 MHz": "905 mV", "400 MHz": "905 mV"}
ODD |= {"500 MHz": "1.1 V", "600 MHz": "1.35 V"}
MIXED = board(
    {
        "clock": {
            "gpu": clock("odd", devfreq="gpu", points=ODD),
            "cpu": clock("both"),
            "l3": clock("both", devfreq="l3", points={"500 MHz": "0.9 V", "1 GHz": "1.2 V"}),
        }
    },
    odd=readable(),
    both=readable(),
    plain=readable(),
    logic=kernel(),
)


def last(rig, kind, rail="core"):
    return rig.wires.entries(rail, kind)[-1]["frequency"] // MHZ


async def test_set_goes_to_the_lowest_point_at_or_above_a_frequency(rig):
    await rig.start(board(CPU, core=readable(**PINS)))
    for line, answer in [
        ("set core 1GHz", "core: 0.95 V; cpu up to 1 GHz"),
        ("set core 1001 MHz", "core: 1.10 V; cpu up to 1.4 GHz"),
        ("set core 1,8ghz --clock cpu", "core: 1.25 V; cpu up to 1.8 GHz"),
        ("set core 1MHz", "core: 0.90 V; cpu up to 600 MHz"),
        ("disable core", "core: off"),
        ("set core 1GHz", "core: is off, and will go to 0.95 V when it is enabled"),
        ("enable core", "core: on at 0.95 V"),
    ]:
        done = rig.vregctl(*line.split())
        assert (done.returncode, done.stdout) == (0, f"{answer}\n"), done
    plan = json.loads(rig.vregctl("--json", "set", "core", "1.4GHz", "--dry-run").stdout)
    assert (plan["Steps"][-1]["Voltage"], last(rig, "ceiling")) == (1_100_000, 1000)
    done = json.loads(rig.vregctl("--json", "set", "core", "1.4GHz").stdout)
    assert done == {"Name": "core", "Voltage": 1_100_000, "Clocks": {"cpu": 1400 * MHZ}}


async def test_set_copes_with_odd_points_and_with_several_clocks(rig):
    await rig.start(MIXED)
    for line, answer in [
        ("odd 100MHz", "odd: 0.80 V; gpu up to 200 MHz"),
        ("odd 300MHz", "odd: 0.91 V (rounded up to the chip's grid); gpu up to 400 MHz"),
        ("both 1GHz --clock l3", "both: 1.20 V; cpu up to 1.4 GHz, l3 up to 1 GHz"),
    ]:
        assert rig.vregctl("set", *line.split()).stdout == f"{answer}\n"


async def test_a_hold_by_frequency_bounds_the_ceiling(rig):
    await rig.start(MIXED)
    status = (sys.executable, "-m", "vregd.cli", "--bus", rig.address, "--json", "status", "odd")
    for request, bounds, window, ceiling in [
        (800_000, "--min 250MHz", (910, 0), 400),
        (1_200_000, "--max 499MHz", (0, 1090), 400),
        (1_200_000, "--max 399MHz", (0, 900), 200),
        (800_000, "--min 400MHz --max 400MHz", (910, 1090), 400),
        (800_000, "--min 1V --max 500MHz", (1000, 0), 400),
        (1_200_000, "--max 9GHz", (0, 0), 500),
    ]:
        await rig["odd"].set_voltage(request)
        held = json.loads(rig.vregctl("hold", "odd", *bounds.split(), "--", *status).stdout)
        (hold,) = held["Holds"]
        assert (hold["Min"] // 1000, hold["Max"] // 1000) == window, bounds
        assert held["Clocks"] == {"gpu": ceiling * MHZ}, bounds
    assert held["OperatingPoints"]["gpu"][0] == {"Frequency": 100 * MHZ, "Voltage": 700_000}


async def test_a_frequency_that_cannot_be_had_is_refused_with_the_remedy(rig):
    await rig.start(MIXED)
    for line, error, words in [
        ("set plain 1GHz", "NotSupported", "has no clock, so"),
        ("hold plain --max 1GHz -- true", "NotSupported", "give a voltage"),
        ("set logic 1GHz", "NotSupported", "a kernel driver owns it"),
        ("inject odd meteor", "InvalidArgs", "crash, clock-stuck, clock-raised, clock-failure"),
        ("set both 1GHz", "Usage", "as in: --clock cpu"),
        ("set both 1GHz --clock cpus", "NotFound", 'did you mean "cpu"?'),
        ("set both 1V --clock cpu", "Usage", "--clock goes with a frequency"),
        ("set both 2GHz --clock cpu", "OutOfRange", "point of cpu; ask for at most 1.8 GHz"),
        ("set odd 600MHz", "OutOfRange", "past its max_voltage; ask for at most 500 MHz"),
        ("hold odd --max 150MHz -- true", "OutOfRange", "ask for at least 200 MHz"),
        ("hold odd --min 300MHz --max 300MHz -- true", "InvalidArgs", "no voltage allows"),
        ("hold odd --min 200MHz --max 100MHz -- true", "OutOfRange", "at least 200 MHz"),
        ("set odd 1.2THz", "Usage", 'write a frequency such as "1.2 GHz"'),
        ("set odd 0Hz", "Usage", "is not within"),
    ]:
        with rig.quiet("refusal is free"):
            found = json.loads(rig.vregctl("--json", *line.split()).stdout)
        assert found["Error"] == error and words in found["Message"], (line, found)


async def test_a_stuck_clock_fails_the_command_and_keeps_the_voltage(rig):
    await rig.start(board({"clock": {"cpu": clock("core", timeout="200 ms")}}, core=readable()))
    assert rig.vregctl("inject", "core", "clock-stuck").returncode == 0
    done = json.loads(rig.vregctl("--json", "set", "core", "600MHz").stdout)
    assert (done["Error"], rig.wires.output("core")) == ("Timeout", 1100)
    assert "cpu" in done["Message"]


async def test_a_ceiling_that_another_program_raises_is_put_back(rig):
    await rig.start(board(CPU, core=readable()))
    await rig["core"].until(clocks={"cpu": 1400 * MHZ})
    rig.vregctl("inject", "core", "clock-raised")
    await rig.event("clock")
    await rig.eventually(lambda: last(rig, "clock") == last(rig, "ceiling") == 1400)


@pytest.mark.parametrize("after", [0, 1])
@pytest.mark.parametrize(
    "rail", [pwm, select, lambda: register("syr827")], ids=["pwm", "select", "syr827"]
)
async def test_a_daemon_killed_in_a_ramp_leaves_a_safe_pair_and_the_next_goes_on(rig, rail, after):
    await rig.start(board(CPU, core=rail()))
    await rig["core"].set_voltage(1_250_000)
    for goal, millivolts in ((600, 900), (1800, 1250)):
        await rig["core"].inject("crash", count=1, after=after)
        assert rig.vregctl("set", "core", f"{goal}MHz").returncode == 3
        assert rig.daemon.wait() == -9
        assert last(rig, "clock") == last(rig, "ceiling") == 600
        await rig.start()
        await rig["core"].until(voltage=millivolts * 1000, clocks={"cpu": goal * MHZ})
        await rig.eventually(lambda: last(rig, "clock") == goal)  # noqa: B023
        assert rig.wires.output("core") == millivolts


async def test_a_restart_does_not_dip_the_clock(rig):
    await rig.start(board(CPU, core=pwm()))
    await rig["core"].set_voltage(1_100_000)
    await rig.eventually(lambda: last(rig, "clock") == 1400)
    since = rig.now()
    with rig.quiet():
        await rig.restart()
        await rig["core"].until(voltage=1_100_000, clocks={"cpu": 1400 * MHZ})
    entries = rig.wires.entries("core", "clock", since) + rig.wires.entries(
        "core", "ceiling", since
    )
    assert {entry["frequency"] for entry in entries} == {1400 * MHZ}


async def test_status_shows_clocks_and_each_kind_of_part_in_80_columns(rig):
    long = clock("core", devfreq="gpu", points=ODD)
    rails = {"core": pwm(supply="logic"), "sel": select(min_voltage="1 V"), "logic": kernel()}
    await rig.start(
        board({"clock": {"cpu": clock("core"), "x" * 60: long}}, **rails, idle=pwm()),
        presets={"idle": {"enabled": False}},
    )
    await rig["core"].set_voltage(1_100_000)
    for line, phrases in {
        "status": ["core: cpu up to 1.4 GHz", "? assumed: the PWM is stopped"],
        "tree": ["the kernel's vdd_logic", "PWM core.pwm channel 0"],
        "status core": [
            "Clock: cpu up to 1.4 GHz",
            "1.4 GHz from 1.10 V (the ceiling)",
            "600 MHz from 1.35 V (past the limits)",
            "1.40 V in suspend",
        ],
        "status sel": ["Limits: 1.00 V, 1.10 V, 1.25 V\n"],
        "status logic": ["the kernel responds"],
    }.items():
        shown = rig.vregctl(*line.split()).stdout
        assert all(phrase in shown for phrase in phrases) and "Mode" not in shown, shown
        assert max(map(len, shown.splitlines())) <= 80


async def test_the_shell_is_offered_points_clocks_and_the_new_faults(rig):
    await rig.start(MIXED)
    for typed, offered in [
        ("set both ", "500MHz 600MHz 1GHz 1.4GHz 1.8GHz"),
        ("set plain ", ""),
        ("hold odd --max 1", "100MHz"),
        ("set both 1GHz --clock ", "cpu l3"),
        ("inject odd clock-st", "clock-stuck clock-stall"),
    ]:
        done = vregctl("complete-word", "--bus", rig.address, *typed.split(" "))
        assert done.stdout.split() == offered.split(), typed


async def test_a_trace_has_the_ceiling_around_the_voltage_and_a_name_stays_text(rig):
    await rig.start(board({"clock": {"<a $end": clock("core")}}, core=readable(max_step="20 mV")))
    for voltage in (1_100_000, 1_080_000, 1_100_000):
        await rig["core"].set_voltage(voltage)
    values = [
        token.data.value
        for token in tokenize(io.BytesIO(rig.vregctl("trace", "--format", "vcd").stdout.encode()))
        if token.kind is TokenKind.CHANGE_REAL
    ]
    assert values[-4:] == [1000, 1.08, 1.1, 1400]
    drawn = ElementTree.fromstring(rig.vregctl("trace", "--format", "svg").stdout)
    assert "<a $end max" in {element.text for element in drawn.iter()}

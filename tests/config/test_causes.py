"""A message names the real cause, and a fix that is safe to follow."""

import re

import pytest

from tests.config.findings import assert_finds, buck, case, cases, fixed, one
from tests.config.test_controls import BINARY, CHANNEL, coupled, syr827, x96
from tests.support.boards import board, clock, kernel, register, select, write_only
from vregd.chips import PARTS
from vregd.core import ramp
from vregd.text import volts

KERNEL = 'write "kernel" to watch it'


def named(chip, finding):
    return one(chip, {"chip": chip}, f"error: chip: .*{finding}")


@cases(
    *(
        named(chip, f"is not supported, and .*differ.*; {KERNEL}")
        for chip in (
            *("tps62860", "TPS62861", "tps62874", "tps62877-Q1", "tps6287b10", "syr837"),
            *("tcs4526", "tcs,tcs4526"),
        )
    ),
    *(
        named(chip, rf"did you mean .*\? Parts with similar numbers may differ.*{KERNEL}")
        for chip in ("tps62865", "tps5692", "rk8604", "fan53200", "ti,tps62360")
    ),
    named("pwm-regulator", 'write "pwm"$'),
    named("regulator-gpio", 'write "gpio-select"$'),
    named("regulator-fixed", 'write "fixed"$'),
    named("silergy,syr827", 'write "syr827" if the chip is marked so'),
    named("kernal", r'did you mean "kernel"\?$'),
    named("pwm_regulator", r'did you mean "pwm"\?$'),
)
def test_an_unknown_chip(load, description, findings):
    assert_finds(load(description), findings)


@pytest.mark.parametrize("chip", [None, 5, "", "lm317"])
def test_the_list_of_parts_is_whole(load, chip):
    (problem,) = load(board(a={"chip": chip})).problems
    assert ", ".join(PARTS) in problem.fix


@cases(
    one("a negative bank", syr827(bank=-1), "error: bank: .*choose from 0, 1$"),
    one("a bank in quotes", syr827(bank="0"), "error: bank: .*whole number; .*without quotes"),
    one("half a bank", syr827(bank=0.5), "error: bank: .*whole number; .*in digits alone"),
    one("an absurd bank", syr827(bank=2**70), "error: bank: no chip has such a setting"),
    one(
        "a negative option",
        write_only(power_good_blanking=-1, boot_voltage="1.1 V"),
        "error: power_good_blanking: .*choose from 0, 4, 8, 16$",
    ),
    one("no faults", fixed("EN", hiccup_limit=0), "error: hiccup_limit: .*; give 1 to 10000$"),
    one("a negative user", fixed(allow_users=-1), "error: allow_users: .*out of range"),
    one(
        "a scale of zero",
        fixed(voltage_sensor={"hwmon": "a", "channel": "in1", "scale": 0}),
        "error: voltage_sensor: scale: this factor is out of range",
    ),
    one("an empty name", select(select_gpios=""), "error: select_gpios: the name is empty"),
    one("a list for a name", fixed(supply=["b"]), "error: supply: this must be a single name"),
    one(
        "a step that passes over the limits",
        x96(voltage_step="300 mV", max_voltage="1 V"),
        'error: voltage_step: .*min_voltage, "731 mV", to max_voltage, "1 V": '
        "the nearest are 0.721 V and 1.021 V; choose a smaller step",
    ),
    one(
        "limits between two codes",
        syr827(min_voltage="1.001 V", max_voltage="1.01 V"),
        'error: min_voltage: no voltage of the chip .*"1.001 V".*"1.01 V".*1.00 V and 1.0125 V',
    ),
    one(
        "limits between two states",
        select(min_voltage="1.01 V", max_voltage="1.09 V"),
        "error: min_voltage: no state lies .*1.00 V and 1.10 V",
    ),
    one(
        "swapped limits",
        x96(min_voltage="1 V", max_voltage="0.8 V"),
        'error: min_voltage: "1 V" is above max_voltage, "0.8 V"',
    ),
    one(
        "a default that is outside the limits only once it is rounded",
        syr827(max_voltage="1.01 V", default_voltage="1.005 V"),
        "error: default_voltage: 1.005 V rounds up .*choose 0.80 V to 1.00 V",
    ),
    case(
        "a point that is above the limit only on the grid",
        board(
            {"clock": {"c": clock("a", points={"1 GHz": "1.005 V"})}},
            a=syr827(max_voltage="1.01 V"),
        ),
        "error: clock c: points: .*max_voltage of a, 1.01 V, which is 1.00 V on its grid",
    ),
)
def test_a_wrong_value(load, description, findings):
    assert_finds(load(description), findings)


def slip(name, finding, **keys):
    description = board({"clock": {"c": clock("a", **keys)}}, a=syr827())
    return case(name, description, f"warning: clock c: {finding}")


@cases(
    slip("kHz for MHz", "points: 1.2 MHz is unusually small", points={"1200 kHz": "1 V"}),
    slip("mV for V", "points: 0.001 V is unusually small", points={"1 GHz": "1 mV"}),
    slip("s for ms", "timeout: 200 s is unusually large", timeout="200 s"),
    one(
        "µs for ns",
        x96(pwm=CHANNEL | {"period": "1250 us"}),
        "warning: pwm: a period of 1.25 ms is unusually large; check its unit",
    ),
    one("a slow PWM", x96(pwm=CHANNEL | {"period": "12218 ns"})),
    one(
        "a calibration",
        x96(duty={"1 mV": "100 %", "1022 mV": "0 %"}),
        "warning: duty: 0.001 V is unusually small",
    ),
    one("a state", select(states={"1.1 mV": 0, "1.3 V": 1}), "warning: states: 0.0011 V is unus"),
    one("a step", syr827(max_step="25 V"), "warning: max_step: 25.00 V is unusually large"),
    one("a load's limit", fixed(min_voltage="4.5 mV"), "warning: min_voltage: .*unusually small"),
    one("a kernel's limit", kernel(max_voltage="900 V"), "warning: max_voltage: .*unusually large"),
    case(
        "a spread",
        coupled(syr827(), syr827(), max_spread="200 V"),
        "warning: rail a: coupled: 200.00 V is unusually large",
    ),
)
def test_a_slip_of_the_unit(load, description, findings):
    assert_finds(load(description), findings)


def tps6287x(**keys):
    return register("tps62870", **{"variant": "range-3", "max_voltage": "1.9 V", **keys})


FEEDER = register("tps62871", variant="range-3", min_voltage="2.8 V", max_voltage="3.35 V")


@cases(
    one("an unknown input", tps6287x()),
    one("just enough", tps6287x(input_voltage="3.3 V")),
    one("another part", buck(input_voltage="2 V")),
    one(
        "the low end of a range",
        tps6287x(input_voltage={"min": "3.2 V", "max": "3.4 V"}),
        "warning: input_voltage: .*1.90 V is within 1.40 V of an input of 3.20 V.*give it 3.30 V",
    ),
    one(
        "the boot voltage",
        tps6287x(input_voltage="3.3 V", boot_voltage="2 V"),
        "warning: input_voltage: an output of 2.00 V .*boot_voltage$",
        "warning: boot_voltage: .*outside its limits",
    ),
    case(
        "a fixed supply",
        board(a=tps6287x(supply="b"), b=fixed(external_voltage="3 V")),
        "warning: rail a: supply: .*within 1.40 V",
    ),
    case(
        "an adjustable supply",
        board(a=tps6287x(supply="b"), b=FEEDER),
        'warning: rail a: supply: .*; write dropout = "1.40 V"',
    ),
    case(
        "too small a dropout",
        board(a=tps6287x(supply="b", dropout="1 V"), b=FEEDER),
        'warning: rail a: supply: .*input of 2.90 V.*; write dropout = "1.40 V"',
    ),
    case("the dropout that it asks for", board(a=tps6287x(supply="b", dropout="1.4 V"), b=FEEDER)),
)
def test_the_headroom_of_a_tps6287x(load, description, findings):
    assert_finds(load(description), findings)


@pytest.mark.parametrize("keys", [{}, {"max_voltage": "1.1 V"}, {"max_step": "300 mV"}], ids=str)
def test_the_detour_in_the_warning_is_the_one_that_the_daemon_takes(load, keys):
    verdict = load(board(a=select(states=BINARY, **keys)))
    rail, ends = verdict.board.rails["a"], (ramp.Level(1_000_000), ramp.Level(1_100_000))
    limits = rail.min_voltage, rail.max_voltage
    detour, _ = ramp.plan(*ends, rail.part.control, ramp.Pace.of(rail), limits)
    assert re.search("passes (.*)", verdict.problems[0].cause)[1] == volts(detour.level.voltage)

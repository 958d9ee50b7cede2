"""Rails on a PWM, on select lines and on register chips."""

import pytest

from tests.config.findings import assert_finds, buck, case, cases, en, fixed, one
from tests.support.boards import WIRED, board, pwm, register, select
from vregd.hardware import LineSpec, PwmSpec

CHANNEL = {"chip": "ff802000.pwm", "channel": 1, "period": "1250 ns"}
BINARY = {"0.9 V": 0, "1 V": 1, "1.1 V": 2, "1.2 V": 3}


def x96(**keys):
    duty = {"721 mV": "100 %", "1022 mV": "0 %"}
    limits = {"min_voltage": "731 mV", "max_voltage": "1022 mV"}
    return pwm(**{"pwm": CHANNEL, "duty": duty, **limits, **keys})


def syr827(**keys):
    return register("syr827", **keys)


def coupled(one, other, **bounds):
    return board(a=one | {"coupled": {"with": "b", **bounds}}, b=other)


def test_a_pwms_grid_runs_from_the_lower_point_and_includes_the_upper(load):
    rail = load(board(a=x96(min_voltage="0.725 V", default_voltage="0.9 V"))).board.rails["a"]
    assert list(rail.part.control.grid.voltages) == [*range(721_000, 1_022_000, 10_000), 1_022_000]
    assert (rail.min_voltage, rail.default_voltage, rail.max_step) == (731_000, 901_000, 10_000)
    assert rail.pwm == PwmSpec("ff802000.pwm", 1, 1250)
    assert (rail.duty, rail.external_voltage) == (((721_000, 1), (1_022_000, 0)), 0)


@pytest.mark.parametrize(
    ("keys", "millivolts"),
    [
        ({}, (900, 1250, 150)),
        ({"max_voltage": "1.2 V"}, (900, 1100, 100)),
        ({"states": BINARY}, (900, 1200, 200)),
        ({"states": {"1.1 V": 0, "1.3 V": 1}, "min_voltage": "1.2 V"}, (1300, 1300, 200)),
    ],
)
def test_select_lines_have_default_limits_and_the_least_step_that_will_do(load, keys, millivolts):
    rail = load(board(a=select(**keys))).board.rails["a"]
    assert (rail.min_voltage, rail.max_voltage, rail.max_step) == tuple(
        each * 1000 for each in millivolts
    )


def test_select_lines_are_push_pull(load):
    lines = ["S0", {"name": "S1", "active_low": True}]
    assert load(board(a=select(select_gpios=lines))).board.rails["a"].select_gpios == (
        LineSpec("S0", drive="push-pull"),
        LineSpec("S1", active_low=True, drive="push-pull"),
    )


@pytest.mark.parametrize(("variant", "step"), [("0A", 2_500), ("1a", 5_000), ("2A", 10_000)])
def test_the_variant_chooses_the_grid_and_with_it_the_default_step(load, variant, step):
    table = register("tps62868", variant=variant, bank=1, max_voltage="0.83 V")
    rail = load(board(a=table)).board.rails["a"]
    assert (rail.variant, rail.bank, rail.max_step) == (variant.upper(), 1, step)
    assert rail.part.control == rail.part.controls[variant.upper(), 1]


@pytest.mark.parametrize("rail", [x96(), select(), syr827()], ids=lambda rail: rail["chip"])
def test_the_same_file_loads_equal_so_that_a_reload_sees_no_change(load, rail):
    first, second = (load(board(a=rail)).board.rails["a"] for _ in range(2))
    assert first == second and hash(first.part.control) == hash(second.part.control)


@cases(
    one("no calibration", x96(duty=None), "error: duty: a pwm part needs this"),
    one("no step", x96(voltage_step=None), "error: voltage_step: a pwm part needs this"),
    one("no limit", x96(max_voltage=None), "error: max_voltage: a pwm part needs both limits"),
    one("no period", x96(pwm=CHANNEL | {"period": "0 ns"}), "error: pwm: period: .*not within"),
    one("one point", x96(duty={"1 V": "5 %"}), "error: duty: .*two voltages"),
    one("a flat line", x96(duty={"1 V": "5 %", "2 V": "5 %"}), "error: duty: .*different duties"),
    one("one voltage", x96(duty={"1 V": "5 %", "1V0": "9 %"}), "error: duty: .*given twice"),
    one("too much duty", x96(duty={"1 V": "101 %", "2 V": "0 %"}), "error: duty: .*0 to 100 %"),
    one("a limit beyond", x96(min_voltage="0.7 V"), "error: min_voltage: .*points of duty"),
    one("a step in volts", x96(voltage_step="10 V"), "error: voltage_step: .*check its unit"),
    one(
        "an endless grid",
        x96(duty={"0.5 V": "0 %", "500 V": "100 %"}),
        "error: voltage_step: this makes more than 4096 steps",
    ),
    one(
        "a step finer than a nanosecond",
        x96(pwm=CHANNEL | {"period": "25 ns"}),
        "error: voltage_step: 1 ns .* is 0.01204 V, which is more than a step; .* 301 ns or more",
    ),
    one(
        "a last step finer than a nanosecond",
        x96(pwm=CHANNEL | {"period": "300 ns"}),
        "error: voltage_step: .*more than the last step, of 0.001 V",
    ),
    one("the period that it asks for", x96(pwm=CHANNEL | {"period": "301 ns"})),
    one("a divider", x96(external_voltage="1 V"), "error: external_voltage: .*no divider mode"),
    one("a bus", x96(address=0x34), "error: address: a pwm part has no I2C"),
    one("a boot voltage", x96(boot_voltage="1 V"), "error: boot_voltage: .*nearest is 1.001 V"),
    one(
        "suspend above the limits",
        x96(max_voltage="1.011 V"),
        "warning: pwm: .*suspend, which gives 1.022 V, above max_voltage, 1.011 V",
    ),
    one(
        "suspend gives a duty of 0, also if the signal is inverted",
        x96(pwm=CHANNEL | {"inverted": True}, max_voltage="1.011 V"),
        "warning: pwm: .*suspend, which gives 1.022 V, above max_voltage, 1.011 V",
    ),
    one(
        "suspend below the limits",
        x96(pwm=CHANNEL | {"inverted": True}, duty={"721 mV": "0 %", "1022 mV": "100 %"}),
        "warning: pwm: .*suspend, which gives 0.721 V, below min_voltage, 0.731 V",
    ),
    one("a filter that is not that fast", x96(slew_rate="8 mV/µs"), "warning: slew_rate: "),
    one("a key of another part", fixed(pwm=CHANNEL), 'error: pwm: .*for chip = "pwm"'),
    case("one channel twice", board(a=x96(), b=x96()), "error: rail b: pwm: .*pwm of a already"),
    case("two channels", board(a=x96(), b=x96(pwm=CHANNEL | {"channel": 0}))),
    case("a name against the limits", board(vdd_3v3=x96()), "warning: .*name says 3.30 V"),
    case("a name within them", board(vdd_0v9=x96())),
)
def test_a_pwm(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    one("a Gray code", select()),
    one(
        "a binary code",
        select(states=BINARY),
        "warning: states: .*from 1.00 V to 1.10 V passes 1.20 V;",
    ),
    one(
        "a pattern in between that is no state",
        select(states={"1 V": 1, "1.1 V": 2}),
        "error: states: .*from 1.00 V to 1.10 V passes 0b00, which is no state; add it",
    ),
    one(
        "a pattern in between that leaves the limits",
        select(states=BINARY, min_voltage="1 V", max_voltage="1.1 V"),
        "error: states: .*passes 0b00, which gives 0.90 V, outside the limits; widen",
    ),
    one(
        "too small a step for the detour",
        select(states=BINARY, max_step="100 mV"),
        "error: max_step: .*cannot be reached; give at least 0.20 V",
    ),
    one(
        "a state that is too far from the limits",
        select(max_voltage="1.1 V"),
        "warning: max_step: if it is found at 1.25 V, .* in steps of 0.10 V",
    ),
    one("a step that gets there", select(max_voltage="1.1 V", max_step="150 mV")),
    one(
        "a state that leads nowhere",
        select(states={"0.9 V": 0, "1 V": 1, "1.1 V": 6}, max_voltage="1 V"),
        "warning: states: if it is found at 1.10 V, the daemon has no way",
    ),
    one(
        "a state whose only way in leads away first",
        select(
            states={"0.9 V": 0, "1 V": 1, "1.1 V": 6, "1.2 V": 2}, max_voltage="1 V", max_step="1 V"
        ),
        "warning: states: if it is found at 1.10 V, .* never moves away from them",
    ),
    one("too few lines", select(select_gpios="S"), "error: states: .*takes 2 lines, but .* has 1"),
    one("no lines", select(select_gpios=[]), "error: select_gpios: .*1 to 8"),
    one("one state", select(states={"1 V": 1}), "error: states: there is nothing to choose"),
    one("one pattern twice", select(states={"1 V": 1, "2 V": 1}), "error: states: .*same pattern"),
    one("one line twice", select(select_gpios=["S", "S"]), "error: select_gpios: .*line of a"),
    one(
        "open drain",
        select(select_gpios=["S", {"name": "T", "drive": "open-drain"}]),
        "error: select_gpios: .*always push-pull",
    ),
    case(
        "a select line that is an enable too",
        board(a=select(select_gpios=["S", "EN"]), b=fixed("EN")),
        "error: rail a: select_gpios: the line EN is the enable_gpio of b",
    ),
    case(
        "a select line of two rails",
        board(a=select(select_gpios=["S", "T"]), b=select(select_gpios=["U", "T"])),
        "error: rail b: select_gpios: the line T is a select line of a",
    ),
    case(
        "a state without its quotes",
        '[rail.a]\nchip = "gpio-select"\nselect_gpios = "S"\nstates = { 1.1V = 0, 1.3V = 1 }',
        "error: rail a: states: a dot in a key starts a table; use quotes",
    ),
)
def test_select_lines(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    one("no bank", syr827(bank=None), "error: bank: .*needs this.*choose from 0, 1"),
    one("a third bank", syr827(bank=2), "error: bank: .*has no bank.*choose from 0, 1"),
    one("a bank where none is", register("tps62870", bank=0), "error: bank: .*no such"),
    one("a variant where none is", syr827(variant="00"), "error: variant: .*no such"),
    one("no variant", register("tps62868", variant=None), 'error: variant: .*"0A", "1A", "2A"'),
    one("a wrong variant", register("fan53555", variant="07"), 'error: variant: .*no variant "07"'),
    one("a variant that may be left out", register("tps62870", variant=None)),
    one("a divider", syr827(external_voltage="1 V"), "error: external_voltage: .*no divider mode"),
    one(
        "a part that has one",
        register("sy8106a", external_voltage=None),
        "error: external_voltage: .*is missing",
    ),
    one(
        "no I2C",
        syr827(bus=None, address=None),
        'error: bus: .*write chip = "fixed"',
        'error: address: .*write chip = "fixed"',
    ),
    one(
        "addresses that are no range",
        register("tps62870", address=0x18),
        "error: address: .*0x10 to 0x13, 0x20 to 0x23, 0x30 to 0x33, 0x40 to 0x43$",
    ),
    one(
        "the only address",
        register("sy8106a", address=0x64, external_voltage="1.2 V"),
        "error: address: .*it answers at 0x65$",
    ),
    one("the 8-bit form", syr827(address=0x80), "error: address: .*8-bit form.*0x40"),
    one("less than its step", syr827(max_step="10 mV"), "error: max_step: .*at least 0.0125 V"),
    one("a long step with no known window", syr827(max_step="1 V")),
    one("a usual slew rate", syr827(slew_rate="8 mV/µs")),
    one("too fast even so", syr827(slew_rate="1 V/µs"), "warning: slew_rate: .*64 mV/µs is usual"),
    one("its own current limit", register("tps62870", fault_response="current-limit")),
    one("its own latch-off", register("tps62864", fault_response="latchoff")),
    one(
        "a response of another chip",
        register("tps62864", fault_response="current-limit"),
        "error: fault_response: .*choose from hiccup, latchoff$",
    ),
    one(
        "a response of a part with none",
        syr827(fault_response="current-limit"),
        "error: fault_response: a syr827 part cannot be set to do that",
    ),
    one(
        "the daemon's latch-off with no switch",
        register("tps62870", fault_response="latchoff"),
        "error: fault_response: .*needs an enable line; add enable_gpio or software_enable",
        "warning: fault_response: nothing shows",
    ),
    one(
        "the daemon's latch-off by the bit",
        register("tps62870", fault_response="latchoff", software_enable=True, fault_gpio=WIRED),
    ),
    one("a witness in the chip", syr827(fault_response="latchoff", software_enable=True)),
    one(
        "two switches",
        syr827(software_enable=True, enable_gpio=en("EN")),
        "error: software_enable: .*tied high",
    ),
    case(
        "an enable bit below a switch",
        board(a=syr827(software_enable=True, supply="b"), b=fixed(supply="c"), c=fixed("EN")),
        "warning: rail a: software_enable: c can be turned off.*may come on by itself",
    ),
    case(
        "an enable bit on a steady supply",
        board(a=syr827(software_enable=True, supply="b"), b=fixed("EN", always_on=True)),
    ),
    case(
        "a mode in a profile",
        board({"profile": {"p": {"a": {"regulation_mode": "internal"}}}}, a=syr827()),
        "error: profile p: a: a syr827 part has no divider mode",
    ),
)
def test_a_register_chip(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    case("one grid", coupled(syr827(), syr827(), min_offset="0 V", max_offset="12.5 mV")),
    case(
        "a step of only the finer grid",
        coupled(register("rk8602"), syr827(), min_offset="0 V", max_offset="10 mV"),
        "error: rail a: coupled: .*no room for a step.*0.00625 V or more, .*least 0.0125 V apart",
    ),
    case(
        "grids that can both be just short of room",
        coupled(buck(), syr827(), min_offset="0 V", max_offset="15 mV"),
        "error: rail a: coupled: .*no room for a step.*0.01 V or more, .*least 0.02 V apart",
    ),
    case("the room that it asks for", coupled(buck(), syr827(), max_spread="10 mV")),
    case(
        "a state that is a long way off",
        coupled(syr827(), select(), max_spread="50 mV"),
        "error: rail a: coupled: .*no room for a step",
    ),
    case(
        "boot voltages with no divider",
        coupled(syr827(boot_voltage="1.2 V"), select(boot_voltage="1.1 V"), max_offset="50 mV"),
        "warning: rail a: coupled: after boot, a is at 1.20 V and b at 1.10 V",
    ),
    case(
        "a suspend that breaks it",
        coupled(x96(), syr827(max_voltage="0.9 V"), max_spread="100 mV"),
        "warning: rail a: coupled: while system suspend .*0.922 V from b, which is limited to 0.90",
    ),
    case(
        "a dropout below a register chip",
        board(a=syr827(), b=fixed(external_voltage="1.2 V", supply="a", dropout="0.2 V")),
        "error: rail b: dropout: .*needs 1.40 V from a, which is limited to 1.30 V",
    ),
)
def test_rails_on_different_grids(load, description, findings):
    assert_finds(load(description), findings)


def test_offsets_are_rounded_only_to_a_step_that_both_grids_share(load):
    description = coupled(buck(), syr827(), min_offset="-13 mV", max_offset="38 mV")
    assert load(description).board.rails["a"].coupled == ("b", -12_500, 37_500)

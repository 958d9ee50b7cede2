"""Mistakes within one rail. Those in a file that an earlier release accepted are only warnings."""

import pytest

from tests.config.findings import assert_finds, buck, case, cases, divider, en, fixed, one, pins
from tests.support.boards import WIRED, board, toml, write_only
from vregd.config.advice.voltages import named_voltages

ILIM_1 = {"mode_resistors": {"top": "160k", "bottom": "20k"}}
SENSED = {"current_sensor": WIRED, "temperature_sensor": WIRED}
HICCUPS = {"switching_frequency": "500 kHz", "soft_start_capacitor": "10 nF"}  # every 33.8 ms


@pytest.mark.parametrize(
    ("name", "millivolts"),
    [
        *[("DDR_1.2V", [1200]), ("vcc_3v3", [3300]), ("1V8", [1800]), ("vcc5v0_usb", [5000])],
        *[("P12V", [12000]), ("+5VSB", [5000]), ("vdd_0v85", [850]), ("3v3aux", [3300])],
        *[("vdd1p8v", [1800]), ("core 900 mV", [900]), ("1,35 V", [1350]), ("v1v05_a", [1050])],
        *[("sd_1v8_3v3", [1800, 3300]), ("usb2vbus", []), ("ddr4vpp", []), ("cpu0_v2", [])],
        *[("cpu0v", []), ("rail12", []), ("usb3_vbus", []), ("ddr3_1v5", [1500])],
    ],
)
def test_the_voltages_in_a_name(name, millivolts):
    assert named_voltages(name) == [each * 1000 for each in millivolts]


@cases(
    case(
        "a mistyped resistor against the name",
        board(**{"DDR_1.2V": pins("tps568215", **divider("40.2k", "10k"))}),
        r"warning: .*feedback: this gives 3.012 V, but the rail's name says 1.20 V; .*swapped",
    ),
    case("a stated voltage against the name", board(vcc_3v3=fixed()), "warning: .*says 3.30 V"),
    case("close to the name", board(usb_5v=fixed(external_voltage="5.2 V"))),
    case("any of two in the name", board(from_12v_to_5v=fixed())),
    case("a name within the limits", board(core_0v9=buck())),
    case("a name beyond the limits", board(core_1v8=buck()), "warning: .*outside its limits too"),
    one(
        "swapped resistors against the load",
        pins("lm21215a", **divider("20k", "10k"), min_voltage="0.85 V", max_voltage="0.95 V"),
        "error: feedback: the load gets 1.80 V, which is above max_voltage, 0.95 V; .*swapped",
    ),
    one("below the load", fixed(min_voltage="5.1 V"), "error: external_voltage: .*below min_v"),
    one("limits crossed", fixed(min_voltage="6 V", max_voltage="4 V"), "error: min_voltage: "),
    one("both agree", pins("lm21215a", feedback={"top": "10.2k", "bottom": "10k"})),
    one(
        "both disagree",
        pins("lm21215a", feedback={"top": "10.5k", "bottom": "10k"}),
        "error: feedback: this gives 1.23 V, which is more than 2 % from external_voltage, 1.20 V",
    ),
    one(
        "both, with no known reference",
        fixed(feedback={"top": "1k", "bottom": "1k"}),
        "error: feedback: .*; remove the key",
    ),
    one(
        "a negative rail",
        fixed(external_voltage="−12 V"),
        'error: external_voltage: .* is negative; give the magnitude, "12 V"',
    ),
)
def test_dividers(load, description, findings):
    assert_finds(load(description), findings)


def test_a_fixed_outputs_limits_stay_at_its_voltage(load):
    keys = {"feedback": {"top": "10.2k", "bottom": "10k"}, "min_voltage": "1.1 V"}
    rail = load(board(a=pins("lm21215a", **keys, max_voltage="1.3 V"))).board.rails["a"]
    assert rail.min_voltage == rail.max_voltage == rail.external_voltage == 1_212_000
    assert (rail.load_min_voltage, rail.load_max_voltage) == (1_100_000, 1_300_000)


@cases(
    one("above 3.3 V", pins("tps56921", external_voltage="5 V", input_voltage="12 V")),
    one("below its reference", pins("tps56921", external_voltage="0.75 V"), "error: .*0.80 V to"),
    one("its input", pins("tps56921", input_voltage="19 V"), "error: input_voltage: .*17.00 V"),
    one("its clock", pins("tps56921", timing_resistor="10k"), "error: timing_resistor: "),
    one("a ramp", pins("tps56921", max_step="20 mV"), "error: max_step: .*give bus and address"),
    one("an option", pins("tps56921", power_good_blanking=8), "error: .*give bus and address"),
    one(
        "the enable bit",
        fixed(chip="tps56720", software_enable=True),
        "error: software_enable: .*give bus and address",
    ),
    one(
        "the chip's own latch",
        fixed("EN", chip="tps56720", fault_response="latchoff-overvoltage"),
        "error: fault_response: .*without its I2C",
    ),
    one("the daemon's latch", fixed("EN", chip="tps56720", fault_response="latchoff")),
    one("only a bus", buck(address=None) | {"bus": None, "address": 0x34}, "error: bus: .*remove"),
)
def test_an_i2c_part_whose_i2c_is_not_wired(load, description, findings):
    assert_finds(load(description), findings)


@pytest.mark.parametrize("chip", ["tps56921", "tps56520"])
def test_without_bus_and_address_a_part_is_controlled_by_its_pins(load, chip):
    rail = load(board(a=pins(chip))).board.rails["a"]
    assert (rail.part.name, rail.part.control, rail.part.options) == (chip, None, {})
    assert not rail.part.has_enable_bit and rail.min_voltage == rail.max_voltage == 1_200_000


@cases(
    one(
        "a time-out within one hiccup",
        pins("tps56921", **HICCUPS, hiccup_timeout="20 ms"),
        "warning: hiccup_timeout: a hiccup takes 33.8 ms",
    ),
    one("a time-out after a retry", pins("tps56921", **HICCUPS, hiccup_timeout="50 ms")),
    one(
        "a time-out within the start",
        fixed("EN", soft_start="10 ms", hiccup_timeout="15 ms"),
        "warning: hiccup_timeout: the soft start can take 20 ms",
    ),
    one("no period", fixed("EN", hiccup_limit=3), "warning: hiccup_limit: .*add hiccup_timeout"),
    one("no period, but a time-out", fixed("EN", hiccup_limit=3, hiccup_timeout="1 s")),
    one("no period, and no retry", fixed("EN", hiccup_limit=1)),
    one("a known period", pins("tps56921", **HICCUPS, hiccup_limit=3)),
    one(
        "a window that hiccups cannot fill",
        pins("tps56921", **HICCUPS, hiccup_limit=3, hiccup_window="60 ms"),
        "warning: hiccup_window: a lasting fault takes 67.6 ms",
    ),
    one(
        "no witness",
        fixed("EN", power_good_gpio=None, fault_response="latchoff"),
        "warning: fault_response: nothing shows",
    ),
    one("a flag", fixed("EN", power_good_gpio=None, fault_gpio="OC", fault_response="latchoff")),
    *(
        one(
            f"{chip} at {degrees} °C",
            pins(chip, **SENSED, critical_temperature=f"{degrees + 1} °C", warn_temperature="99C"),
            f"warning: critical_temperature: the part can shut itself down at {degrees} °C",
        )
        for chip, degrees in {
            "tps56921": 150,
            "tps568215": 160,
            "lm21215a": 165,
            "tps40195": 150,
        }.items()
    ),
)
def test_protection(load, description, findings):
    assert_finds(load(description), findings)


@pytest.mark.parametrize("key", ["warn_current", "critical_current"])
@pytest.mark.parametrize(
    ("rail", "amperes"),
    [
        (write_only(enable_gpio=WIRED, boot_voltage="1.1 V"), 9),
        (pins("lm21215a"), 15),
        (pins("tps568215"), 8),
        (pins("tps568215", **ILIM_1), 6),
        (buck("EN", chip="tps56520"), 5),
        (buck("EN", chip="tps56720"), 7),
        (buck("EN", chip="tps56920"), 9),
    ],
)
def test_a_current_limit_above_the_parts_rating(load, rail, amperes, key):
    assert_finds(load(board(a=rail | SENSED | {key: f"{amperes} A"})), [])
    verdict = load(board(a=rail | SENSED | {key: f"{amperes}.1 A"}))
    assert_finds(verdict, [f"warning: rail a: {key}: this is above the {amperes} A"])


@cases(
    *(
        one(f"{key} {value}", rail | {key: value}, f"warning: {key}: .*; check its unit")
        for rail, key, value in [
            (pins("tps568215"), "soft_start_capacitor", "10 µF"),
            (pins("tps56921"), "soft_start_capacitor", "10 pF"),
            (pins("lm21215a"), "soft_start_capacitor", "470 pF"),
            (fixed(), "soft_start", "2 s"),
            (fixed(), "soft_start", "2 µs"),
            (buck(), "slew_rate", "50 mV/µs"),
            (buck(), "slew_rate", {"up": "50 mV/ms", "down": "5 mV/s"}),
            (buck(), "settling_time", {"up": "200 µs", "down": "50 s"}),
            (fixed(), "debounce", "200 ms"),
            (fixed("EN"), "discharge_time", "50 s"),
            (fixed(), "external_voltage", "900 V"),
            (fixed(), "external_voltage", "3.3 mV"),
            (fixed(**SENSED), "warn_current", "2.5 mA"),
            (fixed(**SENSED), "warn_current", "500 A"),
        ]
    )
)
def test_units_that_are_off_by_a_thousand(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    one(
        "5 V to 4.9 V at no given frequency",
        pins("tps568215", input_voltage="5 V", external_voltage="4.9 V"),
        "warning: external_voltage: above 4.38 V the off-time .* at every frequency",
    ),
    one(
        "5 V to 3.3 V at no given frequency",
        pins("tps568215", input_voltage="5 V", external_voltage="3.3 V"),
        "warning: external_voltage: above 3.14 V .* at 1200 kHz; give the frequency",
    ),
    one("12 V to 5 V", pins("tps568215", input_voltage="12 V", external_voltage="5 V")),
    one(
        "MODE between two rows",
        pins("tps568215", mode_resistors={"top": "191k", "bottom": "51.1k"}),
        "warning: mode_resistors: .* off row 5 .* row 6",
    ),
    one("MODE of 1 % parts", pins("tps568215", mode_resistors={"top": "182k", "bottom": "51.1k"})),
    one(
        "the low end of the input",
        pins("tps568215", input_voltage={"min": "4.25 V", "max": "5.5 V"}),
        "error: input_voltage: 4.25 V is outside",
    ),
    one(
        "the high end of the input",
        pins("lm21215a", input_voltage={"min": "4.5 V", "max": "5.6 V"}),
        "error: input_voltage: 5.60 V is outside",
    ),
    one(
        "the duty cycle at the low end",
        pins("tps40195", external_voltage="5 V", input_voltage={"min": "5.5 V", "max": "12 V"}),
        "error: input_voltage: an input of 5.50 V is too low",
    ),
    one(
        "the off-time at the low end",
        pins(
            "tps568215", **ILIM_1, external_voltage="5 V", input_voltage={"min": "6V", "max": "12V"}
        ),
        "warning: external_voltage: above 4.512 V the off-time",
    ),
    one(
        "the on-time at the high end",
        pins("tps56921", **HICCUPS, input_voltage={"min": "5 V", "max": "16 V"}),
        "warning: external_voltage: below 1.40 V the on-time",
    ),
    one("ends crossed", fixed(input_voltage={"min": "9 V", "max": "6 V"}), "error: .*swap them"),
    one("one end", fixed(input_voltage={"min": "9 V"}), "error: input_voltage: max is missing"),
)
def test_inputs_and_clocks(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    one("a fixed part", fixed(enable_gpio="EN"), "warning: enable_gpio: .*on without a pull-up"),
    one("a TPS56x20", buck(enable_gpio={"name": "EN"}), 'warning: .*drive = "push-pull"'),
    one(
        "active low",
        fixed(enable_gpio={"name": "EN", "active_low": True}),
        "warning: enable_gpio: .*cannot turn off",
    ),
    one("open-drain on purpose", fixed(enable_gpio=en("EN", drive="open-drain"))),
    one("an EN that floats high", pins("tps568215")),
    one(
        "open-drain with a pull-down",
        fixed(enable_gpio=en("EN", drive="open-drain", bias="pull-down")),
        'warning: enable_gpio: .*never turn on; remove the bias, or write drive = "push-pull"',
    ),
    one(
        "the same, where push-pull harms",
        pins("tps40195", enable_gpio={"name": "EN", "bias": "pull-down"}),
        "warning: enable_gpio: .*; remove the bias$",
    ),
    one("push-pull with a pull-down", fixed(enable_gpio=en("EN", bias="pull-down"))),
)
def test_the_drive_of_an_enable_line(load, description, findings):
    assert_finds(load(description), findings)


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("number = 2;", "remove the semicolon"),
        ('adapter = "a // b";  # c', "remove the semicolon"),
        ("number = 2,", "remove the comma at the end of the line"),
        ("number = 2 // comment", "start a comment with #"),
        ("// comment", "start a comment with #"),
        ("/* a = b */", "start a comment with #"),
        ("; comment", "start a comment with #"),
        ("number = 2 ; comment", "start a comment with #"),
        ("[rail.b] // comment", "start a comment with #"),
        ("```toml", "remove the Markdown fence"),
        ("address = 35h", "write 0x35"),
        ("address = 0X35", "write 0x35"),
        ("address = 7'h35", "write 0x35"),
        ("address = <0x35>", "write 0x35, without the angle brackets"),
        ("number = 02", "write 2, without the leading zero"),
        ("always_on = yes", "write true or false"),
        ('chip: "fixed"', "write = in place of the colon"),
        (
            "path = /sys/devices/i2c-1",
            'put quantities and names in quotes, as in min_voltage = "1.1 V"',
        ),
        ("hiccup_timeout = 1h", 'put quantities and names in quotes, as in min_voltage = "1.1 V"'),
    ],
)
def test_a_habit_from_another_language_gets_its_own_hint(load, line, fix):
    (problem,) = load(f"[bus.main]\n{line}\n").problems
    assert (problem.line, problem.fix) == (2, fix)


def test_a_check_that_gives_up_says_so(load):
    verdict = load(toml(board(**{f"r{n}": fixed(typo=1) for n in range(250)})))
    assert len(verdict.problems) == 201 and not verdict.complete
    with pytest.raises(Exception, match=r"stopped after 200 errors, and there may be more"):
        verdict.or_raise()


def test_warnings_do_not_count_toward_giving_up(load):
    rails = {f"r{n}": fixed(enable_gpio=WIRED) for n in range(250)}
    verdict = load(board(**rails, last=fixed(supply="none", after=["nil"])))
    assert verdict.complete and len(verdict.problems) == 252

"""What the checker finds, and how it says so."""

import codecs
import json
import tomllib

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.boards import EXAMPLES, PINS, ROOT, WIRED, board, readable, switched, toml
from tests.support.boards import write_only as core
from vregd.config import keys, loader

BOX = (ROOT / "config/set-top-box.toml").read_text()
SCHEMA = jsonschema.Draft7Validator(json.loads((ROOT / "config/vregd.schema.json").read_text()))


def part(chip, **more):
    return switched(**{"chip": chip, "external_voltage": "1.2 V", "soft_start": None, **more})


def profile(**settings):
    return {"profile": {"p": settings}}


PUSHED = {"name": "EN", "drive": "push-pull"}
ERRORS = [
    (
        board(a=part("tps568215", input_voltage="5 V", external_voltage="5 V")),
        "input_voltage",
        "too low",
    ),
    (
        board(a=part("tps40195", timing_resistor="gnd", switching_frequency="300 kHz")),
        "switching_frequency",
        "strapped RT gives 250 kHz",
    ),
    (board(a=core(max_voltag="1 V")), "max_voltag", 'did you mean "max_voltage"'),
    (board(a=core(chip="tps5692")), "chip", 'did you mean "tps56921"'),
    (board(a=core(max_step=10)), "max_step", "bare number"),
    (board(a=core(max_step="10 ms")), "max_step", "unit of a voltage"),
    (board(a=core(max_step="5 mV")), "max_step", "less than one step"),
    (board(a=core(address=0x68)), "address", "8-bit form.*0x34"),
    (board(a=core(address=34)), "address", "write 0x34"),
    (board(a=core(), b=core(address=0x34)), "address", "address of a already"),
    (board(a=core()) | {"bus": {}}, "bus", r"no \[bus.main\]"),
    (board(a=core(min_voltage=None)), "min_voltage", "needs both limits"),
    (board(a=core(max_voltage="1.5 V")), "max_voltage", "beyond the chip.*0.72 V to 1.48 V"),
    (board(a=core(min_voltage="1.4 V")), "min_voltage", "is above max_voltage"),
    (board(a=core(default_voltage="1.4 V")), "default_voltage", "outside the limits"),
    (board(a=core(external_voltage="1.8 V")), "external_voltage", "internal mode cannot start"),
    (board(a=core(eco_mode=True)), "eco_mode", "no such pin or setting"),
    (board(a=core(power_good_blanking=5)), "power_good_blanking", "0, 4, 8, 16"),
    (board(a=core(fault_response="latchoff")), "fault_response", "needs an enable line"),
    (
        board(a=readable(external_voltage=None, feedback={"top": "1k", "bottom": "1k"})),
        "feedback",
        "reference is not known",
    ),
    (board(a=readable(**PINS, software_enable=True)), "software_enable", "keep one"),
    (board(a=part("lm21215a", input_voltage="12 V")), "input_voltage", "2.95 V to 5.50 V"),
    (
        board(a=switched(external_voltage="3.3 V"), b=part("tps568215", supply="a")),
        "supply",
        "3.30 V is outside",
    ),
    (
        board(a=part("tps40195", input_voltage="5 V", external_voltage="4.5 V")),
        "input_voltage",
        "85% duty",
    ),
    (board(a=part("tps568215", switching_frequency="500k")), "switching_frequency", "400, 800"),
    (
        board(a=part("tps568215", mode_resistors={"top": "1k", "bottom": "9k"})),
        "mode_resistors",
        "no row",
    ),
    (board(a=part("tps40195", timing_resistor="10k")), "timing_resistor", "100 to 600 kHz"),
    (
        board(a=part("tps40195", enable_gpio=PUSHED)),
        "enable_gpio",
        "can destroy",
    ),
    (board(a=switched(enable_gpio="X", power_good_gpio="X")), "power_good_gpio", "already"),
    (
        board(a=switched(after=["b"]), b=switched(supply="a")),
        "supply",
        "a needs b, which is fed by a",
    ),
    (board(a=switched(supply="b")), "supply", "no rail"),
    (board(a=switched(), b=switched(supply="a", always_on=True)), "always_on", "can be turned off"),
    (board(a=switched(always_on=True, fault_response="latchoff")), "fault_response", "always_on"),
    (
        board(a=switched(always_on=True, temperature_sensor=WIRED, critical_temperature="99 C")),
        "critical_temperature",
        "always_on",
    ),
    (board(profile(a="1.4 V"), a=core()), "a", "outside the rail's limits"),
    (board(profile(a="off"), a=core()), "a", "no enable line"),
    (board(profile(b="on"), a=core()), "b", "no such rail"),
    (board({"sleep_profile": "nap"}, a=core()), "sleep_profile", "no profile"),
    (board(**{"a-b": switched(), "a_2db": switched()}), "", "D-Bus path"),
]
WARNINGS = [
    (board(a=core(input_voltage="14 V", timing_resistor="100k")), "min_voltage", "below 1.176 V"),
    (board(a=readable(max_voltage="0.9 V")), "external_voltage", "at boot the load gets 1.10 V"),
    (
        board(
            a=part(
                "tps568215",
                input_voltage="5 V",
                external_voltage="3.3 V",
                switching_frequency="1.2 MHz",
            )
        ),
        "external_voltage",
        "off-time",
    ),
    (
        board(a=part("tps40195", timing_resistor="100k", switching_frequency="310 kHz")),
        "switching_frequency",
        "20 % above",
    ),
    (board(a=part("lm21215a", enable_gpio=PUSHED)), "enable_gpio", "above PVIN"),
    (board(a=part("tps40195", enable_gpio=PUSHED | {"active_low": True})), "enable_gpio", "500 µA"),
    (
        board(a=core(input_voltage="12 V", switching_frequency="1 MHz")),
        "min_voltage",
        "skip pulses",
    ),
    (board(a=readable(max_step="100 mV")), "max_step", "cuts steps to 0.03 V"),
    (board(a=switched(startup_timeout="1 ms")), "startup_timeout", "soft start can take"),
    (board(a=core()), "chip", "warm reboot"),
    (board(a=core(input_voltage="3.3 V")), "input_voltage", "PVIN"),
]


@pytest.mark.parametrize(("description", "key", "words"), ERRORS)
def test_an_error_has_its_line_key_cause_and_fix(load, description, key, words):
    verdict = load(description)
    (problem,) = [each for each in verdict.problems if each.severity == "error"]
    with pytest.raises(Exception, match=words):
        verdict.or_raise()
    assert problem.key == key and problem.cause and problem.fix
    line = toml(description).split("\n")[problem.line - 1]
    assert line.startswith((f"{key} = ", "[rail."))


@pytest.mark.parametrize(("description", "key", "words"), WARNINGS)
def test_a_warning_does_not_stop_the_board(load, description, key, words):
    verdict = load(description)
    assert verdict.board
    assert [
        p for p in verdict.problems if (p.severity, p.key) == ("warning", key) and words in str(p)
    ]


def test_all_problems_are_reported_at_once(load):
    verdict = load(board(a=readable(address=0x68, max_step=1, typo=1), b=switched(supply="c")))
    assert {problem.key for problem in verdict.problems if problem.severity == "error"} == {
        "address",
        "max_step",
        "typo",
        "supply",
    }


def test_limits_snap_inward(load):
    rail = load(board(a=core(min_voltage="801 mV", max_voltage="1299 mV"))).board.rails["a"]
    assert (rail.min_voltage, rail.max_voltage) == (810_000, 1_290_000)


def test_a_problem_in_a_drop_in_is_reported_there(load, tmp_path):
    (tmp_path / "vregd.toml.d").mkdir()
    (tmp_path / "vregd.toml.d/bin.toml").write_text('\n[rail.a]\nmax_voltage = "9 V"\n')
    (problem,) = load(board(a=readable())).problems
    assert problem.file.endswith("bin.toml") and problem.line == 3


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + BOX.encode(),
        BOX.encode("utf-16"),
        BOX.encode("utf-16-be"),
        BOX.replace('"10 nF"', '"0.01 µF"').encode("cp1252"),
        BOX.replace("\n", "\r\n").encode(),
        BOX.replace(" ", "\u00a0").encode(),
        BOX.replace("tps56921", "TPS56921").replace('"latchoff"', '"LatchOff"').encode(),
    ],
    ids=["bom", "utf-16", "utf-16 unmarked", "windows-1252", "crlf", "no-break spaces", "case"],
)
def test_files_as_people_save_them(load, saved):
    assert load(saved).or_raise() == load(BOX).board


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no rail is described"),
        (b"#" * 2**21, "larger than 1 MiB"),
        (b"a = " + b"[" * 5000, "nests more than 8 deep"),
        (toml(board(**{f"r{n}": switched() for n in range(513)})), "more than 512"),
        (BOX.replace('"1.2 V"', "1.2 V"), "in quotes"),
        (BOX.replace('"1.2 V"', "\u201c1.2 V\u201d"), "straight quotes"),
        (BOX.replace("rail.demod", "rail.AP_1.1V"), r'write \[rail."AP_1.1V"\]'),
        (BOX.replace("TUNER_EN", "TUNÉR").encode("cp1252"), "not UTF-8"),
        (BOX.encode().decode("cp1252"), "once read as Windows-1252"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_used_says_why(load, content, words):
    with pytest.raises(Exception, match=words):
        load(content).or_raise()


def test_a_missing_file_says_what_to_do(tmp_path):
    (problem,) = loader.load(str(tmp_path / "none.toml")).problems
    assert "no such file" in problem.cause and "vregd.toml(5)" in problem.fix


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_pass_loader_and_schema(example):
    assert loader.load(str(example)).board
    SCHEMA.validate(tomllib.loads(example.read_text()))


WORDS = st.sampled_from(
    [
        *("1.1 V", "0.9V", "5 V", "10k", "10 nF", "1 ms", "0 s", "500 kHz", "95 °C", "4 %", "on"),
        *("off", "gnd", "Latchoff", "fixed", "tps56921", "tps56720", "tps40195", "core", "gpu", ""),
        *("main", "in0", "0x35", "20 mV/ms", "0R", "external"),
    ]
)
INNER_KEYS = ["name", "chip", "line", "top", "bottom", "hwmon", "channel", "with", "max_spread"]
PLAIN = WORDS | st.booleans() | st.integers(-1, 300) | st.text(max_size=5).filter(str.isprintable)
VALUES = PLAIN | st.lists(PLAIN, max_size=2) | st.dictionaries(st.sampled_from(INNER_KEYS), PLAIN)
BOX_RAILS = st.sampled_from(list(tomllib.loads(BOX)["rail"]))


@settings(max_examples=1500)
@given(
    st.lists(
        st.tuples(BOX_RAILS, st.sampled_from(list(keys.RAIL_KEYS)), st.none() | VALUES), max_size=3
    )
)
def test_any_edit_loads_or_is_refused_cleanly_and_the_schema_passes_what_loads(load, edits):
    description = tomllib.loads(BOX)
    for rail, key, value in edits:
        description["rail"][rail].pop(key, None)
        description["rail"][rail].update({} if value is None else {key: value})
    verdict = load(description)
    assert all(str(problem).isprintable() and problem.fix for problem in verdict.problems)
    if verdict.board:
        SCHEMA.validate(description)
    else:
        assert any(problem.severity == "error" for problem in verdict.problems)


@pytest.mark.parametrize(
    "wrong", [{"typo": 1}, {"max_step": 10}, {"chip": "lm317"}, {"enable_gpio": {"pin": 1}}]
)
def test_the_schema_refuses_what_an_editor_can_see(wrong):
    assert not SCHEMA.is_valid(board(a=core(**wrong)))


@settings(max_examples=1000)
@given(st.integers(0, len(BOX)), st.integers(0, 40), st.binary(max_size=8))
def test_any_damage_loads_or_is_refused_cleanly(load, start, length, junk):
    raw = BOX.encode()
    verdict = load(raw[:start] + junk + raw[start + length :])
    assert verdict.board or verdict.problems
    assert all(str(problem).isprintable() for problem in verdict.problems)

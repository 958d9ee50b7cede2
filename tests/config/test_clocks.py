"""Clocks. The default one needs 0.9 V for 600 MHz, 1.1 V for 1.4 GHz and 1.25 V for 1.8 GHz."""

from tests.config.findings import assert_finds, buck, case, cases, fixed
from tests.support.boards import board, clock, kernel, pwm, register, select
from vregd.config.model import ClockConfig
from vregd.hardware import ClockSpec


def chip(**keys):
    return register("syr827", **keys)


def clocked(rail, top=None, **keys):
    return board({"clock": {"cpu": clock("a", **keys)}, **(top or {})}, a=rail)


def test_only_a_policy_can_name_its_cpu_and_that_makes_it_no_other_policy(load):
    (config,) = load(clocked(chip(), cpu="/cpus/cpu@0")).board.rails["a"].clocks
    assert config.spec == ClockSpec("cpufreq", "policy0", "/cpus/cpu@0")
    twice = {"cpu": clock("a", cpu="/cpus/cpu@0"), "again": clock("a", cpu="/cpus/cpu@1")}
    for description, key in [
        (clocked(chip(), devfreq="gpu", cpu="/cpus/cpu@0"), "cpu"),
        (clocked(chip(), cpu="0"), "cpu"),
        (board({"clock": twice}, a=chip()), "cpufreq"),
    ]:
        assert [p.key for p in load(description).problems if p.severity == "error"] == [key]


def test_the_points_are_sorted_and_the_lowest_raises_the_lower_limit(load):
    points = {"10 GHz": "1.2 V", "1398 MHz": "0.905 V"}
    description = clocked(chip(default_voltage="0.905 V"), points=points, timeout="200 ms")
    rail = load(description).board.rails["a"]
    rising = ((1_398_000_000, 905_000), (10_000_000_000, 1_200_000))
    assert rail.clocks == (ClockConfig("cpu", ClockSpec("cpufreq", "policy0"), rising, 0.2),)
    assert rail.min_voltage == rail.default_voltage == 912_500


def test_of_two_clocks_the_needier_sets_the_limit(load):
    clocks = {"cpu": clock("a"), "gpu": clock("a", devfreq="gpu", points={"200 MHz": "1 V"})}
    rail = load(board({"clock": clocks}, a=chip())).board.rails["a"]
    assert ([each.name for each in rail.clocks], rail.min_voltage) == (["cpu", "gpu"], 1_000_000)


def wrong(name, finding, **keys):
    return case(name, clocked(chip(), **keys), f"error: clock cpu: {finding}")


@cases(
    wrong("no points", "points: a clock needs its operating points", points=None),
    wrong("none in the table", "points: this must be a table of 1 to", points={}),
    wrong("no device", "this does not single out a clock", cpufreq=None),
    wrong("two devices", "this does not single out a clock", cpufreq="policy0", devfreq="gpu"),
    wrong("a CPU for a policy", 'cpufreq: "cpu0" cannot be its name', cpufreq="cpu0"),
    wrong("a path for a name", "devfreq: .*cannot be its name", devfreq="../gpu"),
    wrong("a typo", 'time_out: .*did you mean "timeout"', time_out="1 s"),
    wrong("too fast", "points: .*1 kHz to 10 GHz", points={"1800 GHz": "1 V"}),
    wrong("no unit", "points: .*has no unit", points={"1800": "1 V"}),
    wrong("twice", "points: .*given twice", points={"1 GHz": "1 V", "1000 MHz": "1 V"}),
    wrong(
        "points that fall",
        "points: 2 GHz has 0.90 V, less than the 1.00 V of 1 GHz",
        points={"1 GHz": "1 V", "2 GHz": "0.9 V"},
    ),
    wrong(
        "no point within the limits",
        "points: even 1 GHz needs 1.40 V, above the max_voltage of a, 1.30 V",
        points={"1 GHz": "1.4 V"},
    ),
    case(
        "an unknown rail",
        board({"clock": {"cpu": clock("cor")}}, core=chip()),
        'error: clock cpu: rail: .*did you mean "core"',
    ),
    case("a fixed rail", clocked(fixed()), "error: clock cpu: rail: the voltage of a is fixed"),
    case("a kernel rail", clocked(kernel()), "error: clock cpu: rail: a kernel driver sets"),
    case(
        "one policy twice",
        board({"clock": {"x": clock("a"), "y": clock("b")}}, a=chip(), b=chip()),
        "error: clock y: cpufreq: policy0 is the clock x already",
    ),
    case(
        "a default below the lowest point",
        clocked(chip(default_voltage="0.85 V")),
        "error: rail a: default_voltage: 0.85 V is below the 0.90 V that clock cpu needs",
    ),
    case(
        "a profile below the lowest point",
        clocked(chip(), {"profile": {"p": {"a": "0.85 V"}}}),
        "error: profile p: a: 0.85 V is below the 0.90 V that clock cpu needs.*0.90 V to 1.30 V",
    ),
    case(
        "a detour below the lowest point",
        clocked(select(states={"0.8 V": 0, "0.9 V": 1, "1.25 V": 2})),
        "error: rail a: states: .*passes 0b00, which gives 0.80 V, outside the limits",
    ),
)
def test_a_mistake(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    case("an unknown boot voltage is no warning", clocked(chip())),
    case("a boot voltage that carries it", clocked(buck(boot_voltage="1.25 V"))),
    case(
        "a divider that does not",
        clocked(buck()),
        "warning: clock cpu: points: a boots at 1.10 V, but 1.8 GHz needs 1.25 V.*"
        "bootloader set 1.25 V.*points above 1.4 GHz.*default_governor=powersave",
    ),
    case(
        "the governor is no remedy for devfreq",
        clocked(chip(boot_voltage="1 V"), devfreq="gpu"),
        "warning: clock cpu: points: .*points above 1 GHz here and from the device tree$",
    ),
    case(
        "nor where no point is carried",
        clocked(chip(boot_voltage="0.85 V")),
        "warning: clock cpu: points: .*; have the bootloader set 1.25 V and give boot_voltage$",
    ),
    case(
        "a point above the limit",
        clocked(chip(max_voltage="1.2 V")),
        "warning: clock cpu: points: 1.8 GHz needs 1.25 V, above .* kept at 1.4 GHz or less",
    ),
    case(
        "the bootloader is not sent beyond the limit",
        clocked(chip(max_voltage="1.2 V", boot_voltage="1.2 V")),
        "warning: clock cpu: points: 1.8 GHz needs",
        "warning: clock cpu: points: a boots at 1.20 V.*starts; remove the points above 1.4 GHz",
    ),
    case(
        "a divider below the lowest point",
        clocked(buck(external_voltage="0.85 V", boot_voltage="1.25 V")),
        "warning: rail a: external_voltage: the divider gives 0.85 V, which is below the 0.90 V",
    ),
    case(
        "a suspend below the lowest point",
        clocked(pwm(duty={"0.8 V": "0 %", "1.3 V": "100 %"})),
        "warning: rail a: pwm: .*gives 0.80 V, below the 0.90 V that clock cpu needs",
    ),
    case(
        "a CPU that can be switched off",
        clocked(chip(software_enable=True)),
        "warning: clock cpu: rail: a can be turned off.*make a always_on",
    ),
    case(
        "or its supply",
        board({"clock": {"cpu": clock("a")}}, a=chip(supply="b"), b=fixed("EN")),
        "warning: clock cpu: rail: a goes off with b.*make b always_on",
    ),
    case("a GPU may be", clocked(chip(software_enable=True), devfreq="gpu")),
)
def test_advice(load, description, findings):
    assert_finds(load(description), findings)

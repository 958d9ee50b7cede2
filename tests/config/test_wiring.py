"""Rails against one another: shared lines, order, dropout and couplings."""

from tests.config.findings import assert_finds, buck, case, cases, en, fixed, ldo, pins
from tests.support.boards import WIRED, board

HOT = {"temperature_sensor": WIRED, "critical_temperature": "99 °C"}


def coupled(other, low=None, high=None):
    offsets = {"min_offset": low, "max_offset": high}
    return {"coupled": {"with": other, **{key: v for key, v in offsets.items() if v}}}


def near(other, spread):
    return {"coupled": {"with": other, "max_spread": spread}}


def at(low, high, **keys):
    return buck(min_voltage=low, max_voltage=high, external_voltage=low, **keys)


@cases(
    case("one enable", board(a=fixed("EN"), b=fixed("EN"))),
    case("one enable, and one feeds the other", board(a=fixed("EN"), b=fixed("EN", supply="a"))),
    case(
        "tied power-good as the only witness",
        board(**{n: fixed(n, power_good_gpio="PG", fault_response="latchoff") for n in "ab"}),
    ),
    case("one fault flag", board(a=fixed("A", fault_gpio="OC"), b=fixed("B", fault_gpio="OC"))),
    case(
        "other settings",
        board(a=fixed("EN"), b=fixed(enable_gpio=en("EN", active_low=True, bias="pull-up"))),
        "error: rail b: enable_gpio: a has the line EN too.* the same active_low and bias$",
    ),
    case(
        "other settings on a flag",
        board(a=fixed(fault_gpio="OC"), b=fixed(fault_gpio={"name": "OC", "active_low": False})),
        "error: rail b: fault_gpio: .*the same active_low$",
    ),
    case(
        "a power-good that is an enable",
        board(a=fixed(power_good_gpio="X"), b=fixed("X")),
        'error: rail b: enable_gpio: .*give b enabled_by = "a" in place of enable_gpio',
    ),
    case(
        "an enable that is a power-good",
        board(b=fixed("X"), a=fixed(power_good_gpio="X")),
        'error: rail a: power_good_gpio: .*give b enabled_by = "a"',
    ),
    case(
        "a flag that is a power-good",
        board(a=fixed(power_good_gpio="X"), b=fixed(fault_gpio="X")),
        "error: rail b: fault_gpio: the line X is the power_good_gpio of a already",
    ),
    *(
        case(
            f"always_on beside {key}",
            board(a=fixed("EN", always_on=True, initial="on"), b=fixed("EN", **keys)),
            f"error: rail b: {key}: a has the same enable line, and is always_on",
        )
        for key, keys in {
            "initial": {"initial": "off"},
            "on_shutdown": {"on_shutdown": "off"},
            "fault_response": {"fault_response": "latchoff"},
            "hiccup_timeout": {"hiccup_timeout": "1 s"},
            "critical_temperature": HOT,
        }.items()
    ),
    case(
        "always_on beside a chip's own latch",
        board(a=fixed("EN", always_on=True), b=buck("EN", fault_response="latchoff")),
    ),
    case(
        "always_on below a line that never goes off",
        board(a=fixed("EN", always_on=True), b=fixed("EN"), c=fixed(supply="b", always_on=True)),
    ),
    case(
        "always_on on a line that needs a switched rail",
        board(a=fixed("EN", always_on=True), b=fixed("EN", supply="c"), c=fixed("C")),
        "error: rail a: always_on: it depends on c",
    ),
    case(
        "initial on and off",
        board(a=fixed("EN", initial="off"), b=fixed("EN", initial="on", supply="a")),
        'error: rail a: initial: b has the same enable line, and initial = "on"',
    ),
    case(
        "initial on below a line that is off",
        board(a=fixed("EN", initial="off"), b=fixed("EN"), c=fixed("C", supply="b", initial="on")),
        "error: rail c: initial: it needs b, which shares its enable line with a, which has",
    ),
    *(
        case(
            f"{key} within a line",
            board(a=fixed("EN"), m=fixed(enabled_by="a"), b=fixed("EN", **{key: [first]})),
            f"error: rail b: {key}: {first} is switched by the same line",
        )
        for key, first in [("after", "a"), ("starts_after", "a"), ("after", "m")]
    ),
)
def test_shared_lines(load, description, findings):
    assert_finds(load(description), findings)


def test_a_shared_enable_line_is_a_node_that_waits_for_all_that_its_rails_wait_for(load):
    config = load(
        board(
            a=fixed("EN", after=["x"], start_delay="5 ms", initial="off"),
            b=fixed("EN", supply="y", starts_after=["z"], start_delay="9 ms"),
            **{name: fixed(name) for name in "xyz"},
        )
    ).or_raise()
    a, b = config.rails["a"], config.rails["b"]
    line = config.nodes[a.shared_line]
    assert list(config.nodes) == ["x", "y", "z", line.name, "a", "b"]
    assert list(config.rails) == ["x", "y", "z", "a", "b"]
    assert (line.needs, line.starts_after, line.start_delay) == (("x", "y"), ("z",), 0.009)
    assert line.has_switch and line.initial == "off" and not a.has_switch
    assert (a.needs, b.needs) == ((line.name,), ("y", line.name))


def test_a_rail_may_have_the_name_of_a_lines_node(load):
    rails = {"a": fixed("EN"), "b": fixed("EN"), "the enable line EN": fixed()}
    config = load(board(**rails)).or_raise()
    assert list(config.rails) == list(rails) and len(config.nodes) == 4


@cases(
    case("itself", board(a=fixed("A", after=["a"])), "error: .*cycle: a needs a;"),
    case(
        "starts_after",
        board(a=fixed("A", starts_after=["b"]), b=fixed("B", supply="a")),
        "error: rail b: supply: this makes a cycle: a starts after b, which is fed by a;",
    ),
    case(
        "enabled_by",
        board(a=fixed(enabled_by="b"), b=fixed(enabled_by="a")),
        "error: .*cycle: a is enabled by b, which is enabled by a;",
    ),
    case(
        "through a shared line",
        board(a=fixed("EN", after=["x"]), x=fixed("X", supply="b"), b=fixed("EN")),
        "error: .*cycle: x is fed by b, which shares its enable line with a rail that waits for x;",
    ),
    case(
        "beside a shared line, once",
        board(x=fixed("X", supply="a"), a=fixed("EN", after=["x"]), b=fixed("EN")),
        "error: .*cycle: x is fed by a, which needs x;",
    ),
    case(
        "through two shared lines",
        board(a=fixed("1", after=["c"]), b=fixed("1"), c=fixed("2"), d=fixed("2", after=["b"])),
        "error: .*cycle: c shares its enable line .* b, which shares its enable line .* c;",
    ),
    case("no such enabler", board(a=fixed(enabled_by="b")), "error: rail a: enabled_by: .*no rail"),
    case(
        "an enabler and a switch",
        board(a=fixed("A"), b=fixed("B", enabled_by="a")),
        "error: rail b: enabled_by: .*no switch of its own",
    ),
    case(
        "after with no switch",
        board(a=fixed("A"), b=fixed(after=["a"])),
        'warning: rail b: after: .*enabled_by = "a"',
    ),
    case("after its own enabler", board(a=fixed("A"), b=fixed(enabled_by="a", after=["a"]))),
    *(
        case(
            f"{key} on a rail that another enables",
            board(a=fixed("A"), x=fixed("X"), b=fixed(enabled_by="a", **{key: value})),
            f"{severity}: rail b: {key}: .*; remove the key, or give it to a,",
        )
        for severity, key, value in [
            ("warning", "after", ["x"]),
            ("error", "starts_after", ["x"]),
            ("error", "start_delay", "5 ms"),
            ("error", "initial", "off"),
            ("error", "on_shutdown", "off"),
            ("error", "fault_response", "latchoff"),
        ]
    ),
    case(
        "a delay from nothing",
        board(a=fixed("A", start_delay="64 ms")),
        "warning: rail a: start_delay: the rail waits for no other rail",
    ),
    case(
        "a delay from a supply on the same line",
        board(a=fixed("EN"), b=fixed("EN", supply="a", start_delay="64 ms")),
        "warning: rail b: start_delay: its shared enable line waits for no other rail",
    ),
    case("a delay from a supply", board(a=fixed(), b=fixed("B", supply="a", start_delay="64 ms"))),
    case(
        "a delay from what the line needs",
        board(x=fixed(), a=fixed("EN", supply="x"), b=fixed("EN", start_delay="64 ms")),
    ),
)
def test_order(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    case("kept up", board(buck=buck(), ldo=ldo(dropout="125 mV"))),
    case("always high enough", board(buck=buck(min_voltage="1 V"), ldo=ldo())),
    case(
        "no dropout",
        board(buck=buck(), ldo=ldo()),
        "warning: rail ldo: supply: buck can go down to 0.80 V.*; give dropout",
    ),
    case("down to the output", board(buck=buck(min_voltage="0.9 V"), ldo=ldo()), "warning: .*drop"),
    case(
        "never high enough, and no dropout",
        board(buck=buck(), ldo=ldo(external_voltage="5 V")),
        "warning: rail ldo: supply: .*; unless it is a boost converter",
    ),
    case(
        "never high enough",
        board(buck=buck(), ldo=ldo(external_voltage="1.25 V", dropout="125 mV")),
        "error: rail ldo: dropout: .* needs 1.375 V from buck, which is limited to 1.30 V",
    ),
    case(
        "too low on its divider",
        board(buck=buck(), ldo=ldo(dropout="300 mV")),
        "warning: rail ldo: dropout: on the dividers, ldo is at 0.90 V and buck at 1.10 V, .*1.20",
    ),
    case(
        "too low after boot",
        board(buck=buck(boot_voltage="1 V"), ldo=ldo(dropout="125 mV")),
        "warning: rail ldo: dropout: after boot, .*; check boot_voltage",
    ),
    case(
        "a buck behind a buck",
        board(a=buck(), b=at("0.8 V", "1 V", supply="a")),
        "error: rail b: supply: an input of 0.80 V is too low .*; give dropout",
    ),
    case("a buck kept up", board(a=buck(), b=at("0.8 V", "1 V", supply="a", dropout="0.2 V"))),
    case(
        "PVIN kept up",
        board(
            a=buck(max_voltage="1.8 V", external_voltage="1.7 V"),
            b=pins("tps56921", supply="a", dropout="0.4 V", supply_feeds="power-stage"),
        ),
    ),
    case(
        "PVIN alone, though the supply is said to feed all",
        board(
            a=fixed(external_voltage="3.3 V"), b=pins("tps56921", supply="a", supply_feeds="all")
        ),
        'error: rail b: supply_feeds: .*"power-stage"',
    ),
    case("a fixed supply", board(buck=fixed(external_voltage="1.1 V"), ldo=ldo(dropout="0.2 V"))),
    case(
        "a fixed supply that is too low",
        board(buck=fixed(external_voltage="1 V"), ldo=ldo(dropout="0.2 V")),
        "error: rail ldo: dropout: .*can be relied on for 1.00 V",
    ),
    case(
        "a fixed supply at the low end of its tolerance",
        board(
            buck=fixed(external_voltage="1.1 V"),
            ldo=ldo(dropout="0.2 V", input_voltage={"min": "1.05 V", "max": "1.15 V"}),
        ),
        "error: rail ldo: dropout: .*can be relied on for 1.05 V",
    ),
    case("no supply", board(a=fixed(dropout="0.2 V")), "error: .*nothing without supply"),
)
def test_dropout(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    case("met", board(a=buck(), b=buck(external_voltage="1.2 V", **coupled("a", "0.1V", "0.2V")))),
    case(
        "too close on the dividers",
        board(core=buck(), sram=buck(**coupled("core", "100 mV", "200 mV"))),
        "warning: rail sram: coupled: on the dividers, core is at 1.10 V and sram at 1.10 V",
    ),
    case(
        "too far apart on the dividers",
        board(a=buck(), b=buck(external_voltage="0.9 V", **near("a", "100 mV"))),
        "warning: rail b: coupled: on the dividers, a is at 1.10 V and b at 0.90 V, .*1.00 V",
    ),
    case(
        "too far apart after boot",
        board(a=buck(boot_voltage="1.3 V"), b=buck(**near("a", "100 mV"))),
        "warning: rail b: coupled: after boot",
    ),
    case("crossed", board(a=buck(), b=buck(**coupled("a", "0.2 V", "0.1 V"))), "error: .*swap"),
    case("no room", board(a=buck(), b=buck(**coupled("a", "0.1 V", "105 mV"))), "error: .*room"),
    case("beyond the limits", board(a=buck(), b=buck(**coupled("a", "0.6 V"))), "error: .*limits"),
    case(
        "each above the other",
        board(a=buck(**coupled("b", "0 V")), b=buck(**coupled("a", "0 V"))),
        "error: rail b: coupled: together with the coupling of a, this leaves no room",
    ),
    case(
        "a coupling against a dropout",
        board(a=buck(), b=at("0.8 V", "1 V", supply="a", dropout="0.2 V", **near("a", "0.1 V"))),
        "error: rail b: dropout: together with the coupling of b",
        "warning: rail b: coupled: on the dividers",
    ),
    case(
        "a chain of offsets beyond the limits",
        board(
            a=at("0.8 V", "1.3 V"),
            b=buck(**coupled("a", "0.3 V")),
            c=buck(**coupled("b", "0.3 V")),
        ),
        "error: rail c: coupled: .*c would have to lie above its max_voltage",
        "warning: rail c: coupled: on the dividers",
    ),
    case(
        "a chain of spreads beyond the limits, which earlier releases accepted",
        board(
            a=at("1.2 V", "1.3 V"),
            b=buck(**near("a", "0.1 V")),
            c=at("0.8 V", "0.9 V", **near("b", "0.1 V")),
        ),
        "warning: rail c: coupled: .*c would have to lie above its max_voltage",
        "warning: rail c: coupled: on the dividers",
    ),
)
def test_couplings(load, description, findings):
    assert_finds(load(description), findings)

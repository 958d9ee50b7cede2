"""Each profile is tried against the board."""

from tests.config.findings import assert_finds, buck, case, cases, fixed, ldo
from tests.support.boards import board

CHAIN = {"a": fixed("A"), "b": fixed("B", supply="a"), "c": fixed("C", supply="b")}
LINE = {"a": fixed("EN"), "b": fixed("EN")}
FOLLOWER = {"a": fixed("A"), "b": fixed(enabled_by="a")}
SRAM = {
    "core": buck("CORE"),
    "sram": buck(
        "SRAM",
        external_voltage="1.2 V",
        coupled={"with": "core", "min_offset": "100 mV", "max_offset": "200 mV"},
    ),
}
LDO = {"buck": buck(), "ldo": ldo("LDO", dropout="125 mV")}


def tried(name, rails, settings, *findings, **top):
    description = board({**top, "profile": {"p": settings}}, **rails)
    return case(name, description, *(f.replace(": ", ": profile p: ", 1) for f in findings))


@cases(
    tried("all of a chain", CHAIN, {"a": "off", "b": "off", "c": "off"}),
    tried("its end", CHAIN, {"c": "off"}),
    tried(
        "dependants left out",
        CHAIN,
        {"a": "off"},
        "warning: a: it is needed by b, c, .*the profile is refused; turn off b, c here too",
    ),
    tried(
        "left out of the sleep profile",
        CHAIN,
        {"a": "off", "b": "off"},
        "warning: b: it is needed by c, .*both stay on while the system sleeps",
        sleep_profile="p",
    ),
    tried(
        "only its voltage is given",
        {"a": fixed("A"), "b": buck("B", after=["a"])},
        {"a": "off", "b": "1 V"},
        "warning: a: it is needed by b",
    ),
    tried("a dependant with no switch", {"a": fixed("A"), "b": fixed(supply="a")}, {"a": "off"}),
    tried("a follower", FOLLOWER, {"a": "off"}),
    tried("order alone", {"a": fixed("A"), "b": fixed("B", starts_after=["a"])}, {"a": "off"}),
    tried(
        "a dependant of a follower",
        FOLLOWER | {"c": fixed("C", supply="b")},
        {"a": "off"},
        "warning: a: it is needed by c",
    ),
    case(
        "a dependant that nothing turns off",
        board({"profile": {"p": {"a": "off"}}}, a=fixed("A"), b=fixed(after=["a"])),
        "warning: profile p: a: it is needed by b, which nothing can turn off.*enabled_by",
        "warning: rail b: after: ",
    ),
    tried("on below off", CHAIN, {"a": "off", "b": "off", "c": "on"}, "error: c: it needs a, wh"),
    tried(
        "on below a follower",
        FOLLOWER | {"c": fixed("C", supply="b")},
        {"a": "off", "c": "on"},
        "error: c: it needs a, which this turns off",
    ),
    tried("a follower on", FOLLOWER, {"a": "off", "b": "on"}, "error: b: it needs a"),
    tried(
        "a follower off",
        FOLLOWER | {"c": fixed(enabled_by="b")},
        {"c": "off"},
        "error: c: the rail is enabled by b, .*; leave it out, and turn off a instead",
    ),
    tried(
        "a follower off with its enabler",
        FOLLOWER,
        {"a": "off", "b": "off"},
        "error: b: .*; leave it out: it goes off with a",
    ),
    tried(
        "a follower of an always-on rail off",
        FOLLOWER | {"a": fixed("A", always_on=True)},
        {"b": "off"},
        "error: b: .*; leave it out$",
    ),
)
def test_dependants(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    tried("both off", LINE, {"a": "off", "b": "off"}),
    tried("both on", LINE, {"a": "on", "b": "on"}),
    tried(
        "on and off", LINE, {"a": "on", "b": "off"}, "error: a: it shares its enable line with b"
    ),
    tried("one off", LINE, {"b": "off"}, "warning: b: its enable line also turns off a"),
    tried("one on", LINE, {"a": "on"}, "warning: a: its enable line also turns on b"),
    tried(
        "off beside always_on",
        LINE | {"b": fixed("EN", always_on=True)},
        {"a": "off"},
        "error: a: the rail shares its enable line with b, which is always_on",
    ),
    tried("on beside always_on", LINE | {"b": fixed("EN", always_on=True)}, {"a": "on"}),
    tried(
        "on below the line's other rail",
        LINE | {"c": fixed("C", supply="b")},
        {"a": "off", "c": "on"},
        "warning: a: its enable line also turns off b",
        "error: c: it needs b, which goes off with a, which this turns off",
    ),
    tried(
        "a dependant of the line's other rail",
        LINE | {"c": fixed("C", supply="b")},
        {"a": "off"},
        "warning: a: its enable line also turns off b",
        "warning: a: it is needed by c",
    ),
    tried(
        "on without what the line's other rail needs",
        LINE | {"b": fixed("EN", supply="x"), "x": fixed("X")},
        {"a": "on", "b": "on", "x": "off"},
        "error: a: it needs x",
        "error: b: it needs x",
    ),
)
def test_shared_lines(load, description, findings):
    assert_finds(load(description), findings)


@cases(
    tried("within the offsets", SRAM, {"core": "1 V", "sram": "1.15 V"}),
    tried("a partner that is left out follows", SRAM, {"core": "1.2 V"}),
    tried(
        "raised by the least offset",
        SRAM,
        {"core": "1 V", "sram": "1 V"},
        "warning: sram: while core is on, the coupling of sram raises it from 1.00 V to .* 1.10",
    ),
    tried(
        "raised by the greatest offset",
        SRAM,
        {"core": "0.8 V", "sram": "1.3 V"},
        "warning: core: .* to at least 1.10 V",
    ),
    tried(
        "raised by a divider",
        SRAM,
        {"core": {"regulation_mode": "external"}, "sram": "1 V"},
        "warning: sram: .* to at least 1.20 V",
    ),
    tried(
        "beyond the partner's limit",
        SRAM,
        {"core": "1.25 V"},
        "warning: core: 1.25 V cannot be reached while sram is on: .*above its max_voltage, 1.30 V",
    ),
    tried("the partner is off", SRAM, {"core": "1.25 V", "sram": "off"}),
    tried(
        "beyond a limit two spreads away",
        {
            "a": buck(),
            "b": buck(coupled={"with": "a", "max_spread": "50 mV"}),
            "c": buck(max_voltage="1.1 V", coupled={"with": "b", "max_spread": "50 mV"}),
        },
        {"a": "1.3 V"},
        "warning: a: 1.30 V cannot be reached while c is on",
    ),
    tried(
        "raised by a dropout",
        LDO,
        {"buck": "0.8 V"},
        "warning: buck: while ldo is on, the dropout of ldo raises it .* to at least 1.03 V",
    ),
    tried("the dropout's rail is off", LDO, {"buck": "0.8 V", "ldo": "off"}),
)
def test_voltages(load, description, findings):
    assert_finds(load(description), findings)

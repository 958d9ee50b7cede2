"""Rails that a kernel driver owns."""

import pytest

from tests.config.findings import assert_finds, buck, case, cases, en, fixed, one
from tests.support.boards import WIRED, board, kernel, register, write_only

FIVE_VOLTS = {"min_voltage": "4.9 V", "max_voltage": "5.1 V"}


def profile(**settings):
    return {"profile": {"p": settings}}


def test_it_needs_only_its_name(load):
    rail = load(board(a=kernel(regulator="vdd_log"))).board.rails["a"]
    assert (rail.regulator, rail.part.control, rail.has_switch) == ("vdd_log", None, False)
    assert (rail.external_voltage, rail.min_voltage, rail.max_voltage) == (0, 0, 0)


@pytest.mark.parametrize(
    ("key", "value"),
    {
        "enable_gpio": en("EN"),
        "power_good_gpio": "PG",
        "initial": "on",
        "on_shutdown": "off",
        "default_voltage": "1 V",
        "external_voltage": "1 V",
        "dropout": "0.1 V",
        "after": "b",
        "coupled": {"with": "b", "max_spread": "0.1 V"},
        "critical_temperature": "90 °C",
        "voltage_tolerance": "5 %",
        "soft_start": "1 ms",
    }.items(),
)
def test_a_key_that_would_do_nothing_is_refused_with_the_reason(load, key, value):
    description = board(a=kernel(**{key: value}), b=fixed(), c=fixed(supply="a", always_on=True))
    assert_finds(load(description), [f"error: rail a: {key}: a kernel driver owns this rail, so"])


@cases(
    one("all that it takes", kernel(**FIVE_VOLTS, current_sensor=WIRED, warn_current="1 A")),
    one("no name", kernel(regulator=None), "error: regulator: a kernel rail needs this"),
    one("a limit with no sensor", kernel(warn_current="1 A"), "error: warn_current: .*without"),
    one("swapped limits", kernel(min_voltage="2 V", max_voltage="1 V"), "error: min_voltage: "),
    case(
        "one regulator twice",
        board(a=kernel(regulator="x"), b=kernel(regulator="x")),
        "error: rail b: regulator: x is the regulator of a already",
    ),
    case("a supply with no limits", board(a=buck(supply="k", always_on=True), k=kernel())),
    case("a supply that fits", board(a=buck(supply="k"), k=kernel(**FIVE_VOLTS, always_on=True))),
    case(
        "a supply that does not",
        board(
            a=write_only(supply="k", voltage_sensor=WIRED),
            k=kernel(min_voltage="24 V", max_voltage="24 V"),
        ),
        "error: rail a: supply: 24.00 V is outside the part's input",
    ),
    case(
        "a dropout that cannot be checked",
        board(a=fixed(supply="k", dropout="0.1 V"), k=kernel()),
        "warning: rail a: dropout: .*give k min_voltage and max_voltage",
    ),
    case(
        "a dropout against its lower limit",
        board(a=fixed(supply="k", dropout="0.1 V"), k=kernel(**FIVE_VOLTS)),
        "error: rail a: dropout: .*relied on for 4.90 V",
    ),
    case(
        "a dropout against input_voltage",
        board(a=fixed(supply="k", dropout="0.1 V", input_voltage="5 V"), k=kernel()),
        "error: rail a: dropout: .*relied on for 5.00 V",
    ),
    case(
        "below a rail that can go too low",
        board(a=buck(), k=kernel(supply="a", min_voltage="0.9 V", max_voltage="0.9 V")),
        "warning: rail k: supply: a can go down to 0.80 V.*; raise the min_voltage of a$",
    ),
    case(
        "always on below a switch",
        board(a=fixed("EN"), k=kernel(supply="a", always_on=True)),
        "error: rail k: always_on: it depends on a",
    ),
    case(
        "below a rail that shutdown turns off",
        board(a=fixed("EN", on_shutdown="off"), k=kernel(supply="a")),
        "warning: rail a: on_shutdown: it feeds k, which the kernel owns",
    ),
    case(
        "above an enable bit",
        board(a=register("syr827", software_enable=True, supply="k"), k=kernel()),
        "warning: rail a: software_enable: k can be turned off",
    ),
    case(
        "coupled with it",
        board(a=buck(coupled={"with": "k", "max_spread": "0.1 V"}), k=kernel()),
        "error: rail a: coupled: the voltage of k is the kernel's to set",
    ),
    *(
        case(
            f"{setting} in a profile",
            board(profile(k=setting), k=kernel()),
            "error: profile p: k: a kernel driver owns the rail",
        )
        for setting in ("on", "off", "1 V")
    ),
    case(
        "a profile that turns its supply off",
        board(profile(a="off"), a=fixed("EN"), k=kernel(supply="a")),
        "warning: profile p: a: it feeds k, which the kernel owns: .*the profile is refused",
    ),
)
def test_a_kernel_rail(load, description, findings):
    assert_finds(load(description), findings)

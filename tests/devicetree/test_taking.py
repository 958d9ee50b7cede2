"""What each binding becomes when the daemon takes its regulator."""

import pytest

from tests.devicetree.trees import (
    BOX,
    Imported,
    chip,
    fixed,
    limits,
    pwm,
    regulator,
    select,
    switch,
)
from tests.support import boards
from vregd.config import loader
from vregd.devicetree import board as board_module
from vregd.errors import NotFound, NotSupported

BANK_0 = "fcs,suspend-voltage-selector = <1>;"
RANGE = limits(800, 1200)
PADS = 'pads { compatible = "rockchip,rk3328-io-voltage-domain"; vccio3-supply = <&a>; };'
ALWAYS, BOOT = "regulator-always-on;", "regulator-boot-on;"


def rail(*nodes):
    return Imported(*nodes).rails["a"]


def asleep(*properties):
    return f"regulator-state-mem {{ {' '.join(properties)} }};"


def coupled(*others, spread=100_000):
    return (
        f"regulator-coupled-with = <{' '.join(f'&{other}' for other in others)}>;"
        f"regulator-coupled-max-spread = <{f'{spread} ' * len(others)}>;"
    )


def test_the_example_box_is_carried_over():
    box = Imported(text=BOX)
    assert box.left == {"vcc_ddr": "vregd has no driver for rockchip,rk805"}
    assert box.tables["bus"] == {"i2c0": {"path": "/soc@f0000000/i2c@3000"}}
    assert box.rails["vdd_cpu"] == {
        "chip": "syr827",
        "bus": "i2c0",
        "address": 0x40,
        "bank": 0,
        "supply": "vcc_5v",
        "min_voltage": "0.8 V",
        "max_voltage": "1.2 V",
        "slew_rate": "1 mV/us",
        "software_enable": True,
        "always_on": True,
        "initial": "on",
    }
    assert box.rails["vdd_gpu"] == {
        "chip": "pwm",
        "pwm": {"chip": "/soc@f0000000/pwm@2000", "channel": 1, "period": "1500 ns"},
        "duty": {"0.75 V": "100 %", "1.05 V": "0 %"},
        "voltage_step": "10 mV",
        "supply": "vcc_5v",
        "min_voltage": "0.75 V",
        "max_voltage": "1.05 V",
        "settling_time": {"up": "250 us", "down": "0 us"},
        "always_on": True,
    }
    assert box.rails["vccio_sd"] == {
        "chip": "gpio-select",
        "select_gpios": [{"chip": "/soc@f0000000/gpio@1000", "line": 5}],
        "states": {"1.8 V": 1, "3.3 V": 0},
        "supply": "vcc_5v",
        "default_voltage": "3.3 V",
    }
    assert box.rails["vcc_tuner"] == {
        "chip": "fixed",
        "supply": "vcc_5v",
        "external_voltage": "3.3 V",
        "enable_gpio": {"name": "TUNER_EN", "drive": "push-pull"},
        "soft_start": "2 ms",
        "initial": "on",
    }
    assert box.tables["profile"][box.tables["sleep_profile"]] == {"vcc_tuner": "off"}
    assert loader.load_text(box.text).problems == []


def test_no_key_only_repeats_a_default():
    usual = "regulator-ramp-delay = <50>; regulator-max-step-microvolt = <10000>;"
    odd = Imported(pwm("a", usual), switch("b", 1, "off-on-delay-us = <10000>;"), select("c"))
    for board in (odd, Imported(text=BOX)):
        whole = loader.load_text(boards.toml(board.tables)).board
        assert whole == board.board
        for table in board.rails.values():
            for key in list(table):
                value = table.pop(key)
                assert loader.load_text(boards.toml(board.tables)).board != whole, key
                table[key] = value


def test_each_property_that_is_dropped_gets_a_comment():
    odd = 'regulator-pull-down; regulator-max-microamp = <500000>; x,note = "a */ b"; x,raw = [01];'
    states = "regulator-state-disk { regulator-on-in-suspend; };" + asleep("regulator-mode = <2>;")
    text = Imported(
        fixed("b"), fixed("c"), switch("a", 1, odd, "vin-supply = <&b>; io-supply = <&c>;", states)
    ).text
    assert [line for line in text.splitlines() if "Dropped" in line] == [
        "# Dropped: io-supply",
        "# Dropped: regulator-max-microamp = <500000>",
        "# Dropped: regulator-pull-down",
        '# Dropped: x,note = "a */ b"',
        "# Dropped: x,raw",
        "# Dropped: regulator-on-in-suspend in regulator-state-disk",
        "# Dropped: regulator-mode = <2> in regulator-state-mem",
    ]


@pytest.mark.parametrize(
    ("properties", "settings"),
    [
        ("gpio = <&gpio 3 0>; enable-active-high;", {}),
        ("gpios = <&gpio 3 1>; enable-active-high;", {}),  # the kernel ignores the flag
        ("gpio = <&gpio 3 0>;", {"active_low": True}),
        ("gpio = <&gpio 3 1>;", {"active_low": True}),
        ("gpio = <&gpio 3 6>; enable-active-high;", {"drive": "open-drain"}),
        ("gpio = <&gpio 3 0>; enable-active-high; gpio-open-drain;", {"drive": "open-drain"}),
        ("gpio = <&gpio 3 0x10>; enable-active-high;", {"bias": "pull-up"}),
    ],
)
def test_a_fixed_regulators_line_has_the_polarity_that_the_kernel_gives_it(properties, settings):
    line = {"chip": "/gpio@100", "line": 3, "drive": "push-pull"}
    assert rail(fixed("a", properties))["enable_gpio"] == line | settings


@pytest.mark.parametrize(
    ("node", "is_low"),
    [
        (pwm("a", "enable-gpios = <&gpio 3 0>;"), False),
        (pwm("a", "enable-gpios = <&gpio 3 1>;"), True),
        (select("a", "enable-gpios = <&gpio 3 0>;"), True),
        (select("a", "enable-gpio = <&gpio 3 1>; enable-active-high;"), False),
    ],
)
def test_only_a_pwms_enable_line_goes_by_its_flags(node, is_low):
    assert rail(node)["enable_gpio"].get("active_low", False) == is_low


def test_a_line_goes_by_its_name_only_if_no_other_has_that():
    names = '&gpio { gpio-line-names = "NC", "NC", "EN"; };'
    rails = Imported(names, switch("a", 1), switch("b", 2)).rails
    assert [rails[name]["enable_gpio"].get("name") for name in "ab"] == [None, "EN"]


def test_select_lines_keep_their_order_polarity_and_limits():
    lines = "gpios = <&gpio 7 1>, <&gpio 4 0>; gpios-states = <1 0>;"
    states = "states = <900000 0 1000000 1 1100000 3 1200000 2>;"
    found = rail(regulator("a", "regulator-gpio", lines, states, limits(1000, 1500)))
    assert found == {
        "chip": "gpio-select",
        "select_gpios": [
            {"chip": "/gpio@100", "line": 7, "active_low": True},
            {"chip": "/gpio@100", "line": 4},
        ],
        "states": {"0.9 V": 0, "1 V": 1, "1.1 V": 3, "1.2 V": 2},
        "min_voltage": "1 V",
        "default_voltage": "1 V",
    }


@pytest.mark.parametrize(
    ("properties", "duty"),
    [
        ("", {"0.8 V": "0 %", "1.2 V": "100 %"}),
        (
            "pwm-dutycycle-range = <915 5>; pwm-dutycycle-unit = <1000>;",
            {"0.8 V": "91.5 %", "1.2 V": "0.5 %"},
        ),
        ("voltage-table = <1300000 10 1000000 50 700000 90>;", {"0.7 V": "90 %", "1.3 V": "10 %"}),
    ],
)
def test_a_pwm_has_the_trees_calibration(properties, duty):
    found = rail(pwm("a", properties))
    assert (found["duty"], found["min_voltage"], found["max_voltage"]) == (duty, "0.8 V", "1.2 V")


def test_an_inverted_pwm_with_a_short_period_gets_a_step_that_it_resolves():
    found = rail(regulator("a", "pwm-regulator", RANGE, "pwms = <&pwm 2 25 1>;"))
    assert found["pwm"] == {"chip": "/pwm@200", "channel": 2, "period": "25 ns", "inverted": True}
    assert found["voltage_step"] == "20 mV"


@pytest.mark.parametrize(
    ("node", "keys"),
    [
        (chip("a", "silergy,syr828", RANGE, "fcs,suspend-voltage-selector = <0>;"), {"bank": 1}),
        (chip("a", 'rockchip,rk8603", "rockchip,rk8602', RANGE, BANK_0), {"chip": "rk8603"}),
        (chip("a", "tcs,tcs4525", limits(500, 1200), BANK_0), {"min_voltage": "0.6 V"}),
        (chip("a", "ti,tps62873", limits(900)), {"default_voltage": "0.9 V", "variant": None}),
        (
            chip(
                "a", "silergy,sy8106a", RANGE, "silergy,fixed-microvolt = <1100000>;", address=0x65
            ),
            {"external_voltage": "1.1 V", "software_enable": None},
        ),
        (
            '&i2c { buck@41 { compatible = "ti,tps62864"; reg = <0x41>;'
            f'regulators {{ SW {{ regulator-name = "a"; {RANGE} }}; }}; }}; }};',
            {"chip": "tps62864", "address": 0x41, "bank": 0},
        ),
    ],
)
def test_an_i2c_part_has_what_its_binding_gives(node, keys):
    found = rail(node)
    assert {key: found.get(key) for key in keys} == keys


@pytest.mark.parametrize(
    ("properties", "keys"),
    [
        ("regulator-ramp-delay = <2300>;", {"slew_rate": "2.3 mV/us"}),
        ("regulator-ramp-delay = <250>;", {"slew_rate": "250 mV/ms"}),
        ("regulator-max-step-microvolt = <50000>;", {"max_step": "50 mV"}),
        ("regulator-settling-time-us = <1500>;", {"settling_time": "1.5 ms"}),
        (
            "regulator-settling-time-up-us = <200>; regulator-settling-time-down-us = <50000>;",
            {"settling_time": {"up": "200 us", "down": "50 ms"}},
        ),
        (
            "regulator-enable-ramp-delay = <300>; startup-delay-us = <100>;",
            {"soft_start": "300 us"},
        ),
        ("off-on-delay-us = <2000000>;", {"min_off_time": "2 s"}),
    ],
)
def test_rates_and_delays_are_carried_over(properties, keys):
    assert rail(pwm("a", properties)) == rail(pwm("a")) | keys


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ([regulator("a", "regulator-fixed")], "lacks regulator-min-microvolt and regulator-max"),
        ([regulator("a", "regulator-fixed", RANGE)], "fixed, but the tree gives it 0.8 V to 1.2 V"),
        ([regulator("a", "regulator-fixed-clock", limits(900))], "no driver for regulator-fixed-c"),
        ([fixed("a", "gpio = <&gpio 1 2>;")], "open-source"),
        ([fixed("a", "gpio = <&gpio 1>;")], "does not fit the #gpio-cells of /gpio@100"),
        ([fixed("a", "gpio = <999 1 0>;")], "refers to no node"),
        ([fixed("a", 'startup-delay-us = "5";')], "startup-delay-us of /a is not one number"),
        ([switch("a", 1), '&gpio { status = "disabled"; };'], "is disabled"),
        ([switch("a", 1), '&gpio { compatible = "brcm,brcmstb-gpio"; };'], "/gpio@100"),
        ([switch("a", 1), "hub { reset-gpios = <&gpio 1 1>; };"], "uses its line for /hub too"),
        ([switch("a", 1), "hub { cs-gpios = <0>, <&gpio 1 1>; };"], "uses its line for /hub too"),
        ([switch("a", 1), "&gpio { h { gpio-hog; gpios = <1 0>; }; };"], "for /gpio@100/h too"),
        ([select("a", 'regulator-type = "current";')], "does not regulate a voltage"),
        ([select("a"), "&a { gpios = <&gpio 9 6>; };"], "select line is open-drain"),
        ([select("a"), "&a { states = <1100000 0 1100000 1>; };"], "different voltages"),
        ([select("a"), "&a { states = <1100000 0 1300000 2>; };"], "states: .* takes 2 lines"),
        ([regulator("a", "pwm-regulator", RANGE)], "no pwms"),
        ([pwm("a"), "light { pwms = <&pwm 0 50 0>; };"], "uses its PWM channel for /light too"),
        ([pwm("a"), "mmc { vmmc-supply = <&a>; };"], "unless it can set its vmmc-supply"),
        ([select("a"), PADS], "/pads must track this rail's voltage"),
        ([pwm("a", "voltage-table = <800000 0 900000 80 1200000 100>;")], "is not linear"),
        ([pwm("a", "regulator-microvolt-offset = <20000>;")], "regulator-microvolt-offset"),
        ([pwm("a"), '&pwm { status = "disabled"; };'], "not an enabled PWM controller"),
        ([chip("a", "silergy,syr827", RANGE)], "no fcs,suspend-voltage-selector"),
        ([chip("a", "silergy,syr827", BANK_0)], "lacks regulator-min-microvolt"),
        ([chip("a", "silergy,syr827", limits(1800), BANK_0)], "limits lie outside"),
        ([chip("a", "silergy,syr827", RANGE, BANK_0, address=0x10)], "cannot be at 0x10"),
        ([chip("a", "fcs,fan53555", RANGE, BANK_0)], "which variant of the fan53555"),
        (
            [chip("a", "silergy,sy8106a", RANGE, address=0x65)],
            "what voltage its resistor divider sets",
        ),
        ([chip("a", "tcs,tcs4526", RANGE, BANK_0)], "no driver for tcs,tcs4526"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_nothing_is_guessed(nodes, cause):
    with pytest.raises(NotSupported, match=f"^cannot take a: .*{cause}"):
        Imported(*nodes, take=["a"])
    board = Imported(*nodes, fixed("other"))
    assert [rail["chip"] for rail in board.rails.values() if "regulator" in rail] == ["kernel"]
    assert board.rails["other"]["chip"] == "fixed"
    assert board.says(f"Left to the kernel: {board.left['a']}.")


@pytest.mark.parametrize(
    ("link", "load", "cause"),
    [
        ("ctrl-supply", "", "/b does not work unless it can set its ctrl-supply"),
        ("vin-supply", "cpus { cpu@0 { cpu-supply = <&b>; }; };", "feeds /cpus/cpu@0 through b"),
        ("vin-supply", PADS.replace("&a", "&b"), "/pads must track"),
    ],
)
def test_an_adjustable_rail_is_not_taken_from_below_the_kernels_feet(link, load, cause):
    board = Imported(pwm("a"), regulator("b", "x,switch", f"{link} = <&a>;"), load)
    assert cause in board.left["a"]


def test_a_long_chain_of_couplings_is_refused_in_one_round(monkeypatch):
    rounds, describe = [], board_module.describe
    monkeypatch.setattr(board_module, "describe", lambda *a: rounds.append(1) or describe(*a))
    chain = [pwm(f"r{n}", coupled(f"r{n + 1}"), channel=n) for n in range(30)]
    assert len(Imported(*chain, regulator("r30", "x,ldo")).left) == 31
    assert len(rounds) == 2


def test_regulators_are_named_by_rail_or_by_path():
    nodes = fixed("a"), fixed("b"), fixed("c"), '&c { regulator-name = "x,y"; };'
    for take, taken in [(["a, /b"], ["a", "b"]), (["x,y", "a"], ["a", "x,y"])]:
        assert [each.name for each in Imported(*nodes, take=take).result.handover.taken] == taken
    with pytest.raises(NotFound, match='no enabled regulator "A"; did you mean "a"'):
        Imported(*nodes, take=["A"])


def test_a_shared_line_is_taken_whole_or_not_at_all():
    nodes = switch("a", 1, ALWAYS), switch("b", 1)
    both = Imported(*nodes)
    assert both.board.rails["a"].shared_line == both.board.rails["b"].shared_line is not None
    assert both.rails["b"]["always_on"] and both.says(
        "This rail shares its enable line with a, which is always"
    )
    with pytest.raises(NotSupported, match="shares its line with b"):
        Imported(*nodes, take=["a"])
    for spoiler in (
        "/delete-property/ enable-active-high;",
        "/delete-property/ regulator-min-microvolt;",
    ):
        assert Imported(*nodes, f"&b {{ {spoiler} }};").left.keys() == {"a", "b"}


def test_what_the_kernel_kept_on_for_another_rail_stays_on():
    board = Imported(
        switch("a", 1),
        regulator("between", "x,ldo", "vin-supply = <&a>;"),
        fixed("always", "vin-supply = <&between>;", ALWAYS),
        switch("b", 2),
        fixed("early", "vin-supply = <&b>;", BOOT),
        switch("c", 3),
        f'pmic {{ compatible = "x,p1"; in-supply = <&c>; regulators {{ l {{ {ALWAYS} }}; }}; }};',
        switch("d", 4),
        "usb { vbus-supply = <&d>; };",
    )
    found = [(board.rails[n].get("always_on"), board.rails[n].get("initial")) for n in "abcd"]
    assert found == [(True, "on"), (None, "on"), (True, "on"), (None, None)]
    assert board.says("The kernel turned this rail on for usb. vregd does not")


def test_a_coupling_is_written_once_and_needs_both_rails():
    nodes = pwm("a", coupled("b")), pwm("b", coupled("a"), channel=1)
    couplings = [rail.get("coupled") for rail in Imported(*nodes).rails.values()]
    assert couplings == [None, {"with": "a", "max_spread": "100 mV"}]
    with pytest.raises(NotSupported, match="coupled with b"):
        Imported(*nodes, take=["a"])
    with pytest.raises(NotSupported, match="coupled with b"):  # though only b's node says so
        Imported(pwm("a"), nodes[1], take=["a"])


@pytest.mark.parametrize(("names", "taken"), [("abc", 3), ("abcd", 0)])
def test_every_pair_of_a_coupled_group_is_kept_or_none_is_taken(names, taken):
    nodes = [pwm(n, coupled(*names.replace(n, "")), channel=i) for i, n in enumerate(names)]
    rails = Imported(*nodes).board.rails.values()
    assert len({frozenset((r.name, r.coupled.rail)) for r in rails if r.coupled}) == taken
    assert sum(r.part.name == "pwm" for r in rails) == taken


ON, OFF = "regulator-on-in-suspend;", "regulator-off-in-suspend;"
LOW, ENABLE = "regulator-suspend-microvolt = <900000>;", "enable-gpios = <&gpio 1 0>;"


@pytest.mark.parametrize(
    ("node", "setting", "dropped"),
    [
        (switch("a", 1, asleep(ON)), "on", None),
        (pwm("a", ALWAYS, asleep(ON, LOW)), "0.9 V", None),
        (pwm("a", ENABLE, asleep(ON, LOW)), {"voltage": "0.9 V", "enabled": True}, None),
        (pwm("a", ENABLE, asleep(OFF, LOW)), "off", "regulator-suspend-microvolt"),
        (
            switch("a", 1, ALWAYS, asleep(OFF)),
            None,
            "regulator-off-in-suspend, because the rail is",
        ),
        (fixed("a", asleep(OFF)), None, "regulator-off-in-suspend, because the rail has no switch"),
        (fixed("a", asleep(LOW)), None, "its suspend voltage of 0.9 V"),
        (
            pwm("a", asleep("regulator-suspend-microvolt = <700000>;")),
            None,
            "its regulator-state-mem, because 0.70 V is outside",
        ),
    ],
)
def test_a_suspend_state_becomes_the_sleep_profile_where_it_can(node, setting, dropped):
    board = Imported(node)
    assert board.tables.get("profile") == (setting and {"sleep": {"a": setting}})
    assert board.tables.get("sleep_profile") == (setting and "sleep")
    assert board.says(f"Dropped: {dropped}") if dropped else not board.says("Dropped")

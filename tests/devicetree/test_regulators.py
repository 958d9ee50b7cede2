"""By default, every regulator becomes a kernel rail."""

import pytest

from tests.devicetree.trees import BOX, Imported, fixed, limits, switch
from vregd.devicetree.nodes import BadTree


def watched(*nodes):
    return Imported(*nodes, take=())


def named(node, name):
    return f'{node} {{ compatible = "regulator-fixed"; regulator-name = "{name}"; {limits(900)} }};'


def pmic(compatible, body):
    return f'&i2c {{ pmic@1b {{ compatible = "{compatible}"; reg = <0x1b>; {body} }}; }};'


def test_each_regulator_is_watched_after_its_supply():
    box = Imported(text=BOX, take=())
    assert box.tables.keys() == {"rail"}
    assert {rail["chip"] for rail in box.rails.values()} == {"kernel"}
    assert [*box.rails] == ["vcc_5v", "vdd_gpu", "vccio_sd", "vcc_tuner", "vcc_ddr", "vdd_cpu"]
    assert [rail.get("supply") for rail in box.rails.values()] == [None, *["vcc_5v"] * 5]
    assert box.rails["vdd_cpu"] == {
        "chip": "kernel",
        "regulator": "vdd_cpu",
        "supply": "vcc_5v",
        "min_voltage": "0.8 V",
        "max_voltage": "1.2 V",
        "always_on": True,
    }


def test_the_file_is_in_power_up_order_whatever_the_trees_is():
    chain = watched(fixed("a", "vin-supply = <&b>;"), fixed("b", "vin-supply = <&c>;"), fixed("c"))
    assert [*chain.rails] == ["c", "b", "a"]


def test_names_that_repeat_or_are_missing_find_their_node():
    outputs = 'regulators { ldo1 { }; ldo2 { regulator-name = "ldo1"; }; };'
    board = watched(
        named("a", "vdd"), named("b", "vdd"), named("c", "vdd_2"), pmic("x,p1", outputs)
    )
    assert {name: rail["regulator"] for name, rail in board.rails.items()} == {
        "vdd": "/a",
        "vdd_3": "/b",
        "vdd_2": "vdd_2",
        "p1_ldo1": "/i2c@300/pmic@1b/regulators/ldo1",
        "ldo1": "/i2c@300/pmic@1b/regulators/ldo2",  # the driver may give the first that name
    }


def test_names_that_would_share_an_object_path_are_kept_apart():
    assert [*watched(named("a", "v-1"), named("b", "v_2d1")).rails] == ["v-1", "v_2d1_2"]


@pytest.mark.parametrize(
    ("written", "name", "locator"),
    [
        ('+V3.3 \\"SD\\" \\\\ #', '+V3.3 "SD" \\ #', '+V3.3 "SD" \\ #'),
        ("caf\\xc3\\xa9 \\xf0\\x9f\\x94\\x8c", "café 🔌", "café 🔌"),
        ('x\\"]\\n[rail.evil]', 'x"]\\n[rail.evil]', "/a"),
        ("\\x1b[2J\\xff", "\\x1b[2J\\udcff", "/a"),
        (" padded ", "padded", "/a"),
        ("/b", "/b", "/a"),
        ("n" * 100, "n" * 64, "n" * 100),
        ("n" * 9000, "n" * 64, "/a"),
        ("", "a", "/a"),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_a_name_stays_text(written, name, locator):
    model = f'model = "{written}";'
    board = watched(model, f"x: {named('a', written)}", fixed("b", "vin-supply = <&x>;"))
    assert board.text.isascii() and board.text.replace("\n", "").isprintable()
    assert board.board.rails.keys() == {name, "b"}
    assert board.board.rails[name].regulator == locator
    assert board.board.rails["b"].supply == name


def test_disabled_nodes_and_lookalikes_are_left_out():
    board = watched(
        fixed("gone", 'status = "disabled";'),
        fixed(
            "kept",
            'status = "okay"; vin-supply = <&gone>;',
            "regulator-state-mem { regulator-on-in-suspend; };",
        ),
        pmic("x,p1", 'regulators { ldo1 { regulator-name = "below"; }; };'),
        '&i2c { status = "disabled"; };',
        'regulator-out { compatible = "regulator-output"; vout-supply = <&kept>; };',
        'pinctrl { compatible = "x,pins"; regulators { enable { pins = "1"; }; }; };',
        'usb: usb-power { compatible = "x,usb-power-supply"; };',
        "phy { vbus_power-supply = <&usb>; };",
        '__symbols__ { regulator-5v = "/kept"; };',
    )
    assert [*board.rails] == ["kept"]
    assert "supply" not in board.rails["kept"] and board.says("rail's vin-supply is disabled")


def test_a_node_with_no_properties_is_a_regulator_if_it_feeds_a_device():
    board = watched('ref: refgen { compatible = "x,refgen"; }; dsi { refgen-supply = <&ref>; };')
    assert board.rails == {"refgen": {"chip": "kernel", "regulator": "/refgen"}}


def test_a_pmics_output_has_the_supply_that_its_driver_gives_it():
    outputs = "regulators { b: DCDC_REG1 { }; LDO_REG1 { }; };"
    inputs = "vcc1-supply = <&main>; vcc6-supply = <&b>;"
    board = watched(fixed("main"), pmic("rockchip,rk808", inputs + outputs))
    supplies = [(name, rail.get("supply")) for name, rail in board.rails.items()]
    assert supplies[1:] == [("rk808_DCDC_REG1", "main"), ("rk808_LDO_REG1", "rk808_DCDC_REG1")]


def test_an_unknown_pmics_supply_is_not_guessed():
    outputs = "regulators { ldo1 { }; ldo2 { vin-supply = <&main>; }; };"
    board = watched(fixed("main"), pmic("x,p1", f"vddio-supply = <&main>; {outputs}"))
    assert "supply" not in board.rails["p1_ldo1"] and board.says("does not say which of the chip's")
    assert board.rails["p1_ldo2"]["supply"] == "main"


@pytest.mark.parametrize("given", [limits(1200, 800), limits(0), "regulator-max-microvolt;"])
def test_limits_that_make_no_sense_are_dropped(given):
    board = watched(f'a {{ regulator-name = "a"; {given} }};')
    assert board.rails["a"] == {"chip": "kernel", "regulator": "a"}
    assert board.says("Dropped: its limits")


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ([], "has no regulator"),
        ([fixed(f"r{n}") for n in range(513)], "more than 512"),
        ([fixed("a", "vin-supply = <&a>;")], "loop: a is fed by a; mend vin-supply of /a"),
        (
            [switch("a", 1, "vin-supply = <&b>;"), fixed("b", "vin-supply = <&a>;")],
            "loop: b is fed by a, which is fed by b",
        ),
    ],
    ids=["none", "many", "itself", "loop"],
)
def test_a_tree_that_gives_no_power_tree_is_refused(nodes, cause):
    with pytest.raises(BadTree, match=cause):
        watched(*nodes)

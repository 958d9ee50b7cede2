"""The tree as it is once the fragment has been appended and compiled."""

import pytest

from tests.devicetree.trees import BOX, Imported, fixed, limits, regulator, select, switch
from vregd.devicetree import regulators
from vregd.devicetree.nodes import BadTree

PINS = 'pins: pinctrl { compatible = "x,pins"; group { one: one { }; two: two { }; }; };'


def supplies(tree):
    return {
        (node.name, tree.target(node, name).string("regulator-name"))
        for node in tree.nodes
        for name in regulators.supplies(node)
        if node.is_enabled
    }


def test_the_kernel_lets_go_and_no_driver_waits():
    box = Imported(text=BOX, take=["vdd_cpu,vcc_tuner"])
    kept = {each.name: each.node for each in regulators.find(box.after)}
    assert kept.keys() == {"vcc_5v", "vdd_gpu", "vccio_sd", "vcc_ddr"}
    assert {rail for _, rail in supplies(box.after)} == {"vcc_5v", "vdd_gpu", "vccio_sd"}
    assert "operating-points-v2" in box.node_after("/cpus/cpu@0")
    assert "regulator-always-on" in kept["vcc_5v"] and box.rails["vcc_5v"]["always_on"]
    assert "regulator-always-on" not in kept["vccio_sd"]


def test_a_kernel_regulator_below_a_taken_one_does_not_wait_either():
    box = Imported(text=BOX)
    assert supplies(box.after) == {("pmic@18", "vregd-vcc-5v")}
    assert box.rails["vcc_ddr"]["supply"] == "vcc_5v"


@pytest.mark.parametrize(
    ("consumer", "name"),
    [
        ("", "vmmc-supply"),
        ("", "vqmmc-supply"),
        ("", "vref-supply"),
        ("#io-channel-cells = <1>;", "avdd-supply"),
        ('compatible = "rockchip,rk3399-io-voltage-domain";', "sdmmc-supply"),
        ('compatible = "allwinner,sun50i-h6-pinctrl";', "vcc-pg-supply"),
        ('compatible = "regulator-fixed"; regulator-name = "switch";', "vin-supply"),
        ('compatible = "rockchip,rk809"; regulators { SWITCH_REG1 { }; };', "vcc9-supply"),
    ],
)
def test_a_driver_that_needs_the_voltage_gets_a_stand_in(consumer, name):
    users = f"user {{ {name} = <&a>; {consumer} }}; usb {{ vbus-supply = <&a>; }}; vregd-a {{ }};"
    board = Imported(switch("a", 1), users, take=["a"])
    stand_in = board.after.target(board.node_after("/user"), name)
    assert (stand_in.path, stand_in.compatible) == ("/vregd-a-2", ["regulator-fixed"])
    assert stand_in.number("regulator-min-microvolt") == 5_000_000 and "gpio" not in stand_in
    assert not board.node_after("/a").is_enabled and "vbus-supply" not in board.node_after("/usb")


def test_a_host_that_cannot_lower_its_signal_level_keeps_its_card_from_doing_so():
    states = "&a { states = <1800000 0 3300000 1>; gpios-states = <0>; };"
    host = "mmc { vqmmc-supply = <&a>; sd-uhs-sdr104; mmc-hs200-1_8v; cap-sd-highspeed; };"
    board = Imported(select("a"), states, host)
    assert board.node_after("/mmc").properties.keys() == {"cap-sd-highspeed", "no-1-8-v"}
    assert board.rails["a"]["default_voltage"] == "3.3 V"


@pytest.mark.parametrize(
    "state", ["pins { output-low; };", "rockchip,pins = <0 1 0 &two>;"], ids=["plain", "rockchip"]
)
def test_a_pin_state_that_would_switch_the_rail_is_not_handed_over(state):
    wanted = 'pinctrl-names = "default"; pinctrl-0 = <&one>;'
    board = Imported(PINS, f"&one {{ {state} }};", "&two { output-low; };", switch("a", 1, wanted))
    assert "pinctrl-0" not in board.node_after("/pinctrl") and board.says("Dropped: pinctrl-0")


def test_a_disabled_device_loses_its_reference_too():
    board = Imported(fixed("a"), 'usb { status = "disabled"; vbus-supply = <&a>; };')
    assert "vbus-supply" not in board.node_after("/usb")


def test_every_supply_of_a_taken_rail_is_kept_on():
    ldos = regulator("b", "x,ldo"), regulator("c", "x,ldo")
    board = Imported(*ldos, fixed("a", "vin-supply = <&b>; io-supply = <&c>;"))
    assert all("regulator-always-on" in board.node_after(path) for path in ("/b", "/c"))


def test_the_chip_is_disabled_and_not_only_its_output():
    output = f"regulators {{ SW {{ {limits(800, 900)} }}; }};"
    board = Imported(
        f'&i2c {{ buck@41 {{ compatible = "ti,tps62866"; reg = <0x41>; {output} }}; }};'
    )
    assert not board.node_after("/i2c@300/buck@41").is_enabled


@pytest.mark.parametrize(
    ("own", "names", "states"),
    [
        ("", ["default"], ["one"]),
        ('pinctrl-names = "default"; pinctrl-0 = <&two>;', ["default"], ["two", "one"]),
        ('pinctrl-names = "sleep"; pinctrl-0 = <&two>;', ["sleep", "default"], ["one"]),
    ],
)
def test_the_pin_controller_takes_over_the_pin_settings(own, names, states):
    wanted = 'pinctrl-names = "sleep", "default"; pinctrl-0 = <&two>; pinctrl-1 = <&one>;'
    board = Imported(PINS, f"&pins {{ {own} }};", switch("a", 1, wanted))
    controller = board.node_after("/pinctrl")
    assert controller.strings("pinctrl-names") == names
    found = board.after.references(controller, f"pinctrl-{names.index('default')}")
    assert [state.name for state, _ in found] == states


def test_a_name_that_could_change_the_fragments_meaning_is_refused():
    with pytest.raises(BadTree, match=r"cannot be written in a \.dtsi"):
        Imported(fixed("a"), "usb { a*b-supply = <&a>; };")

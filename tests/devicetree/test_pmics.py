import pytest

from vregd.devicetree.nodes import Node
from vregd.devicetree.pmics import input_of

RPMH = "qcom,pm8998-rpmh-regulators"


def output_of(compatible, name):
    chip = Node("pmic@1b", Node("", None))
    chip.properties["compatible"] = compatible.encode() + b"\0"
    return Node(name, Node("regulators", chip))


@pytest.mark.parametrize(
    ("compatible", "name", "feeder"),
    [
        ("rockchip,rk808", "DCDC_REG2", "vcc2"),
        ("rockchip,rk808", "LDO_REG7", "vcc7"),
        ("rockchip,rk809", "DCDC_REG5", "vcc9"),
        ("rockchip,rk806", "dcdc-reg10", "vcc10"),
        ("x-powers,axp305\0x-powers,axp805\0x-powers,axp806", "bldo2", "bldoin"),
        ("mediatek,mt6358-regulator", "ldo_vemc", "vsys-ldo2"),
        ("mediatek,mt6366-regulator\0mediatek,mt6358-regulator", "vemc", "vsys-ldo3"),
        ("ti,tps659038-pmic", "smps12", "smps1-in"),
    ],
)
def test_a_known_chip_names_the_input_even_if_the_tree_lacks_it(compatible, name, feeder):
    assert input_of(output_of(compatible, name), ["smps12-in-supply"]) == f"{feeder}-supply"


def test_regulator_compatible_names_an_output_before_its_node_does():
    output = output_of("ti,tps65910", "regulator@2")
    output.properties["regulator-compatible"] = b"vdd1\0"
    assert input_of(output, ["vcc1-supply", "vcc2-supply"]) == "vcc1-supply"


@pytest.mark.parametrize(
    ("compatible", "name", "feeder", "other"),
    [
        (RPMH, "ldo1", "vdd-l1-l27", "vdd-l10-l23-l25"),
        (RPMH, "smps1", "vdd-s1", "vdd-s10"),
        (RPMH, "lvs2", "vin-lvs-1-2", "vdd-l2-l8-l17"),
        ("qcom,rpm-pm8941-regulators", "lvs3", "vdd_l2_lvs1_2_3", "vdd_l1_l3"),
        ("qcom,rpm-pm8941-regulators", "l3", "vdd_l1_l3", "vdd_l2_lvs1_2_3"),
    ],
)
def test_a_qualcomm_input_spells_its_outputs(compatible, name, feeder, other):
    inputs = [f"{other}-supply", f"{feeder}-supply"]
    assert input_of(output_of(compatible, name), inputs) == f"{feeder}-supply"


@pytest.mark.parametrize(
    ("compatible", "name", "inputs"),
    [
        pytest.param("acme,pmic", "ldo1", ["ldo1"], id="unknown chip"),
        pytest.param("rockchip,rk808", "DCDC_REG5", ["vcc5"], id="unknown output"),
        pytest.param("x-powers,axp803", "dc1sw", ["vin1"], id="fed by another output"),
        pytest.param(RPMH, "ldo2", ["vdd-l1-l27"], id="not spelled"),
        pytest.param(RPMH, "ldo1", ["vdd-l1", "vdd-l1-l27"], id="spelled twice"),
        pytest.param("qcom,rpm-pm8994-regulators", "l3", ["vdd_l3_11"], id="ignored form"),
        pytest.param("qcom,rpm-pm6125-regulators", "s5", ["vdd-s5"], id="another driver's form"),
    ],
)
def test_nothing_is_guessed(compatible, name, inputs):
    assert input_of(output_of(compatible, name), [f"{each}-supply" for each in inputs]) is None

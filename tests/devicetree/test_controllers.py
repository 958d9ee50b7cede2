import pytest

from vregd.devicetree.controllers import decode
from vregd.devicetree.nodes import CannotTake, Node


def controller(compatible):
    node = Node("gpio@0", Node("", None))
    node.properties["gpio-controller"] = b""
    if compatible:
        node.properties["compatible"] = compatible.encode() + b"\0"
    return node


@pytest.mark.parametrize(
    ("compatible", "cells", "line"),
    [
        ("rockchip,gpio-bank", (5, 1), (5, 1)),
        (None, (0, 6), (0, 6)),
        ("nvidia,tegra210-gpio\0nvidia,tegra30-gpio", (200, 0), (200, 0)),
        ("qcom,sm8550-tlmm", (1, 0), (1, 0)),
        ("allwinner,sun8i-h3-pinctrl", (3, 6, 1), (102, 1)),
        ("allwinner,sun8i-h3-r-pinctrl", (0, 6, 0), (6, 0)),
        ("qcom,pm8150-gpio\0qcom,spmi-gpio", (1, 1), (0, 1)),
        ("qcom,pm8921-mpp\0qcom,ssbi-mpp", (7, 0), (6, 0)),
        ("ti,sn65dsi86", (4, 0), (3, 0)),
    ],
)
def test_cells_give_the_offset_on_the_gpiochip_and_the_flags(compatible, cells, line):
    assert decode(controller(compatible), cells) == line


@pytest.mark.parametrize(
    ("compatible", "cells", "cause"),
    [
        ("nvidia,tegra186-gpio", (8, 0), "only the driver"),
        ("nvidia,tegra264-gpio-aon", (8, 0), "only the driver"),
        ("brcm,bcm7445-gpio\0brcm,brcmstb-gpio", (40, 0), "only the driver"),
        ("nxp,lpc3220-gpio", (1, 2, 0), "only the driver"),
        ("acme,gpio", (1,), "only the driver"),
        ("allwinner,sun8i-h3-pinctrl", (1, 0), "only the driver"),
        ("allwinner,sun8i-h3-pinctrl", (0, 32, 0), "no pin 32"),
        ("qcom,spmi-gpio", (0, 0), "no pin 0"),
    ],
)
def test_an_uncertain_line_is_refused(compatible, cells, cause):
    with pytest.raises(CannotTake, match=cause):
        decode(controller(compatible), cells)


def test_expanders_that_share_a_node_are_refused():
    node = controller("microchip,mcp23s17")
    node.properties["microchip,spi-present-mask"] = (0b100).to_bytes(4)
    assert decode(node, (3, 0)) == (3, 0)
    node.properties["microchip,spi-present-mask"] = (0b101).to_bytes(4)
    with pytest.raises(CannotTake, match="only the driver"):
        decode(node, (3, 0))


@pytest.mark.parametrize(("name", "cause"), [("gpio-map", "connector"), ("reg", "not a GPIO")])
def test_a_node_without_lines_of_its_own_is_refused(name, cause):
    node = Node("header", Node("", None))
    node.properties[name] = b""
    with pytest.raises(CannotTake, match=cause):
        decode(node, (3, 0))

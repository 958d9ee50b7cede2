"""Maps a GPIO specifier to a line of a gpiochip.

The tables come from the drivers in Linux 6.12: those that set their own `of_xlate`, and those that
register several gpiochips on one node. For later chips, the tables follow the bindings.
"""

import re

from vregd.devicetree.nodes import CannotTake, Node

#: For these controllers, a specifier is a bank, a pin and the flags.
BANKED = (r"allwinner,sun.*-pinctrl", "nextthing,gr8-pinctrl")
PINS_PER_BANK = 32

#: For these, the tree and the datasheet count pins from 1, but the gpiochip counts from 0.
FROM_ONE = (r"qcom,(spmi|ssbi|pm\w+)-(gpio|mpp)", "ti,sn65dsi86")

#: These have the usual two cells, but the first cell does not identify a line of one gpiochip.
REFUSED = (
    # The tree reserves 8 numbers for each port, but the gpiochip numbers its lines without gaps.
    r"nvidia,tegra(?!(20|30|114|124|210)-)\d+-gpio.*",
    # One node has several gpiochips.
    "brcm,brcmstb-gpio",
    "mediatek,mt7621-gpio",
    "smi,sm501",
)

#: MCP23Sxx expanders can share a chip select, and so a node. Each bit of the mask is a gpiochip.
CHIP_MASKS = ("microchip,spi-present-mask", "mcp,spi-present-mask")


def decode(controller: Node, cells: tuple[int, ...]) -> tuple[int, int]:
    """Returns a line's offset and flags from the cells after the phandle. Raises CannotTake."""
    if "gpio-map" in controller:
        raise CannotTake(f"{controller} is a connector that maps its lines to other controllers")
    if "gpio-controller" not in controller:
        raise CannotTake(f"{controller} is not a GPIO controller")

    is_banked = _is_one_of(controller, BANKED)
    is_shared = any((controller.number(mask) or 0).bit_count() > 1 for mask in CHIP_MASKS)
    if is_shared or _is_one_of(controller, REFUSED) or len(cells) != (3 if is_banked else 2):
        raise CannotTake(f"only the driver of {controller} knows how it numbers its lines")

    if is_banked:
        bank, pin, flags = cells
        if pin >= PINS_PER_BANK:
            raise CannotTake(f"a bank of {controller} has no pin {pin}")
        return bank * PINS_PER_BANK + pin, flags
    pin, flags = cells
    first = 1 if _is_one_of(controller, FROM_ONE) else 0
    if pin < first:
        raise CannotTake(f"{controller} has no pin {pin}")
    return pin - first, flags


def _is_one_of(controller: Node, patterns: tuple[str, ...]) -> bool:
    return any(re.fullmatch(each, name) for each in patterns for name in controller.compatible)

"""Finds the GPIO lines and PWM channels that a tree refers to, and the nodes that use each.

The GPIO flags are those of include/dt-bindings/gpio/gpio.h.
"""

import contextlib
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from vregd.devicetree import controllers
from vregd.devicetree.nodes import CannotTake, Node, Tree

ACTIVE_LOW, SINGLE_ENDED, OPEN_DRAIN = 0x01, 0x02, 0x04
BIASES = {0x10: "pull-up", 0x20: "pull-down", 0x40: "disabled"}

#: A controller, and the number of a line or a channel on it.
Place = tuple[Node, int]


class Line(NamedTuple):
    place: Place
    active_low: bool
    open_drain: bool
    bias: str | None


class Lines:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    @cached_property
    def users(self) -> dict[Place, list[Node]]:
        users: dict[Place, list[Node]] = {}
        for node, name in self._gpio_properties():
            with contextlib.suppress(CannotTake):  # no rail can take a line that cannot be decoded
                for controller, cells in self._specifiers(node, name):
                    offset, _ = controllers.decode(controller, cells)
                    users.setdefault((controller, offset), []).append(node)
        return users

    @cached_property
    def channel_users(self) -> dict[Place, list[Node]]:
        users: dict[Place, list[Node]] = {}
        for node in (each for each in self._tree.nodes if "pwms" in each and each.is_enabled):
            with contextlib.suppress(CannotTake):
                for chip, cells in self._tree.references(node, "pwms", "#pwm-cells", holes=True):
                    if cells:
                        users.setdefault((chip, cells[0]), []).append(node)
        return users

    @cached_property
    def _names(self) -> Counter[str]:
        return Counter(n for node in self._tree.nodes for n in node.strings("gpio-line-names"))

    def _gpio_properties(self) -> Iterator[tuple[Node, str]]:
        for node in self._tree.nodes:
            for name in node.properties:
                if name.rpartition("-")[2] in ("gpio", "gpios") and node.is_enabled:
                    yield node, name

    def _specifiers(self, node: Node, name: str) -> list[tuple[Node, tuple[int, ...]]]:
        # A hog has no phandle, because its parent is the controller.
        if "gpio-hog" in node and node.parent:
            cells, size = node.cells(name), node.parent.number("#gpio-cells") or 2
            return [(node.parent, cells[at : at + size]) for at in range(0, len(cells), size)]
        return self._tree.references(node, name, "#gpio-cells", holes=True)

    def of(self, node: Node, name: str) -> list[Line]:
        return [_line(*each) for each in self._tree.references(node, name, "#gpio-cells")]

    def spec(self, line: Line) -> dict[str, Any]:
        """Returns the line's TOML table, without `drive`. It uses the line's name if unique."""
        controller, offset = line.place
        name = "".join(controller.strings("gpio-line-names")[offset : offset + 1])
        spec: dict[str, Any] = {"chip": controller.path, "line": offset}
        # The GPIO character device truncates a name to 31 bytes.
        is_plain = name == name.strip() and name.isprintable() and 0 < len(name.encode()) < 32
        if is_plain and self._names[name] == 1:
            spec = {"name": name}
        if line.active_low:
            spec["active_low"] = True
        if line.bias:
            spec["bias"] = line.bias
        return spec


def _line(controller: Node, cells: tuple[int, ...]) -> Line:
    if not controller.is_enabled:
        raise CannotTake(f"its GPIO controller, {controller}, is disabled")
    offset, flags = controllers.decode(controller, cells)
    if flags & (SINGLE_ENDED | OPEN_DRAIN) == SINGLE_ENDED:
        raise CannotTake("its line is open-source, which vregd cannot drive")
    bias = next((word for bit, word in BIASES.items() if flags & bit), None)
    return Line((controller, offset), bool(flags & ACTIVE_LOW), bool(flags & SINGLE_ENDED), bias)

"""A device tree in memory. Properties are raw bytes, and each accessor decodes one type."""

import re
import struct
from collections.abc import Iterator, Sequence

from vregd.errors import VregError
from vregd.text import quoted


class BadTree(VregError):
    """The tree as a whole cannot be read or used."""


class CannotTake(Exception):
    """A regulator cannot be taken: its description is incomplete, malformed or unsupported."""


class Node:
    def __init__(self, name: str, parent: "Node | None") -> None:
        self.name = name
        self.parent = parent
        self.path: str = f"{parent.path.rstrip('/')}/{name}" if parent else "/"
        self.properties: dict[str, bytes] = {}
        self.children: dict[str, Node] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.properties

    def __str__(self) -> str:
        return self.path

    @property
    def kind(self) -> str:
        """The node's name without the unit address."""
        return self.name.partition("@")[0]

    @property
    def compatible(self) -> list[str]:
        return self.strings("compatible")

    @property
    def phandle(self) -> bytes | None:
        return self.properties.get("phandle") or self.properties.get("linux,phandle")

    @property
    def is_enabled(self) -> bool:
        return all(node.string("status") in (None, "okay", "ok") for node in self.lineage())

    def lineage(self) -> Iterator["Node"]:
        """Yields this node, then its parent, and so on up to the root."""
        node: Node | None = self
        while node:
            yield node
            node = node.parent

    def walk(self) -> Iterator["Node"]:
        """Yields the subtree in name order, because a directory does not keep a blob's order."""
        yield self
        for name in sorted(self.children):
            yield from self.children[name].walk()

    def strings(self, name: str) -> list[str]:
        """Decodes a string list. Invalid UTF-8 becomes surrogates, which `printable` escapes."""
        if name not in self:
            return []
        return (
            self.properties[name].removesuffix(b"\0").decode(errors="surrogateescape").split("\0")
        )

    def string(self, name: str) -> str | None:
        return next(iter(self.strings(name)), None)

    def cells(self, name: str) -> tuple[int, ...]:
        raw = self.properties.get(name, b"")
        if len(raw) % 4:
            raise CannotTake(f"{name} of {self} is not a list of numbers")
        return struct.unpack(f">{len(raw) // 4}I", raw)

    def number(self, name: str) -> int | None:
        if name not in self:
            return None
        if len(self.properties[name]) != 4:
            raise CannotTake(f"{name} of {self} is not one number")
        return self.cells(name)[0]


def joined(cells: Sequence[int]) -> int:
    """Joins several 32-bit cells into one number, most significant cell first."""
    return int.from_bytes(struct.pack(f">{len(cells)}I", *cells))


class Tree:
    def __init__(self, root: Node, cpu_numbers: dict[str, int] | None = None) -> None:
        self.root = root
        self.nodes = list(root.walk())
        #: The kernel's number for each CPU, by node path. Empty unless this is the running tree.
        self.cpu_numbers = cpu_numbers or {}
        self._by_phandle: dict[bytes, Node] = {}
        for node in self.nodes:
            if (
                node.phandle
                and (first := self._by_phandle.setdefault(node.phandle, node)) is not node
            ):
                raise BadTree(f"{first} and {node} have the same phandle; compile the tree again")

    def by_phandle(self, cell: int) -> Node | None:
        return self._by_phandle.get(cell.to_bytes(4))

    def target(self, node: Node, name: str) -> Node | None:
        """The node that a property's first cell refers to."""
        return self._by_phandle.get(node.properties.get(name, b"")[:4])

    def references(
        self, node: Node, name: str, size: str | None = None, holes: bool = False
    ) -> list[tuple[Node, tuple[int, ...]]]:
        """Decodes a list of phandles into each target node and its argument cells.

        `size` names the target's property that gives the number of arguments, such as
        "#gpio-cells". With `holes`, a phandle of 0 is skipped.
        """
        cells, found, at = node.cells(name), [], 0
        while at < len(cells):
            if holes and not cells[at]:
                at += 1
                continue
            target = self.by_phandle(cells[at])
            if target is None:
                raise CannotTake(f"{name} of {node} refers to no node")
            count = target.number(size) if size else 0
            if count is None or at + count >= len(cells):
                raise CannotTake(f"{name} of {node} does not fit the {size} of {target}")
            found.append((target, cells[at + 1 : at + 1 + count]))
            at += 1 + count
        return found

    def alias(self, node: Node) -> str | None:
        aliases = self.root.children.get("aliases")
        names = sorted(aliases.properties) if aliases else ()
        return next((n for n in names if aliases and aliases.string(n) == node.path), None)


def spelled(node: Node, name: str) -> str:
    """Formats a property for a comment. The value is included if it is a string or one number."""
    raw = node.properties[name]
    if re.fullmatch(rb"[ -~]+\0", raw):
        return f"{name} = {quoted(raw[:-1].decode(), 40)}"
    is_phandle = name.endswith("-supply") or name.startswith("pinctrl-")
    return f"{name} = <{node.number(name)}>" if len(raw) == 4 and not is_phandle else name

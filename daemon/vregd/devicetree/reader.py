"""Reads a device tree from a directory such as /proc/device-tree, or from a blob."""

import glob
import os
import re
import shlex
import stat
from typing import Any

from vregd.devicetree.nodes import BadTree, Node, Tree
from vregd.text import printable

RUNNING = "/proc/device-tree"
CPUS = "/sys/devices/system/cpu"

LARGEST = 4 << 20  # bytes; arm64 boots with at most 2 MiB
MOST_ITEMS = 100_000  # nodes and properties
DEEPEST = 64  # as in the kernel
LONGEST_NAME = 255
_NAME = re.compile(f"[!-.0-~]{{1,{LONGEST_NAME}}}")  # visible ASCII except the slash

MAGIC = bytes.fromhex("d00dfeed")
HEADER_SIZE = 40
VERSION = 17
BEGIN_NODE, PROPERTY, END = 1, 3, 9
COPY_AGAIN = "copy or compile it again"


def read(path: str) -> Tree:
    """Reads a .dtb file or a directory. Raises BadTree if the tree is unreadable or damaged."""
    try:
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            tree = Tree(_from_directory(path), _cpu_numbers(path))
        elif stat.S_ISREG(mode):
            tree = Tree(_from_file(path))
        else:
            raise BadTree("this is neither a file nor a directory; save the blob as a file first")
        if any("__overlay__" in node.children for node in tree.root.children.values()):
            raise BadTree("this is an overlay; apply it to its board's tree with fdtoverlay first")
    except OSError as error:
        if isinstance(error, FileNotFoundError) and path == RUNNING:
            raise BadTree("this system has no device tree; name a board's .dtb file") from None
        what = printable(os.fsdecode(error.filename or path))
        raise BadTree(f"cannot read {what}: {error.strerror}; check its path and mode") from None
    except BadTree as error:
        raise BadTree(f"{printable(path)}: {error}") from None
    return tree


class _Builder:
    """Builds a tree node by node, and enforces the limits on its size, depth and names."""

    def __init__(self) -> None:
        self.root = Node("", None)
        self.room = LARGEST
        self._items = 0

    def add_node(self, parent: Node, name: str) -> Node:
        self._check_item(parent, name, parent.children)
        if parent.path.count("/") >= DEEPEST:
            raise BadTree(f"its nodes nest more than {DEEPEST} deep; {COPY_AGAIN}")
        node = parent.children[name] = Node(name, parent)
        self._count_bytes(len(node.path))
        return node

    def add_property(self, node: Node, name: str, value: bytes) -> None:
        self._check_item(node, name, node.properties)
        self._count_bytes(len(value))
        if name != "name":  # the kernel adds this property to every node
            node.properties[name] = value

    def _check_item(self, node: Node, name: str, siblings: dict[str, Any]) -> None:
        self._items += 1
        if self._items > MOST_ITEMS:
            raise BadTree(
                f"it has more than {MOST_ITEMS} nodes and properties; name a board's tree"
            )
        if not _NAME.fullmatch(name) or name in siblings:
            raise BadTree(f"a name in {node} is malformed or repeated; {COPY_AGAIN}")

    def _count_bytes(self, size: int) -> None:
        self.room -= size
        if self.room < 0:
            raise _too_large()


def _too_large() -> BadTree:
    return BadTree(f"it is larger than {LARGEST >> 20} MiB; name one board's tree")


def _from_directory(path: str) -> Node:
    tree = _Builder()
    pending = [(tree.root, path)]
    for node, directory in pending:
        with os.scandir(directory) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    pending.append((tree.add_node(node, entry.name), entry.path))
                elif not entry.is_file(follow_symlinks=False):
                    raise BadTree(
                        f"{printable(entry.path)} is a link or a special file, which no device "
                        f"tree has; name a directory like {RUNNING}"
                    )
                elif not entry.name.startswith("security-"):  # only root may read these properties
                    with open(entry.path, "rb") as file:
                        tree.add_property(node, entry.name, file.read(tree.room + 1))
    if cpus := tree.root.children.get("cpus"):
        # The order of the CPU nodes determines the CPU numbers. A directory loses that order, so
        # sort the nodes by address, as most trees do.
        by_address = sorted(cpus.children.values(), key=lambda n: n.properties.get("reg", b""))
        cpus.children = {node.name: node for node in by_address}
    return tree.root


def _cpu_numbers(path: str) -> dict[str, int]:
    root, numbers = os.path.realpath(path), {}
    for link in glob.glob(f"{CPUS}/cpu[0-9]*/of_node"):
        if (node := os.path.realpath(link)).startswith(f"{root}/"):
            numbers[node.removeprefix(root)] = int(link.split("/")[-2].removeprefix("cpu"))
    return numbers


def _from_file(path: str) -> Node:
    with open(path, "rb") as file:
        blob = file.read(LARGEST + 1)
    if not blob.startswith(MAGIC):
        raise _not_a_blob_error(path, blob)
    size = max(int.from_bytes(blob[4:8]), HEADER_SIZE)
    if len(blob) > LARGEST:
        raise _too_large()
    if len(blob) < size:
        raise BadTree(f"it is cut short, at {len(blob)} of {size} bytes; {COPY_AGAIN}")
    if blob[size:].lstrip(b"\0").startswith(MAGIC):
        raise BadTree("it holds several trees; name the .dtb of one board")
    return _from_blob(bytearray(blob[:size]))


def _not_a_blob_error(path: str, content: bytes) -> BadTree:
    if not path.endswith((".dts", ".dtsi")) and b"/dts-v1/" not in content:
        return BadTree(f"this is no device tree; name a .dtb, or a directory like {RUNNING}")
    source = os.path.join(".", path) if path.startswith("-") else path
    blob = f"{os.path.splitext(os.path.basename(source))[0].lstrip('-')}.dtb"
    command = printable(shlex.join(["dtc", "-I", "dts", "-O", "dtb", "-o", blob, source]))
    if re.search(rb"^[ \t]*#[ \t]*include\b", content, re.MULTILINE):
        return BadTree(
            'this is source text with #include lines; run "make dtbs" in its kernel tree, or put '
            f"it through cpp and then run: {command}"
        )
    return BadTree(f"this is source text; compile it first: {command}")


def _has_valid_names(block: bytearray) -> bool:
    """Whether every name in the strings block is short ASCII text.

    pylibfdt fails on a name that is not valid text. It also rescans a name for each property that
    uses it, which is slow for a long name.
    """
    return block.isascii() and max(map(len, block.split(b"\0"))) <= LONGEST_NAME


def _reaches_end_token(blob: bytearray, at: int) -> bool:
    """Whether the structure block that starts at `at` reaches its END token within the blob.

    Before version 1.7, libfdt loops for ever on a property whose length wraps around.
    """
    while 0 < at < len(blob) and (token := int.from_bytes(blob[at : at + 4])) != END:
        if token == BEGIN_NODE:
            at = blob.find(0, at + 4) + 1
        else:
            at += 12 + int.from_bytes(blob[at + 4 : at + 8]) if token == PROPERTY else 4
        at += -at % 4
    return 0 < at < len(blob)


def _from_blob(blob: bytearray) -> Node:
    try:
        import libfdt
    except ImportError:
        raise BadTree(
            "reading a .dtb needs pylibfdt; install it (Debian: python3-libfdt; with pip: "
            f"pylibfdt), or import {RUNNING} on the board"
        ) from None

    tree, end = _Builder(), (libfdt.NOTFOUND,)
    try:
        fdt = libfdt.FdtRo(blob)
        if fdt.version() < VERSION:
            raise BadTree(f"its format is older than version {VERSION}; convert it with dtc")
        names = blob[fdt.off_dt_strings() :][: fdt.size_dt_strings()]
        if not _has_valid_names(names) or not _reaches_end_token(blob, fdt.off_dt_struct()):
            raise BadTree(f"it is damaged; {COPY_AGAIN}")
        # Without this check, the libfdt calls below can crash on a damaged blob.
        libfdt.check_err(libfdt.fdt_check_full(blob, len(blob)))
        ancestors: list[Node] = []
        offset, depth = 0, 0
        while offset >= 0 and depth >= 0:
            node = tree.add_node(ancestors[depth - 1], fdt.get_name(offset)) if depth else tree.root
            ancestors[depth:] = [node]
            at = fdt.first_property_offset(offset, end)
            while at >= 0:
                value = fdt.get_property_by_offset(at)
                tree.add_property(node, value.name or "", bytes(value))
                at = fdt.next_property_offset(at, end)
            offset, depth = libfdt.fdt_next_node(blob, offset, depth)
    except libfdt.FdtException as error:
        raise BadTree(f"it is damaged ({libfdt.fdt_strerror(error.err)}); {COPY_AGAIN}") from None
    return tree.root

"""How multiplexers join I2C adapters, as sysfs shows it (drivers/i2c/i2c-mux.c).

Each channel is an adapter of its own, whose directory lies in that of its parent adapter. The
multiplexer has a link `channel-N` to it, and it has a link `mux_device` back.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from vregd.linux.udev import DEVICE_TREE

_ADAPTER = re.compile(r"i2c-\d+")
_CLIENT = re.compile(r"\d+-[0-9a-f]{4}")


def connected(adapter: Path) -> Iterator[Path]:
    """The adapter, those above it and those below it: all on which i2c-dev looks for an owner."""
    yield adapter
    above = adapter.parent
    while _ADAPTER.fullmatch(above.name):
        yield above
        above = above.parent
    yield from _below(adapter)


def _below(adapter: Path) -> Iterator[Path]:
    with contextlib.suppress(OSError):  # it is being removed
        for entry in sorted(adapter.iterdir()):
            if _ADAPTER.fullmatch(entry.name):
                yield entry
                yield from _below(entry)


def owner(adapter: Path, address: int) -> tuple[str, Path] | None:
    """The driver that is bound to the address, and on which adapter.

    It misses a chip that ACPI describes, for sysfs does not show the address of one.
    """
    for each in connected(adapter):
        link = each / f"{each.name.removeprefix('i2c-')}-{address:04x}" / "driver"
        if link.exists():
            return link.resolve().name, each
    return None


def channel_path(adapter: Path) -> str | None:
    """A `path` for a multiplexer's channel that holds no bus number. None for other adapters."""
    if not (adapter / "mux_device").exists():
        return None
    if (node := adapter / "of_node").exists():
        return os.path.realpath(node).removeprefix(DEVICE_TREE)
    return _unnumbered(adapter)


def _unnumbered(device: Path) -> str:
    mux = (device / "mux_device").resolve()
    for link in mux.glob("channel-*"):
        if link.resolve() == device:
            return f"{_unnumbered(mux)}/{link.name}"
    if not device.name:
        return ""
    name = device.name
    if _is_numbered(name):
        name = re.sub(r"\b\d+", "*", name, count=1)
    return f"{_unnumbered(device.parent)}/{name}"


def holds_bus_number(path: str) -> bool:
    """A device-tree path holds none, even if a node in it has a name such as i2c-0."""
    is_node = os.path.realpath(path).startswith(DEVICE_TREE) or os.path.exists(DEVICE_TREE + path)
    return not is_node and any(map(_is_numbered, path.split("/")))


def _is_numbered(name: str) -> bool:
    return bool(_ADAPTER.fullmatch(name) or _CLIENT.fullmatch(name))

"""How multiplexers join I2C adapters, as sysfs shows it (drivers/i2c/i2c-mux.c).

Each channel of a multiplexer is an adapter, whose directory is inside its parent adapter's. The
multiplexer has a link `channel-N` to the channel, and the channel has a link `mux_device` back.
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
    """Yield the adapter, its ancestors and its descendants. i2c-dev checks an address on all."""
    yield adapter
    above = adapter.parent
    while _ADAPTER.fullmatch(above.name):
        yield above
        above = above.parent
    yield from _below(adapter)


def _below(adapter: Path) -> Iterator[Path]:
    with contextlib.suppress(OSError):  # the adapter may be removed meanwhile
        for entry in sorted(adapter.iterdir()):
            if _ADAPTER.fullmatch(entry.name):
                yield entry
                yield from _below(entry)


def owner(adapter: Path, address: int) -> tuple[str, Path] | None:
    """Return the name of the driver that is bound to the address, and the adapter that it is on.

    This misses a chip that ACPI describes, because sysfs does not show such a chip's address.
    """
    for each in connected(adapter):
        link = each / f"{each.name.removeprefix('i2c-')}-{address:04x}" / "driver"
        if link.exists():
            return link.resolve().name, each
    return None


def channel_path(adapter: Path) -> str | None:
    """Return a `path` without bus numbers for a multiplexer's channel. None for other adapters."""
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
    """A device-tree path never holds a bus number, even if a node has a name such as i2c-0."""
    is_node = os.path.realpath(path).startswith(DEVICE_TREE) or os.path.exists(DEVICE_TREE + path)
    return not is_node and any(map(_is_numbered, path.split("/")))


def _is_numbered(name: str) -> bool:
    return bool(_ADAPTER.fullmatch(name) or _CLIENT.fullmatch(name))

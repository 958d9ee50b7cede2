"""The name that Linux gives a node's platform device (of_device_make_bus_id)."""

from vregd.devicetree.nodes import Node, joined


def device_name(node: Node) -> str:
    """For example, ff9a0000.gpu. A node with no CPU address gets its parents' names as a prefix."""
    if (address := _address(node)) is not None:
        mask = node.number("mask")
        lowest_bit = f"{(mask & -mask).bit_length() - 1:x}." if mask else ""
        return f"{address:x}.{lowest_bit}{node.kind}"
    return (
        f"{device_name(node.parent)}:{node.name}"
        if node.parent and node.parent.parent
        else node.name
    )


def _cell_count(bus: Node, name: str) -> int:
    return next((each.number(name) or 0 for each in bus.lineage() if name in each), 1)


def _address(node: Node) -> int | None:
    """Translates the node's first `reg` address through each bus's `ranges` to a CPU address."""
    bus = node.parent
    if bus is None or not node.cells("reg"):
        return None
    address = joined(node.cells("reg")[: _cell_count(bus, "#address-cells")])
    while bus.parent:
        inner, outer = _cell_count(bus, "#address-cells"), _cell_count(bus.parent, "#address-cells")
        size, cells = _cell_count(bus, "#size-cells"), bus.cells("ranges")
        if "ranges" not in bus or not size:
            return None
        for at in range(0, len(cells), inner + outer + size):
            entry = cells[at : at + inner + outer + size]
            if 0 <= (offset := address - joined(entry[:inner])) < joined(entry[inner + outer :]):
                address = joined(entry[inner : inner + outer]) + offset
                break
        else:
            if cells:  # an empty `ranges` maps each address to itself
                return None
        bus = bus.parent
    return address

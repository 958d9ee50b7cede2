"""The name that Linux gives a node's platform device (of_device_make_bus_id)."""

from vregd.devicetree.nodes import Node, joined


def device_name(node: Node) -> str:
    """Such as ff9a0000.gpu. A node with no address of the CPU's is named after its parents too."""
    if (address := _address(node)) is not None:
        mask = node.number("mask")
        lowest_bit = f"{(mask & -mask).bit_length() - 1:x}." if mask else ""
        return f"{address:x}.{lowest_bit}{node.kind}"
    return (
        f"{device_name(node.parent)}:{node.name}"
        if node.parent and node.parent.parent
        else node.name
    )


def _width(bus: Node, name: str) -> int:
    return next((each.number(name) or 0 for each in bus.lineage() if name in each), 1)


def _address(node: Node) -> int | None:
    """Its first register, as the CPU sees it."""
    bus = node.parent
    if bus is None or not node.cells("reg"):
        return None
    address = joined(node.cells("reg")[: _width(bus, "#address-cells")])
    while bus.parent:
        inner, outer = _width(bus, "#address-cells"), _width(bus.parent, "#address-cells")
        size, cells = _width(bus, "#size-cells"), bus.cells("ranges")
        if "ranges" not in bus or not size:
            return None
        for at in range(0, len(cells), inner + outer + size):
            entry = cells[at : at + inner + outer + size]
            if 0 <= (offset := address - joined(entry[:inner])) < joined(entry[inner + outer :]):
                address = joined(entry[inner : inner + outer]) + offset
                break
        else:
            if cells:  # an empty list maps each address to itself
                return None
        bus = bus.parent
    return address

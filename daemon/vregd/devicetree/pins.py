"""Reads a node's pin states, which the kernel applies when it binds the node's driver."""

from vregd.devicetree.nodes import CannotTake, Node, Tree


def default_property(node: Node) -> str | None:
    names = node.strings("pinctrl-names")
    name = f"pinctrl-{names.index('default')}" if "default" in names else ""
    return name if node.properties.get(name) else None


def default_states(tree: Tree, node: Node) -> list[Node]:
    name = default_property(node)
    return list(dict.fromkeys(state for state, _ in tree.references(node, name))) if name else []


def drives_a_level(tree: Tree, node: Node) -> bool:
    """Whether the node's default pin state drives a pin high or low.

    Such a state relies on the regulator's driver to set the correct level a moment later.
    """
    settings = [each for state in default_states(tree, node) for each in state.walk()]
    # Each pin in rockchip,pins is four cells. The last cell is the phandle of its settings.
    settings += [
        found
        for each in settings
        for phandle in each.cells("rockchip,pins")[3::4]
        if (found := tree.by_phandle(phandle))
    ]
    return any("output-low" in each or "output-high" in each for each in settings)


def controller_of(state: Node) -> Node:
    """Returns the pin controller that holds a state. As in the kernel, the root never counts."""
    for node in state.lineage():
        if node is not state and node.parent and node.compatible:
            return node
    raise CannotTake(f"{state} lies in no pin controller")

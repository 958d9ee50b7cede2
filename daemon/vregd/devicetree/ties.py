"""Handles regulators that must be taken together: those that share a line, and coupled ones."""

import contextlib
from collections.abc import Iterator, Mapping

from vregd.devicetree.bindings import Draft
from vregd.devicetree.document import millivolts
from vregd.devicetree.nodes import CannotTake, Node, Tree
from vregd.devicetree.regulators import Regulator

COUPLED, SPREAD = "regulator-coupled-with", "regulator-coupled-max-spread"

Drafts = Mapping[Regulator, Draft]
ByNode = Mapping[Node, Regulator]


def check(draft: Draft, by_node: ByNode) -> None:
    """Raises CannotTake if a coupling is malformed, or a device also uses the rail's line or PWM.

    A GPIO line or a PWM channel can have only one owner.
    """
    for what, users in _users(draft):
        if device := next((user for user in users if user not in by_node), None):
            raise CannotTake(f"the kernel uses its {what} for {device} too")
    others = [node for node, _ in draft.tree.references(draft.node, COUPLED)]
    if any(other not in by_node or other is draft.node for other in others):
        raise CannotTake(f"{COUPLED} names no other enabled regulator")
    if len(draft.cells(SPREAD)) < len(others):
        raise CannotTake(f"the tree gives no {SPREAD} for a coupling")
    draft.mark_read(COUPLED)


def _users(draft: Draft) -> Iterator[tuple[str, list[Node]]]:
    for line in filter(None, (draft.enable, *draft.selects)):
        yield "line", draft.lines.users.get(line.place, [])
    if draft.channel:
        yield "PWM channel", draft.lines.channel_users.get(draft.channel, [])


def left_behind(tree: Tree, drafts: Drafts, by_node: ByNode) -> dict[Regulator, str]:
    """Returns a reason for each draft that is tied, even indirectly, to an untaken regulator."""
    ties: dict[Regulator, dict[Regulator, str]] = {each: {} for each in by_node.values()}
    for regulator, draft in drafts.items():
        for what, users in _users(draft):
            for user in users:
                ties[by_node[user]][regulator] = f"shares its {what} with"
    for regulator in by_node.values():
        with contextlib.suppress(CannotTake):
            for node, _ in tree.references(regulator.node, COUPLED):
                if other := by_node.get(node):
                    ties[other][regulator] = ties[regulator][other] = "is coupled with"

    causes: dict[Regulator, str] = {}
    kept = [each for each in ties if each not in drafts]
    for regulator in kept:
        for other, verb in ties[regulator].items():
            if other in drafts and other not in causes:
                causes[other] = f"it {verb} {regulator.name}, which is not taken with it"
                kept.append(other)
    return causes


def couple(drafts: Drafts, by_node: ByNode) -> dict[Regulator, str]:
    """Writes each coupling into the table of one of its two rails.

    A table has room for one `coupled` key, which binds both rails. Returns a reason for each
    regulator whose couplings do not fit.
    """
    spreads: dict[Regulator, dict[Regulator, int]] = {each: {} for each in reversed([*drafts])}
    for regulator, draft in drafts.items():
        others = (by_node[node] for node, _ in draft.tree.references(draft.node, COUPLED))
        for other, spread in zip(others, draft.node.cells(SPREAD), strict=False):
            least = min(spread, spreads[regulator].get(other, spread))
            spreads[regulator][other] = spreads[other][regulator] = least

    # The rail with the fewest couplings left chooses first, which leaves room for the others.
    free = [each for each in spreads if spreads[each]]
    while free := [each for each in free if spreads[each]]:
        free.remove(regulator := min(free, key=lambda each: len(spreads[each])))
        other, spread = spreads[regulator].popitem()
        del spreads[other][regulator]
        coupling = {"with": other.name, "max_spread": millivolts(spread)}
        drafts[regulator].table.put("coupled", coupling)
    return {
        each: "it has more couplings than a vregd configuration can express"
        for each in spreads
        if spreads[each]
    }

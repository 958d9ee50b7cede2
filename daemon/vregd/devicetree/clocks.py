"""Converts operating points (Documentation/devicetree/bindings/opp) into a rail's clocks."""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from vregd.config.values import MOST_PAIRS
from vregd.devicetree import addresses
from vregd.devicetree.document import listed, volts
from vregd.devicetree.nodes import CannotTake, Node, Tree, joined
from vregd.devicetree.regulators import Regulator, supplies
from vregd.text import megahertz

#: If a device has several supplies but each operating point has one voltage, that voltage is for
#: the supply with one of these names.
MAIN_SUPPLIES = {"cpu-supply", "cpu0-supply", "proc-supply", "mali-supply"}


class Point(NamedTuple):
    hertz: int
    target: int  # the highest target voltage of all speed bins
    least: int  # the highest minimum; the kernel rules the point out if the rail cannot reach it
    by_bin: bool
    node: Node | None  # the point's node, or None if it comes from the `operating-points` property


class Clock(NamedTuple):
    name: str
    keys: dict[str, str]  # the keys that identify its cpufreq policy or devfreq device
    points: dict[int, int]
    remarks: list[str]


class Findings(NamedTuple):
    clocks: list[Clock]
    remarks: list[str]
    #: Points that need more than the rail's limit. The kernel rules them out only while it owns the
    #: regulator, so the fragment must disable them.
    unreachable: list[Node]


def is_cpu(node: Node) -> bool:
    in_cpus = node.parent is not None and node.parent.path == "/cpus"
    return in_cpus and (node.kind == "cpu" or node.string("device_type") == "cpu")


def has_points(node: Node) -> bool:
    return "operating-points" in node or "operating-points-v2" in node


def find(tree: Tree, regulator: Regulator, highest: int, is_adjustable: bool) -> Findings:
    """Finds the clocks that a rail feeds. `highest` is its upper limit. Raises CannotTake."""
    clocks: dict[str, Clock] = {}
    remarks, unreachable = [], []
    for device in dict.fromkeys(use.node for use in regulator.uses if use.node.is_enabled):
        is_main = _is_main_supply(tree, device, regulator)
        points = list(_points(tree, device)) if is_main or is_adjustable else []
        if not points:
            continue
        if not is_main:
            raise CannotTake(
                f"the operating points of {device} do not say what voltage it needs from this rail"
            )
        beyond = [point for point in points if point.least > highest]
        if beyond and (len(beyond) == len(points) or not beyond[0].node):
            raise CannotTake(
                f"{device} needs {volts(beyond[0].least)} at {megahertz(beyond[0].hertz)}, and "
                "only the kernel's regulator keeps it from running that fast"
            )
        if beyond:
            unreachable += [point.node for point in beyond if point.node]
            too_fast = listed(megahertz(point.hertz) for point in beyond)
            bins = " in at least one speed bin" if any(point.by_bin for point in beyond) else ""
            remarks.append(
                f"This rail's upper limit is too low for {too_fast}{bins}, so the fragment "
                "disables each such operating point."
            )
        if is_adjustable:
            # If a target is above the rail's limit, use the limit. The point's minimum allows it.
            within = [
                p._replace(target=min(p.target, highest)) for p in points if p.least <= highest
            ]
            clock = _clock(tree, device, within)
            device_name = next(iter(clock.keys.values()))
            if clocks.setdefault(device_name, clock).points != clock.points:
                raise CannotTake(f"the CPUs of {device_name} have different operating points")
    return Findings(list(clocks.values()), list(dict.fromkeys(remarks)), unreachable)


def _is_main_supply(tree: Tree, device: Node, regulator: Regulator) -> bool:
    every, table = supplies(device), tree.target(device, "operating-points-v2")
    # With required-opps, the voltages may be those of a power domain, as on Tegra.
    of_domain = table and any("required-opps" in point for point in table.children.values())
    main = [name for name in every if name in MAIN_SUPPLIES] or ([] if of_domain else every)
    return {tree.target(device, name) for name in main} == {regulator.node}


def _points(tree: Tree, device: Node) -> Iterator[Point]:
    """Yields the device's points, or nothing if none has a voltage: the kernel then sets none."""
    if "operating-points-v2" not in device:
        cells = device.cells("operating-points")
        if len(cells) % 2:
            raise CannotTake(f"the operating-points of {device} are not pairs")
        for kilohertz, voltage in zip(cells[::2], cells[1::2], strict=True):
            yield Point(kilohertz * 1000, voltage, voltage, False, None)
        return
    table = tree.target(device, "operating-points-v2")
    if table is None:
        raise CannotTake(f"operating-points-v2 of {device} refers to no node")
    if len(table.children) > MOST_PAIRS:
        raise CannotTake(f"{table} has more than {MOST_PAIRS} points")
    entries = [node for _, node in sorted(table.children.items()) if node.is_enabled]
    bins = {node: list(_voltages(node, len(supplies(device)))) for node in entries}
    for node, voltages in bins.items() if any(bins.values()) else ():
        hertz = joined(node.cells("opp-hz")[:2])
        if not (voltages and hertz):
            raise CannotTake(f"{node} lacks a frequency or a voltage")
        targets, minima = zip(*voltages, strict=True)
        yield Point(hertz, max(targets), max(minima), len(set(voltages)) > 1, node)


def _voltages(point: Node, supply_count: int) -> Iterator[tuple[int, int]]:
    """Yields the target and the minimum voltage of each speed bin."""
    for name in point.properties:
        if name == "opp-microvolt" or name.startswith("opp-microvolt-"):
            cells = point.cells(name)
            if len(cells) != 1 and (len(cells) != 3 or supply_count == 3):
                raise CannotTake(
                    f"the tree does not say which voltage of {point} is for which supply"
                )
            yield cells[0], cells[len(cells) // 2]


def _clock(tree: Tree, device: Node, points: list[Point]) -> Clock:
    needs = {point.hertz: point.target for point in sorted(points, key=lambda point: point[:2])}
    rising = dict(zip(needs, accumulate(needs.values(), max), strict=True))
    remarks = []
    if any(point.by_bin or point.target != needs[point.hertz] for point in points):
        remarks.append(
            "The voltages differ by speed bin. Each operating point here has the highest "
            "voltage of all its bins."
        )
    if raised := [megahertz(hertz) for hertz in needs if rising[hertz] != needs[hertz]]:
        remarks.append(
            f"The voltage for {listed(raised)} is raised to match a slower operating point "
            "that needs more."
        )
    if not is_cpu(device):
        return Clock(device.kind, {"devfreq": addresses.device_name(device)}, rising, remarks)
    numbers, count = _policy(tree, device)
    keys = {"cpufreq": f"policy{numbers[0]}"}
    if len(numbers) == count:
        return Clock("cpu", keys, rising, remarks)
    # Linux gives the boot CPU number 0, and a tree does not say for certain which CPU that is. So
    # add the key `cpu`, with which the daemon verifies the policy.
    cpus = f"CPU{'s' * (len(numbers) > 1)} {listed(map(str, numbers), most=16)}."
    return Clock(f"cpu{numbers[0]}", keys | {"cpu": device.path}, rising, [cpus, *remarks])


def _policy(tree: Tree, cpu: Node) -> tuple[list[int], int]:
    """Returns the CPU numbers in this CPU's cpufreq-dt policy, and the count of all CPUs."""
    assert cpu.parent
    cpus = [n for n in cpu.parent.children.values() if is_cpu(n) and n.string("status") != "fail"]
    table, group = tree.target(cpu, "operating-points-v2"), cpus
    if table and "opp-shared" in table:
        group = [each for each in cpus if tree.target(each, "operating-points-v2") is table]
    elif table:
        group = [cpu]
    numbers = tree.cpu_numbers or {each.path: number for number, each in enumerate(cpus)}
    found = sorted(numbers[each.path] for each in group if each.path in numbers)
    if not found:
        raise CannotTake(
            f"the running kernel does not use {cpu}, so its cpufreq policy is not known"
        )
    return found, len(numbers)

"""Chooses the regulators to take, and validates the result with the configuration loader.

To "take" a regulator is to have the daemon drive it in place of the kernel. If the loader finds an
error in a taken rail, the importer leaves that regulator to the kernel and describes the board
again. So the output always passes `vregctl check`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vregd.config import loader
from vregd.config.model import BoardConfig
from vregd.devicetree import board, document, regulators, sleep
from vregd.devicetree.board import Description, Refusals
from vregd.devicetree.fragment import Handover
from vregd.devicetree.lines import Lines
from vregd.devicetree.nodes import BadTree, Tree
from vregd.devicetree.regulators import Regulator
from vregd.errors import NotFound, NotSupported
from vregd.text import printable, quoted, suggest

ALL = "all"
#: The order of a rail's keys in the file: the chip, the supply, the limits, then the timing.
KEY_ORDER = (
    *("chip", "regulator", "bus", "address", "bank", "pwm", "duty", "voltage_step"),
    *("select_gpios", "states", "supply", "external_voltage", "min_voltage", "max_voltage"),
    *("default_voltage", "max_step", "slew_rate", "settling_time", "coupled", "enable_gpio"),
    *("software_enable", "soft_start", "min_off_time", "always_on", "initial"),
)
#: The importer omits these keys if the tree's value equals the loader's default.
DEFAULTED = ("min_voltage", "max_voltage", "max_step", "slew_rate", "min_off_time")


class Import(NamedTuple):
    config: str
    regulators: list[Regulator]
    left: Mapping[Regulator, str]  # those that "all" could not take, each with the reason
    handover: Handover


def convert(tree: Tree, take: Sequence[str] = ()) -> Import:
    """Each item of `take` is a rail name, a node path, "all", or a comma-separated list of them."""
    found, lines = regulators.find(tree), Lines(tree)
    words = [word for each in take for word in _split(each, found)]
    named = {_look_up(word, found) for word in words if word != ALL}
    left: dict[Regulator, str] = {}
    while True:
        wanted = [each for each in found if (each in named or ALL in words) and each not in left]
        try:
            description = board.describe(tree, lines, found, wanted, left)
            config = _verify(description)
            break
        except Refusals as refusals:
            left |= refusals.causes
        if refused := [each for each in found if each in named and each in left]:
            causes = [printable(f"cannot take {each.name}: {left[each]}") for each in refused]
            fix = "mend the tree or the list, or import without it and write its table by hand"
            raise NotSupported("\n".join([*causes, fix]))
    _drop_defaults(description, config)
    return Import(document.render(description.tables), found, left, description.handover)


def _split(word: str, found: list[Regulator]) -> list[str]:
    """Splits a list at its commas, unless the whole word names a regulator."""
    if any(word in (each.name, each.node.path) for each in found):
        return [word]
    return [part.strip() for part in word.split(",") if part.strip()] or [word]


def _look_up(word: str, found: list[Regulator]) -> Regulator:
    for regulator in found:
        if word in (regulator.name, regulator.node.path):
            return regulator
    fix = suggest(word, [ALL, *(each.name for each in found)])
    raise NotFound(f"the tree has no enabled regulator {quoted(word)}; {fix}")


def _verify(description: Description) -> BoardConfig:
    """Loads the description. Raises Refusals for the taken regulators that cause errors."""
    for table in description.rails:
        table.keys = {key: table.keys[key] for key in sorted(table.keys, key=KEY_ORDER.index)}
    owners = {" ".join(path): owner for path, owner in description.owners.items()}
    while True:
        verdict = loader.load_text(document.render(description.tables))
        if verdict.board:
            return verdict.board
        errors = [problem for problem in verdict.problems if problem.severity == "error"]
        causes = {}
        for error in reversed(errors):
            culprit = owners.get(error.section)
            while culprit and culprit not in description.handover.taken:
                culprit = culprit.supply
            if culprit:
                causes[culprit] = ": ".join(filter(None, (error.key, error.cause)))
        if causes:
            raise Refusals(causes)
        invalid = {
            each.key: each.cause for each in errors if each.section == f"profile {sleep.NAME}"
        }
        if not invalid:
            raise BadTree(f"the tree gives no valid configuration: {printable(errors[0].cause)}")
        _drop_from_sleep(description, invalid)


def _drop_from_sleep(description: Description, invalid: Mapping[str, str]) -> None:
    top, *_, profile = description.tables
    for table in description.rails:
        if (name := table.path[1]) in invalid:
            del profile.keys[name]
            table.dropped.append(f"its regulator-state-mem, because {invalid[name]}")
    if not profile.keys:
        del description.tables[-1], top.keys["sleep_profile"]


def _drop_defaults(description: Description, config: BoardConfig) -> None:
    """Removes each key in DEFAULTED if the loader gives the rail the same value without it."""
    rails = description.rails
    for key in DEFAULTED:
        # Only a rail with select lines has default voltage limits.
        is_limit = key.endswith("_voltage")
        given = {t: t.keys for t in rails if key in t.keys and (not is_limit or "states" in t.keys)}
        for table, keys in given.items():
            table.keys = {name: value for name, value in keys.items() if name != key}
        without = loader.load_text(document.render(description.tables)).board if given else None
        for table, keys in given.items():
            name = table.path[1]
            if not without or without.nodes[name] != config.nodes[name]:
                table.keys = keys

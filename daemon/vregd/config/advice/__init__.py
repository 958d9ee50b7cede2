"""Warnings about settings that are valid, but probably do not do what the integrator expects."""

from vregd.config.advice import pins, protection, timing, units, voltages
from vregd.config.section import Section
from vregd.config.tree import Tree


def advise(rail: Section, tree: Tree) -> None:
    if part := rail.values.get("part"):
        voltages.advise(rail, part)
        pins.advise(rail, part, tree)
        timing.advise(rail, part)
        protection.advise(rail, part)
        units.advise(rail, part)

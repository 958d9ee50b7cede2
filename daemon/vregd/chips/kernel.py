"""A regulator that a kernel driver owns. The daemon watches it, and never changes it."""

from vregd.chips import fixed
from vregd.chips.part import Part

PART = Part(name="kernel", timing=fixed.timing, components=frozenset(), options={})

"""A regulator that a kernel driver owns. It is watched, and never changed."""

from vregd.chips import fixed
from vregd.chips.part import Part

PART = Part(name="kernel", timing=fixed.timing, components=frozenset(), options={})

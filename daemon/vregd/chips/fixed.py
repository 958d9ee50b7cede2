"""Any regulator or load switch with at most an enable and a power-good pin."""

from vregd.chips.part import GENEROUS_START, Components, Part, Timing

START_MARGIN = 2.0  # vregd's own choice, since no datasheet bounds a configured soft start


def timing(parts: Components) -> Timing:
    if parts.soft_start is None:
        return Timing(None, 0.0, GENEROUS_START)
    return Timing(
        parts.soft_start, parts.soft_start / START_MARGIN, parts.soft_start * START_MARGIN
    )


PART = Part(name="fixed", timing=timing, components=frozenset({"soft_start"}), options={})

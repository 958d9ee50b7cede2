"""Lays out the page of a timing diagram, in the style of a datasheet's figure."""

import itertools

from vregd.cli.diagram import captions, ink, labels, rows
from vregd.cli.diagram.axis import Axis
from vregd.cli.diagram.rows import Row
from vregd.cli.diagram.scene import Scene, compose
from vregd.cli.waves import Wave

WIDTH, MARGIN, INDENT = 900, 12, 6
RIGHT = WIDTH - MARGIN
TITLE_SIZE, NOTE_SIZE, RAIL_SIZE = 16, 11, 12
RAIL_HEIGHT = 17
SCREENFUL = 800  # a taller diagram has its axis repeated


def render(waves: list[Wave], title: str | None = None, since: int | None = None) -> str:
    """Returns the SVG. With `since`, it shows everything from that time on, and nothing earlier."""
    scene = compose(waves, since)
    axis = _axis(scene)
    title = (title or "").strip() or captions.title(scene, axis)
    parts, y = [], float(MARGIN)
    for line in ink.wrapped(title, RIGHT - MARGIN, TITLE_SIZE, bold=True):
        parts.append(ink.text("title", MARGIN, y + 15, line, ink.INK, TITLE_SIZE, bold=True))
        y += TITLE_SIZE + 5
    for note in captions.notes(scene, axis):
        for line in ink.wrapped(note, RIGHT - MARGIN, NOTE_SIZE):
            parts.append(ink.text("note", MARGIN, y + 12, line, size=NOTE_SIZE))
            y += captions.LINE
    if scene.waves:
        plot = _plot(scene.waves, axis, y + 8)
        legend = captions.legend(scene, axis, MARGIN, RIGHT, plot.bottom + 6)
        parts, y = [*parts, *plot.elements, *legend.elements], legend.bottom
    height = round(y + MARGIN)
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" fill="none">',
            f"<title>{ink.plain(title)}</title>",
            ink.HATCH,
            ink.rectangle("page", ink.Box(0, 0, WIDTH, height), "#fff"),
            *parts,
            "</svg>\n",
        ]
    )


def _axis(scene: Scene) -> Axis:
    """Builds the time axis, which starts to the right of the signal names and the scales."""
    names = [ink.width(rows.name(wave), rows.NAME_SIZE) for wave in scene.waves]
    levels = [labels.names(wave).values() for wave in scene.waves if wave.is_analogue]
    widest = max([30, *map(ink.width, itertools.chain(*levels))])
    left = round(MARGIN + INDENT + max(names, default=0) + widest + 10)
    return Axis(scene.bursts, left, RIGHT, lead=widest + 8)


def _plot(waves: list[Wave], axis: Axis, top: float) -> Row:
    elements: list[str] = []
    panel: list[str] = []
    y = top
    for rail, of_rail in itertools.groupby(waves, key=lambda wave: wave.rail):
        name = ink.shortened(rail, RIGHT - MARGIN - 2 * INDENT, RAIL_SIZE, bold=True)
        panel += [
            ink.rectangle("band", ink.Box(MARGIN, y, RIGHT, y + RAIL_HEIGHT), ink.BAND),
            ink.text("rail", MARGIN + INDENT, y + 13, name, ink.INK, RAIL_SIZE, bold=True),
        ]
        y += RAIL_HEIGHT + 2
        for wave in of_rail:
            row, y = rows.draw(wave, axis, MARGIN + INDENT, y)
            panel += row
        y += 3
        if rail == waves[-1].rail or y - top > SCREENFUL:
            elements += [*axis.grid(top, y + 3), *panel]
            if axis.ticks:
                elements += axis.draw(y + 3)
                y += axis.height + 9
            panel, top = [], y
    return Row(elements, y)

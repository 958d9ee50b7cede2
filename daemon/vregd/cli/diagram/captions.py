"""The text around a timing diagram: its title, its notes and its legend."""

from collections.abc import Iterator

from vregd.cli.diagram import ink, rows
from vregd.cli.diagram.axis import Axis, span
from vregd.cli.diagram.scene import Scene
from vregd.cli.waves import UNKNOWN

MOST_NAMED = 4  # the most rails that a title names
LINE = 15
SWATCH = 22


def title(scene: Scene, axis: Axis) -> str:
    rails = [ink.shortened(r, 120) for r in dict.fromkeys(wave.rail for wave in scene.waves)]
    if not rails:
        return "Timing diagram"
    named = " and ".join(filter(None, (", ".join(rails[:-1]), rails[-1])))
    subject = named if len(rails) <= MOST_NAMED else f"{len(rails)} rails"
    return f"Timing of {subject}" + (f" over {span(axis.length)}" if axis.length else "")


def notes(scene: Scene, axis: Axis) -> Iterator[str]:
    if not scene.bursts:
        yield "Nothing has changed." if scene.waves else "Nothing has been recorded."
        return
    first = next(w for w in scene.waves if len(w.points) > 1 and w.points[1][0] == axis.zero)
    (_, old), (_, new) = first.points[:2]
    verb = "rises" if new > old else "falls"
    verb = "becomes unknown" if new == UNKNOWN else "becomes known" if old == UNKNOWN else verb
    signal = f"{ink.shortened(first.rail, 160)} {rows.name(first)}"
    scales = " Short bursts are magnified." * axis.magnified
    yield f"t = 0 is the first change shown: {signal} {verb}.{scales}"
    if count := len(scene.left_out):
        seconds = (scene.bursts[-1].end - scene.left_out[0].start) // 10**6 + 1
        yield (
            f"{count} earlier {'bursts are' if count > 1 else 'burst is'} left out. "
            f"To see all, add --last {seconds}s, or save a .vcd file."
        )


def legend(scene: Scene, axis: Axis, left: float, right: float, top: float) -> rows.Row:
    """Draws a legend with only the symbols that the diagram uses."""
    shown = {wave.kind for wave in scene.waves}
    entries = {key: f"{k.name}: {k.meaning}" for key, k in rows.KINDS.items() if key in shown}
    if any(value == UNKNOWN for wave in scene.waves for _, value in wave.points):
        entries["unknown"] = "unknown"
    if axis.cuts:
        entries["cut"] = "pause, cut out"
    elements, x, y = [], left, top + LINE / 2
    for key, words in entries.items():
        width = SWATCH + ink.width(words)
        if x + width > right:
            x, y = left, y + LINE
        elements += [_swatch(key, x, y), ink.text("legend", x + SWATCH, y + 3.5, words, ink.INK)]
        x += width + 12
    return rows.Row(elements, y + LINE / 2)


def _swatch(key: str, x: float, y: float) -> str:
    if key == "unknown":
        return ink.unknown("swatch", ink.Box(x, y - 5, x + 17, y + 5))
    colour = ink.INK if key == "cut" else rows.KINDS[key].colour
    stroke = ink.line("swatch", f"M{x:.1f} {y}h17", colour, 1 if key == "cut" else 2)
    return stroke + (ink.break_mark("swatch", x + 8.5, y, colour) if key == "cut" else "")

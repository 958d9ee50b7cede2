"""Reads a timing diagram back from its SVG, with a text metric of its own."""

import itertools
import re
import unicodedata
from xml.etree import ElementTree

#: In ems, from DejaVu Sans. Any other letter is about as wide as a digit.
ADVANCES = {" .,:'": 0.32, "ijl": 0.28, "frt()-/\\": 0.39, "sz": 0.53, "mW…": 0.98, "GHMOD": 0.8}


def _advance(character):
    if unicodedata.east_asian_width(character) == "W":
        return 1
    return next((ems for some, ems in ADVANCES.items() if character in some), 0.636)


def text_box(element):
    size, x, y = (float(element.get(key)) for key in ("font-size", "x", "y"))
    width = sum(map(_advance, element.text)) * size * (1.1 if element.get("font-weight") else 1)
    x -= width * {None: 0, "middle": 0.5, "end": 1}[element.get("text-anchor")]
    return x, y - 0.75 * size, x + width, y + 0.1 * size


def meet(a, b):
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]


class Figure:
    def __init__(self, svg):
        self.root = ElementTree.fromstring(svg)
        self.texts = [e for e in self.root.iter() if e.tag.endswith("}text")]

    def all(self, role):
        return [e for e in self.root.iter() if e.get("class") == role]

    def words(self, role):
        return [e.text for e in self.all(role)]

    def across(self, role):
        return [e.text for e in sorted(self.all(role), key=lambda e: float(e.get("x")))]

    def segments(self):
        for wave in self.all("wave"):
            for verb, numbers in re.findall("([MHV])([^MHV]+)", wave.get("d")):
                if verb == "M":
                    x, y = map(float, numbers.split())
                    continue
                u, v = (float(numbers), y) if verb == "H" else (x, float(numbers))
                yield min(x, u), min(y, v), max(x, u), max(y, v)
                x, y = u, v

    def edges(self):
        return [left for left, top, _, bottom in self.segments() if top != bottom]

    def flaws(self):
        """Each text that leaves the page, or touches another, a wave or an unknown stretch."""
        width, height = (float(self.root.get(key)) for key in ("width", "height"))
        boxes = [(text_box(e), e.text) for e in self.texts]
        drawn = [(a - 1, b - 1, c + 1, d + 1) for a, b, c, d in self.segments()]
        for shade in self.all("unknown"):
            x, y, w, h = (float(shade.get(key)) for key in ("x", "y", "width", "height"))
            drawn.append((x, y, x + w, y + h))
        return [
            *(t for box, t in boxes if min(box) < 0 or box[2] > width or box[3] > height),
            *(t for box, t in boxes if any(meet(box, other) for other in drawn)),
            *((s, t) for (a, s), (b, t) in itertools.combinations(boxes, 2) if meet(a, b)),
        ]

"""Rails that check clean, and a way to say what the loader must find in a board."""

import re

import pytest

from tests.support import boards
from tests.support.boards import WIRED


def en(name, **more):
    return {"name": name, "drive": "push-pull", **more}


def fixed(line=None, **keys):
    """With no line, it has no switch."""
    pins = {"enable_gpio": line and en(line), "power_good_gpio": WIRED}
    return {"chip": "fixed", "external_voltage": "5 V", **pins, **keys}


def pins(chip, **keys):
    return {"chip": chip, "external_voltage": "1.2 V", **boards.PINS, **keys}


def buck(line=None, **keys):
    """Adjustable from 0.8 to 1.3 V, and at 1.1 V on its divider."""
    return boards.readable(**{"enable_gpio": line and en(line), **keys})


def ldo(line=None, **keys):
    return fixed(line, **{"external_voltage": "0.9 V", "supply": "buck", **keys})


def divider(top, bottom):
    return {"external_voltage": None, "feedback": {"top": top, "bottom": bottom}}


def case(name, description, *findings):
    """Each finding is a pattern for "severity: section: key: cause; fix". There are no others."""
    return pytest.param(description, findings, id=name)


def one(name, rail, *findings):
    """A case of a single rail, whose findings leave out the section."""
    return case(name, boards.board(a=rail), *(f.replace(": ", ": rail a: ", 1) for f in findings))


def cases(*each):
    return pytest.mark.parametrize(("description", "findings"), each)


def assert_finds(verdict, findings):
    found = [str(problem).split(": ", 1)[1] for problem in verdict.problems]
    assert len(found) == len(findings), found
    for text, pattern in zip(found, findings, strict=True):
        assert re.match(pattern, text), text
    assert bool(verdict.board) != any(text.startswith("error") for text in found)

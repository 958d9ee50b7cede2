"""TOML 1.1, and the place of a mistake, with whichever tomli is installed."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vregd.config import parser
from vregd.config.source import Source, Unreadable

#: The text, the line of its first addition to TOML 1.0, and what it means.
NEWER = [
    ("\na = {\n  b = 1\n}", 2, {"a": {"b": 1}}),
    ("a = { b = 1, }", 1, {"a": {"b": 1}}),
    (
        'a = { b = "}#", # why {\n  c = { d = [1,\n2], },\n}',
        1,
        {"a": {"b": "}#", "c": {"d": [1, 2]}}},
    ),
    ("a = '''{\n'''\nb = \"\\e\"", 3, {"a": "{\n", "b": "\x1b"}),
    ('a = """\n\\x41"""', 2, {"a": "A"}),
]


@pytest.fixture(params=["installed", "1.0"])
def reads_1_1(request, monkeypatch):
    if request.param == "1.0":  # the standard library's copy is tomli 2.0, up to Python 3.14
        monkeypatch.setattr(parser, "tomli", tomllib)
    return parser.reads_1_1()


@pytest.mark.parametrize(("text", "line", "tables"), NEWER)
def test_toml_1_1_is_read_or_named_as_the_cause(reads_1_1, text, line, tables):
    if reads_1_1:
        assert Source("", text.encode()).tables == tables
        return
    with pytest.raises(Unreadable, match=r"this is TOML 1\.1.*install tomli 2\.4") as refusal:
        Source("", text.encode())
    assert refusal.value.line == line


@pytest.mark.parametrize(
    ("text", "line", "column"),
    [
        ("a = 1\nb = ?\n", 2, 5),
        ("a = 1\nb =", 2, 4),
        ("a = { b = 1\nc = 2\n", 2, 1),
        ("a = { , }", 1, 7),
        ("a = { b = 1,, }", 1, 13),
        ('a = "\\\\e\\q"', 1, 11),
        ("a = {\n  b = 1,\n}\nc = ?", 4, 5),
    ],
)
def test_a_mistake_is_not_blamed_on_the_version(reads_1_1, text, line, column):
    with pytest.raises(Unreadable, match=rf"this is not TOML: .* \(column {column}\)") as refusal:
        Source("", text.encode())
    assert refusal.value.line == line


PIECES = ["a", "b", "=", "1", " ", "\n", "{", "}", "[", "]", ",", "#", '"', "'", '"""', "\\", "e"]


@given(st.lists(st.sampled_from([*PIECES, "a = {", "b = 1", "\\x4"])).map("".join))
def test_any_text_is_read_or_refused_at_a_place_inside_it(text):
    try:
        tables = parser.loads(text)
    except parser.NotToml as error:
        assert 1 <= error.column <= len(text.split("\n")[error.line - 1]) + 1
    else:
        assert tables == parser.tomli.loads(text)

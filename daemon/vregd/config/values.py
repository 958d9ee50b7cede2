"""The types of values: how each is read, and how the JSON Schema and the man page describe it."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from itertools import pairwise
from types import MappingProxyType
from typing import Any, NamedTuple

from vregd.chips.part import Span
from vregd.config import quantity
from vregd.config.model import Coupling, Directed
from vregd.config.problems import Mistake
from vregd.hardware import LineSpec, PwmSpec, SensorSpec
from vregd.text import hertz, quoted, suggest, volts

MOST_SELECT_LINES = 8
MOST_PAIRS = 256  # entries in `states` or `points`

Pairs = tuple[tuple[Any, Any], ...]


class Type(NamedTuple):
    read: Callable[[Any], Any]  # raises Mistake
    schema: dict[str, Any]
    allowed: str  # the allowed values in words, for the man page
    fields: Mapping[str, "Key"] = MappingProxyType({})  # the keys of the value, if it is a table

    def described(self, allowed: str) -> "Type":
        return self._replace(allowed=allowed)


ALWAYS = "yes"


class Key(NamedTuple):
    """A key as vregd.toml(5) documents it. At least one of `default` and `required` is set."""

    type: Type
    meaning: str
    #: What applies if the key is left out. tests/test_docs.py checks it against the loader if it is
    #: "none" or starts with a TOML value.
    default: str = ""
    required: str = ""  # ALWAYS, or the cases in which the key is required


def _text(value: object) -> str:
    if isinstance(value, list | dict):
        raise Mistake("this must be a single name", "write one, in quotes")
    if not isinstance(value, str):
        raise Mistake("this must be a name", "write it in quotes")
    if not value.strip():
        raise Mistake("the name is empty", "fill it in")
    if len(value) > 255 or not value.isprintable():
        raise Mistake(f"{quoted(value)} is too long, or has control characters", "type it again")
    return value.strip()


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise Mistake("this is either true or false", "write one of those, without quotes")
    return value


def _scale(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        cause = "this is the factor from the reading to the real value"
        raise Mistake(cause, "write a number, without quotes")
    if not 1e-6 <= abs(value) <= 1e3:
        raise Mistake("this factor is out of range", "give 0.000001 to 1000, with either sign")
    return float(value)


def i2c_address(value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]{1,2}", value.strip()):
        return int(value, 16)
    if isinstance(value, bool) or not isinstance(value, int) or not 0 <= value <= 0xFF:
        raise Mistake("this is no I2C address", "write the 7-bit address, such as 0x34")
    return value


def account(value: object) -> str:
    return str(whole(0, 2**32 - 1).read(value)) if type(value) is int else _text(value)


TEXT = Type(_text, {"type": "string", "minLength": 1}, "a name in quotes")
NAME_OR_PATH = TEXT.described("a name or path in quotes")
FLAG = Type(_flag, {"type": "boolean"}, "true or false")


def _integer(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int):
        fix = "write one without quotes" if isinstance(value, str) else "write one in digits alone"
        raise Mistake("this must be a whole number", fix)
    return value


def whole(low: int, high: int) -> Type:
    def read(value: object) -> int:
        if not low <= (number := _integer(value)) <= high:
            raise Mistake("this number is out of range", f"give {low} to {high}")
        return number

    schema = {"type": "integer", "minimum": low, "maximum": high}
    return Type(read, schema, f"an integer from {low} to {high}")


def _code(value: object) -> int:
    if abs(number := _integer(value)) >= 2**32:
        raise Mistake("no chip has such a setting", "see chips.md in the manual")
    return number


#: A chip's numeric setting. The range depends on the part, so the rail's check validates it later.
CODE = whole(0, 255)._replace(read=_code)


def alternatives(values: Iterable[str]) -> str:
    """Joins them as "a, b or c"."""
    *others, last = values
    return f"{', '.join(others)} or {last}" if others else last


def choice(*words: str) -> Type:
    def read(value: object) -> str:
        if not isinstance(value, str):
            raise Mistake("this must be a word in quotes", suggest("", words))
        if value.strip().lower() not in words:
            raise Mistake(f"{quoted(value)} is not known", suggest(value, words))
        return value.strip().lower()

    # The enum lets an editor suggest the words. The pattern accepts them in any letter case.
    either_case = (re.sub("[a-z]", lambda c: f"[{c[0]}{c[0].upper()}]", word) for word in words)
    pattern = {"type": "string", "pattern": f"^({'|'.join(either_case)})$"}
    allowed = alternatives(f'"{word}"' for word in words)
    return Type(read, {"anyOf": [{"enum": list(words)}, pattern]}, allowed)


def measure(kind: quantity.Kind, least: str | None = None) -> Type:
    lowest = quantity.parse(least, kind) if least else -math.inf

    def read(value: object) -> float:
        if (number := quantity.parse(value, kind)) < lowest:
            raise Mistake(f"{quoted(str(value))} is too little", f"give at least {least}")
        return number

    schema = {"type": "string", "pattern": "[0-9].*[^0-9., ]", "examples": [kind.example]}
    low, _, high = kind.span.partition(" to ")
    return Type(read, schema, f"a {kind.noun} from {least or low} to {high}")


def several(item: Type) -> Type:
    def read(value: object) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(map(item.read, value if isinstance(value, list) else [value])))

    schema = {"anyOf": [item.schema, {"type": "array", "items": item.schema}]}
    return Type(read, schema, f"{item.allowed}, or an array of these", item.fields)


def table(build: Callable[..., Any], **fields: Key) -> Type:
    required = [name for name, key in fields.items() if key.required == ALWAYS]

    def read(value: object) -> Any:
        if not isinstance(value, dict):
            keys = ", ".join(f"{key} = ..." for key in required or fields)
            raise Mistake("this must be a table", f"write {{ {keys} }}")
        values = {}
        for key, item in value.items():
            if key not in fields:
                raise Mistake(f"{quoted(key)} is not a key here", suggest(key, fields))
            try:
                values[key] = fields[key].type.read(item)
            except Mistake as mistake:
                raise Mistake(f"{key}: {mistake.cause}", mistake.fix) from None
        if missing := [key for key in required if key not in values]:
            raise Mistake(f"{missing[0]} is missing", f"give {' and '.join(required)}")
        return build(**values)

    properties = {key: field.type.schema for key, field in fields.items()}
    schema = {"type": "object", "properties": properties, "additionalProperties": False}
    allowed = f"a table {{ {', '.join(fields)} }}"
    return Type(read, schema | {"required": required} if required else schema, allowed, fields)


def either(first: Type, second: Type, is_first: Callable[[Any], bool]) -> Type:
    return Type(
        lambda value: (first if is_first(value) else second).read(value),
        {"anyOf": [first.schema, second.schema]},
        f"{first.allowed}; or {second.allowed}",
        {**first.fields, **second.fields},
    )


def _line_spec(**values: Any) -> LineSpec:
    if values.keys() & {"name", "chip", "line"} not in ({"name"}, {"chip", "line"}):
        raise Mistake("this does not single out a line", "give either name, or chip and line")
    return LineSpec(**values)


def _line_name(value: object) -> LineSpec:
    if not isinstance(value, str):
        fix = 'write its "NAME", or { chip = "LABEL", line = NUMBER }'
        raise Mistake("this does not single out a line", fix)
    return LineSpec(name=_text(value))


def fault_line_spec(active_low: bool = True, **values: Any) -> LineSpec:
    """Inverts the polarity, so that a fault flag reads like power-good: active means no fault."""
    return _line_spec(active_low=not active_low, **values)


def line(active_low: Key, build: Callable[..., LineSpec] = _line_spec, **extra: Key) -> Type:
    """A GPIO line. The meaning and default of `active_low` depend on the line's use."""
    fields = {
        "name": Key(TEXT, "The line's name", required="unless chip and line are given"),
        "chip": Key(
            TEXT.described("a label or path in quotes"),
            "The GPIO chip's label, or its sysfs or device-tree path",
            required="unless name is given",
        ),
        "line": Key(whole(0, 65535), "The line's offset on that chip", required="with chip"),
        "active_low": active_low,
        "bias": Key(
            choice("as-is", "pull-up", "pull-down", "disabled"),
            "The pin's internal pull resistor. Some GPIO drivers silently ignore this",
            '"as-is"',
        ),
    }
    by_name = Type(_line_name, TEXT.schema, "a line's name in quotes")
    return either(by_name, table(build, **fields, **extra), lambda v: not isinstance(v, dict))


def sensor(prefix: str) -> Type:
    def build(hwmon: str, channel: str, **more: float) -> SensorSpec:
        match = re.fullmatch(r"(in|curr|temp|fan|power|energy)(\d+)(_input)?", channel)
        if match and match[1] != prefix:
            raise Mistake(f"{channel} measures something else", f"name a channel such as {prefix}1")
        return SensorSpec(
            prefix, hwmon, channel.removesuffix("_input") if match else channel, **more
        )

    return table(
        build,
        hwmon=Key(NAME_OR_PATH, "The hwmon device", required=ALWAYS),
        channel=Key(TEXT, f'The channel, such as "{prefix}1", or its label', required=ALWAYS),
        scale=Key(
            Type(_scale, {"type": "number"}, "a number from 0.000001 to 1000, with either sign"),
            "The factor from the reading to the real value",
            "1",
        ),
        update_interval=Key(
            measure(quantity.DURATION),
            "How stale a reading can be",
            "the hwmon attribute of that name, or else 2 s",
        ),
    )


def directed(figure: Type) -> Type:
    """One figure for rising and falling voltage alike, or a table with one for each."""
    both = figure._replace(read=lambda value: Directed(figure.read(value), figure.read(value)))
    each = table(
        Directed,
        up=Key(figure, "For a rising voltage", required=ALWAYS),
        down=Key(figure, "For a falling voltage", required=ALWAYS),
    )
    return either(both, each, lambda value: not isinstance(value, dict))


def coupling(**values: Any) -> Coupling:
    spread, offsets = values.get("max_spread"), values.keys() & {"min_offset", "max_offset"}
    if bool(spread) == bool(offsets):
        fix = "give either max_spread, or min_offset and max_offset"
        raise Mistake("this does not say how far apart the two may be", fix)
    if values.get("min_offset", -math.inf) > values.get("max_offset", math.inf):
        raise Mistake("min_offset is above max_offset", "swap them")
    if spread:
        return Coupling(values["with"], -spread, spread)
    return Coupling(values["with"], values.get("min_offset"), values.get("max_offset"))


def voltage_range(**ends: int) -> Span:
    if ends["min"] > ends["max"]:
        raise Mistake("min is above max", "swap them")
    return Span(ends["min"], ends["max"])


def pairs(kind: quantity.Kind, item: Type, example: str, check: Callable[[Pairs], Pairs]) -> Type:
    """A table whose keys are quantities. It is read into (key, value) pairs, sorted by key."""

    def read(value: object) -> Pairs:
        if not isinstance(value, dict) or not 0 < len(value) <= MOST_PAIRS:
            cause = f"this must be a table of 1 to {MOST_PAIRS} entries"
            raise Mistake(cause, f"write {{ {example}, ... }}")
        found = {}
        for key, entry in value.items():
            if isinstance(entry, dict):
                raise Mistake("a dot in a key starts a table", f"use quotes, as in {example}")
            if (number := quantity.parse(key, kind)) in found:
                raise Mistake(f"{quoted(key)} is given twice", "keep one of the two")
            try:
                found[number] = item.read(entry)
            except Mistake as mistake:
                raise Mistake(f"{quoted(key)}: {mistake.cause}", mistake.fix) from None
        return check(tuple(sorted(found.items())))

    schema = {"type": "object", "minProperties": 1, "additionalProperties": item.schema}
    allowed = (
        f"a table such as {{ {example}, ... }}. Each key is a {kind.noun} from {kind.span}. "
        f"Each value is {item.allowed}"
    )
    return Type(read, schema, allowed)


def calibration(points: Pairs) -> Pairs:
    if len(points) != 2 or points[0][1] == points[1][1]:
        fix = "give the lowest and the highest voltage that the circuit can make"
        raise Mistake("this must be two voltages with different duties", fix)
    return tuple((voltage, Fraction(str(share))) for voltage, share in points)


def select_states(states: Pairs) -> Pairs:
    if len(states) < 2:
        raise Mistake("there is nothing to choose from", 'add the others, or write chip = "fixed"')
    seen: dict[int, int] = {}
    for voltage, pattern in states:
        if (other := seen.setdefault(pattern, voltage)) != voltage:
            cause = f"{volts(other)} and {volts(voltage)} have the same pattern"
            raise Mistake(cause, "check the schematic")
    return states


def operating_points(points: Pairs) -> Pairs:
    for (slow, more), (fast, less) in pairwise(points):
        if less < more:
            cause = f"{hertz(fast)} has {volts(less)}, less than the {volts(more)} of {hertz(slow)}"
            raise Mistake(cause, "a faster point needs at least the voltage of a slower one")
    return points


def pwm_spec(period: float, **values: Any) -> PwmSpec:
    return PwmSpec(period=round(period * 1e9), **values)


def select_lines() -> Type:
    item = line(Key(FLAG, "A low level means that the line's bit is 1", "false"))

    def read(value: object) -> tuple[LineSpec, ...]:
        listed = value if isinstance(value, list) else [value]
        if not 0 < len(listed) <= MOST_SELECT_LINES:
            cause = f"this must list 1 to {MOST_SELECT_LINES} lines"
            raise Mistake(cause, "begin with the line of bit 0")
        if any(isinstance(each, dict) and "drive" in each for each in listed):
            raise Mistake("a select line is always push-pull", "remove drive")
        return tuple(item.read(each)._replace(drive="push-pull") for each in listed)

    allowed = f"an array of 1 to {MOST_SELECT_LINES} lines. Each is {item.allowed}"
    return several(item)._replace(read=read, allowed=allowed)


def device(pattern: str, fix: str, allowed: str) -> Type:
    """A device's name or path, which must match the pattern."""

    def read(value: object) -> str:
        if not re.fullmatch(pattern, name := _text(value)):
            raise Mistake(f"{quoted(name)} cannot be its name", fix)
        return name

    return Type(read, {"type": "string", "pattern": f"^{pattern}$"}, allowed)

"""Every key: what it means, how its value is read, and how an editor's schema describes it."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from vregd.chips import PARTS
from vregd.chips.part import Divider, Span
from vregd.config import quantity
from vregd.config.model import Coupling, Directed, Setting
from vregd.config.problems import Mistake
from vregd.hardware import LineSpec, SensorSpec
from vregd.names import FAULT_RESPONSES
from vregd.text import quoted, suggest

LONGEST_NAME = 64


class Type(NamedTuple):
    read: Callable[[Any], Any]  # raises Mistake
    schema: dict[str, Any]


class Key(NamedTuple):
    type: Type
    meaning: str


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise Mistake("this must be a name", "write it in quotes")
    if len(value) > 255 or not value.isprintable():
        raise Mistake(f"{quoted(value)} is too long, or has control characters", "type it again")
    return value.strip()


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise Mistake("this is either true or false", "write one of those, without quotes")
    return value


def _scale(value: object) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not 1e-6 <= abs(value) <= 1e3
    ):
        raise Mistake("this is the factor from the reading to the real value", "write a number")
    return float(value)


def _address(value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]{1,2}", value.strip()):
        return int(value, 16)
    if isinstance(value, bool) or not isinstance(value, int) or not 0 <= value <= 0xFF:
        raise Mistake("this is no I2C address", "write the 7-bit address, such as 0x34")
    return value


def _account(value: object) -> str:
    return str(value) if type(value) is int and 0 <= value < 2**32 else _text(value)


TEXT = Type(_text, {"type": "string", "minLength": 1})
FLAG = Type(_flag, {"type": "boolean"})


def whole(low: int, high: int) -> Type:
    def read(value: object) -> int:
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
            raise Mistake(f"this is a whole number from {low} to {high}", "write it without quotes")
        return value

    return Type(read, {"type": "integer", "minimum": low, "maximum": high})


def choice(*words: str) -> Type:
    def read(value: object) -> str:
        if not isinstance(value, str):
            raise Mistake("this must be a word in quotes", suggest("", words))
        if value.strip().lower() not in words:
            raise Mistake(f"{quoted(value)} is not known", suggest(value, words))
        return value.strip().lower()

    # The enum lets an editor offer the words; the pattern lets any letter case pass.
    either_case = (re.sub("[a-z]", lambda c: f"[{c[0]}{c[0].upper()}]", word) for word in words)
    pattern = {"type": "string", "pattern": f"^({'|'.join(either_case)})$"}
    return Type(read, {"anyOf": [{"enum": list(words)}, pattern]})


def measure(kind: quantity.Kind, least: str | None = None) -> Type:
    lowest = quantity.parse(least, kind) if least else -math.inf

    def read(value: object) -> float:
        if (number := quantity.parse(value, kind)) < lowest:
            raise Mistake(f"{quoted(str(value))} is too little", f"give at least {least}")
        return number

    return Type(read, {"type": "string", "pattern": "[0-9].*[^0-9., ]", "examples": [kind.example]})


def several(item: Type) -> Type:
    def read(value: object) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(map(item.read, value if isinstance(value, list) else [value])))

    return Type(read, {"anyOf": [item.schema, {"type": "array", "items": item.schema}]})


def table(build: Callable[..., Any], required: tuple[str, ...], **fields: Type) -> Type:
    def read(value: object) -> Any:
        if not isinstance(value, dict):
            keys = ", ".join(f"{key} = ..." for key in required or fields)
            raise Mistake("this must be a table", f"write {{ {keys} }}")
        values = {}
        for key, item in value.items():
            if key not in fields:
                raise Mistake(f"{quoted(key)} is not a key here", suggest(key, fields))
            try:
                values[key] = fields[key].read(item)
            except Mistake as mistake:
                raise Mistake(f"{key}: {mistake.cause}", mistake.fix) from None
        if missing := [key for key in required if key not in values]:
            raise Mistake(f"{missing[0]} is missing", f"give {' and '.join(required)}")
        return build(**values)

    properties = {key: field.schema for key, field in fields.items()}
    schema = {"type": "object", "properties": properties, "additionalProperties": False}
    return Type(read, schema | {"required": list(required)} if required else schema)


def either(first: Type, second: Type, is_first: Callable[[Any], bool]) -> Type:
    return Type(
        lambda value: (first if is_first(value) else second).read(value),
        {"anyOf": [first.schema, second.schema]},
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


def _flag_spec(active_low: bool = True, **values: Any) -> LineSpec:
    """A fault flag is active when something is wrong, and a LineSpec when all is well."""
    return _line_spec(active_low=not active_low, **values)


def line(build: Callable[..., LineSpec] = _line_spec, **extra: Type) -> Type:
    bias = choice("as-is", "pull-up", "pull-down", "disabled")
    fields = {"name": TEXT, "chip": TEXT, "line": whole(0, 65535), "active_low": FLAG, "bias": bias}
    whole_spec = table(build, (), **fields, **extra)
    return either(Type(_line_name, TEXT.schema), whole_spec, lambda v: not isinstance(v, dict))


def sensor(prefix: str) -> Type:
    def build(hwmon: str, channel: str, **more: float) -> SensorSpec:
        match = re.fullmatch(r"(in|curr|temp|fan|power|energy)(\d+)(_input)?", channel)
        if match and match[1] != prefix:
            raise Mistake(f"{channel} measures something else", f"name a channel such as {prefix}1")
        return SensorSpec(
            prefix, hwmon, channel.removesuffix("_input") if match else channel, **more
        )

    scale = Type(_scale, {"type": "number"})
    fields = {"hwmon": TEXT, "channel": TEXT, "scale": scale, "update_interval": TIME}
    return table(build, ("hwmon", "channel"), **fields)


def directed(figure: Type) -> Type:
    """One figure for both directions, or one for each."""
    both = Type(lambda value: Directed(figure.read(value), figure.read(value)), figure.schema)
    each = table(Directed, ("up", "down"), up=figure, down=figure)
    return either(both, each, lambda value: not isinstance(value, dict))


def _coupling(**values: Any) -> Coupling:
    spread, offsets = values.get("max_spread"), values.keys() & {"min_offset", "max_offset"}
    if bool(spread) == bool(offsets):
        fix = "give either max_spread, or min_offset and max_offset"
        raise Mistake("this does not say how far apart the two may be", fix)
    if values.get("min_offset", -math.inf) > values.get("max_offset", math.inf):
        raise Mistake("min_offset is above max_offset", "swap them")
    if spread:
        return Coupling(values["with"], -spread, spread)
    return Coupling(values["with"], values.get("min_offset"), values.get("max_offset"))


def _range(**ends: int) -> Span:
    if ends["min"] > ends["max"]:
        raise Mistake("min is above max", "swap them")
    return Span(ends["min"], ends["max"])


VOLTAGE = measure(quantity.VOLTAGE)
VOLTAGE_RANGE = either(
    Type(lambda value: Span(VOLTAGE.read(value), VOLTAGE.read(value)), VOLTAGE.schema),
    table(_range, ("min", "max"), min=VOLTAGE, max=VOLTAGE),
    lambda value: not isinstance(value, dict),
)
TIME = measure(quantity.DURATION)
SOME_TIME = measure(quantity.DURATION, "1 µs")
OFFSET = measure(quantity.OFFSET)
CURRENT = measure(quantity.CURRENT)
HEAT = measure(quantity.TEMPERATURE)
RESISTOR = measure(quantity.RESISTANCE, "1 Ω")
ACCOUNTS = several(Type(_account, {"type": ["string", "integer"]}))

BUS_KEYS = {
    "adapter": Key(TEXT, "The adapter's name, as i2cdetect -l shows it"),
    "path": Key(TEXT, "The sysfs or device-tree path of the adapter or its controller"),
    "number": Key(whole(0, 1 << 20), "The N of /dev/i2c-N, which may change between boots"),
    "timeout": Key(
        measure(quantity.DURATION, "10 ms"),
        "How long a transfer may hang before the bus is given up",
    ),
}

RAIL_KEYS = {
    "chip": Key(choice(*PARTS), "The part"),
    "bus": Key(TEXT, "The [bus.NAME] that an I2C part is on, unless its I2C is not wired"),
    "address": Key(Type(_address, {"type": ["integer", "string"]}), "The 7-bit I2C address"),
    "external_voltage": Key(VOLTAGE, "What the resistor divider gives"),
    "feedback": Key(
        table(Divider, ("top", "bottom"), top=measure(quantity.RESISTANCE), bottom=RESISTOR),
        "The resistor divider on the feedback pin",
    ),
    "min_voltage": Key(
        VOLTAGE, "The lowest voltage that may be commanded, or that a fixed output's load tolerates"
    ),
    "max_voltage": Key(
        VOLTAGE,
        "The highest voltage that may be commanded, or that a fixed output's load tolerates",
    ),
    "default_voltage": Key(VOLTAGE, "Set once per boot"),
    "boot_voltage": Key(VOLTAGE, "What the bootloader programs, if it does"),
    "max_step": Key(VOLTAGE, "The most that one write may move the rail"),
    "slew_rate": Key(
        directed(measure(quantity.SLEW_RATE)),
        "Sets the wait after each write; { up, down } gives one for each direction",
    ),
    "settling_time": Key(
        directed(TIME), "A further wait after the last write of a move, or { up, down }"
    ),
    "on_shutdown": Key(
        choice("raise", "restore", "keep", "off"), "What system shutdown does to it"
    ),
    "always_on": Key(FLAG, "The daemon never turns it off"),
    "initial": Key(choice("keep", "on", "off"), "Applied once per boot"),
    "enable_gpio": Key(
        line(drive=choice("open-drain", "push-pull")),
        "The line to EN, which several rails may share",
    ),
    "power_good_gpio": Key(line(), "The line from power-good, which several rails may share"),
    "fault_gpio": Key(line(_flag_spec), "The line from a fault flag, which is low in a fault"),
    "enabled_by": Key(TEXT, "The rail whose power-good or output drives its EN"),
    "software_enable": Key(FLAG, "EN is tied low: switch by the register bit"),
    "supply": Key(TEXT, "The rail that feeds it"),
    "supply_feeds": Key(choice("all", "power-stage"), "How much of the chip its supply feeds"),
    "dropout": Key(VOLTAGE, "How far its supply must lie above it"),
    "after": Key(several(TEXT), "Further rails that must be good first"),
    "starts_after": Key(several(TEXT), "Rails that come on first, if they come on too"),
    "start_delay": Key(TIME, "From when all that it needs is good to its enable"),
    "discharge_time": Key(TIME, "From its disable until it counts as off"),
    "input_voltage": Key(VOLTAGE_RANGE, "Its input when no rail feeds it, or { min, max }"),
    "soft_start": Key(SOME_TIME, "The soft-start time, if its components are not given"),
    "soft_start_capacitor": Key(measure(quantity.CAPACITANCE), "The capacitor on SS"),
    "soft_start_select": Key(choice("gnd", "floating", "bp"), "What SS_SEL is tied to"),
    "switching_frequency": Key(measure(quantity.FREQUENCY), "The switching frequency"),
    "timing_resistor": Key(
        either(choice("gnd", "bp"), RESISTOR, lambda v: str(v).strip().lower() in ("gnd", "bp")),
        "The resistor on RT, or what RT is tied to",
    ),
    "mode_resistors": Key(
        table(Divider, ("top", "bottom"), top=RESISTOR, bottom=RESISTOR), "The divider on MODE"
    ),
    "startup_timeout": Key(SOME_TIME, "How long a start may take"),
    "min_off_time": Key(TIME, "The least time between off and on"),
    "debounce": Key(TIME, "A shorter drop of power-good is a glitch"),
    "fault_response": Key(choice(*FAULT_RESPONSES), "Whether a fault is retried or latches"),
    "hiccup_timeout": Key(SOME_TIME, "Latch off when a fault has lasted this long"),
    "hiccup_limit": Key(whole(1, 10000), "Latch off at this many faults"),
    "hiccup_window": Key(SOME_TIME, "The time within which hiccup_limit counts"),
    "eco_mode": Key(FLAG, "Light-load mode"),
    "power_good_blanking": Key(whole(0, 255), "Clock cycles before power-good may fall"),
    "power_good_delay_code": Key(whole(0, 255), "The raw PGOOD delay field"),
    "dac_settle_code": Key(whole(0, 255), "The raw DAC settle field"),
    "current_limit_code": Key(whole(0, 255), "The raw current limit field"),
    "voltage_sensor": Key(sensor("in"), "The hwmon channel that measures its voltage"),
    "current_sensor": Key(sensor("curr"), "The hwmon channel that measures its current"),
    "temperature_sensor": Key(sensor("temp"), "The hwmon channel that measures its temperature"),
    "voltage_tolerance": Key(measure(quantity.PERCENTAGE), "How far off the measurement may be"),
    "warn_temperature": Key(HEAT, "Warn from this temperature"),
    "critical_temperature": Key(HEAT, "Latch off from this temperature"),
    "warn_current": Key(CURRENT, "Warn from this current"),
    "critical_current": Key(CURRENT, "Latch off from this current"),
    "poll_interval": Key(measure(quantity.DURATION, "1 ms"), "For registers, sensors and pins"),
    "coupled": Key(
        table(
            _coupling,
            ("with",),
            **{"with": TEXT, "max_spread": VOLTAGE, "min_offset": OFFSET, "max_offset": OFFSET},
        ),
        "Another rail that it stays within max_spread of, or min_offset to max_offset above",
    ),
    "allow_users": Key(ACCOUNTS, "Users who may change it"),
    "allow_groups": Key(ACCOUNTS, "Groups that may change it"),
}

_ON_OFF = choice("on", "off")
SETTING = either(
    either(
        Type(lambda value: Setting(enabled=_ON_OFF.read(value) == "on"), _ON_OFF.schema),
        Type(lambda value: Setting(voltage=VOLTAGE.read(value)), VOLTAGE.schema),
        lambda value: isinstance(value, bool) or str(value).strip().isalpha(),
    ),
    table(
        Setting,
        (),
        voltage=VOLTAGE,
        enabled=FLAG,
        regulation_mode=choice("internal", "external"),
        eco_mode=FLAG,
    ),
    lambda value: not isinstance(value, dict),
)

TOP_KEYS: Mapping[str, Key] = {"sleep_profile": Key(TEXT, "The profile for system sleep")}

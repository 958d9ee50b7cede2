"""Every key: what it means, and the form of its value."""

from collections.abc import Mapping
from typing import NamedTuple

from vregd.chips.part import Divider, Span
from vregd.config import parts, quantity, values
from vregd.config.model import Setting
from vregd.config.values import (
    CODE,
    FLAG,
    TEXT,
    Type,
    choice,
    directed,
    either,
    line,
    measure,
    pairs,
    sensor,
    several,
    table,
    whole,
)
from vregd.names import FAULT_RESPONSES

LONGEST_NAME = 64


class Key(NamedTuple):
    type: Type
    meaning: str


VOLTAGE = measure(quantity.VOLTAGE)
VOLTAGE_RANGE = either(
    Type(lambda value: Span(VOLTAGE.read(value), VOLTAGE.read(value)), VOLTAGE.schema),
    table(values.voltage_range, ("min", "max"), min=VOLTAGE, max=VOLTAGE),
    lambda value: not isinstance(value, dict),
)
TIME = measure(quantity.DURATION)
SOME_TIME = measure(quantity.DURATION, "1 µs")
OFFSET = measure(quantity.OFFSET)
CURRENT = measure(quantity.CURRENT)
HEAT = measure(quantity.TEMPERATURE)
RESISTOR = measure(quantity.RESISTANCE, "1 Ω")
ACCOUNTS = several(Type(values.account, {"type": ["string", "integer"]}))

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
    "chip": Key(parts.CHIP, "The part"),
    "bus": Key(TEXT, "The [bus.NAME] that an I2C part is on, unless its I2C is not wired"),
    "address": Key(
        Type(values.i2c_address, {"type": ["integer", "string"]}), "The 7-bit I2C address"
    ),
    "variant": Key(TEXT, "The order code, where it changes the chip's voltages"),
    "bank": Key(CODE, "The live voltage register, where a pin picks one of two"),
    "pwm": Key(
        table(
            values.pwm_spec,
            ("chip", "channel", "period"),
            chip=TEXT,
            channel=whole(0, 65535),
            period=measure(quantity.PERIOD),
            inverted=FLAG,
        ),
        "The PWM channel that sets its voltage",
    ),
    "duty": Key(
        pairs(quantity.VOLTAGE, measure(quantity.DUTY), '"721 mV" = "100 %"', values.calibration),
        "The board's calibration: two voltages, each with the duty that gives it",
    ),
    "voltage_step": Key(VOLTAGE, "The step of a PWM's grid, from the lower point of duty"),
    "select_gpios": Key(values.select_lines(), "The lines that select its voltage, bit 0 first"),
    "states": Key(
        pairs(quantity.VOLTAGE, whole(0, 255), '"1.1 V" = 0', values.select_states),
        "Each voltage that the select lines can choose, with its pattern",
    ),
    "regulator": Key(TEXT, "A kernel rail's name in /sys/class/regulator, or its path"),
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
    "fault_gpio": Key(
        line(values.flag_spec), "The line from a fault flag, which is low in a fault"
    ),
    "enabled_by": Key(TEXT, "The rail whose power-good or output drives its EN"),
    "software_enable": Key(FLAG, "EN is tied to a level: switch by the register bit"),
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
    "power_good_blanking": Key(CODE, "Clock cycles before power-good may fall"),
    "power_good_delay_code": Key(CODE, "The raw PGOOD delay field"),
    "dac_settle_code": Key(CODE, "The raw DAC settle field"),
    "current_limit_code": Key(CODE, "The raw current limit field"),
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
            values.coupling,
            ("with",),
            **{"with": TEXT, "max_spread": VOLTAGE, "min_offset": OFFSET, "max_offset": OFFSET},
        ),
        "Another rail that it stays within max_spread of, or min_offset to max_offset above",
    ),
    "allow_users": Key(ACCOUNTS, "Users who may change it"),
    "allow_groups": Key(ACCOUNTS, "Groups that may change it"),
}

CLOCK_KEYS = {
    "rail": Key(TEXT, "The adjustable rail that feeds it"),
    "cpufreq": Key(
        values.device(
            "policy[0-9]+", 'write one from /sys/devices/system/cpu/cpufreq, such as "policy0"'
        ),
        "Its cpufreq policy, such as policy0",
    ),
    "cpu": Key(
        values.device("/.+", 'write its device-tree path, such as "/cpus/cpu@100"'),
        "The device-tree or sysfs path of a CPU. The policy is refused unless it has that CPU",
    ),
    "devfreq": Key(
        values.device("[^/.][^/]*", 'write one from /sys/class/devfreq, such as "ff9a0000.gpu"'),
        "Its name in /sys/class/devfreq",
    ),
    "points": Key(
        pairs(quantity.CLOCK_RATE, VOLTAGE, '"1.2 GHz" = "0.95 V"', values.operating_points),
        "Each frequency, with the least voltage that carries it",
    ),
    "timeout": Key(
        measure(quantity.DURATION, "1 ms"), "How long the clock may take to follow a lower ceiling"
    ),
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

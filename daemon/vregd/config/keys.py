"""Every key, with its type, meaning and default. The man page and the schema are made from this."""

from vregd.chips import OPTIONS
from vregd.chips.part import Divider, Span
from vregd.config import parts, quantity, values
from vregd.config.model import Setting
from vregd.config.values import (
    ALWAYS,
    CODE,
    FLAG,
    NAME_OR_PATH,
    TEXT,
    Key,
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

VOLTAGE = measure(quantity.VOLTAGE)
VOLTAGE_RANGE = either(
    VOLTAGE._replace(read=lambda value: Span(VOLTAGE.read(value), VOLTAGE.read(value))),
    table(
        values.voltage_range,
        min=Key(VOLTAGE, "The lowest input voltage", required=ALWAYS),
        max=Key(VOLTAGE, "The highest input voltage", required=ALWAYS),
    ),
    lambda value: not isinstance(value, dict),
)
TIME = measure(quantity.DURATION)
NONZERO_TIME = measure(quantity.DURATION, "1 µs")
OFFSET = measure(quantity.OFFSET)
CURRENT = measure(quantity.CURRENT)
TEMPERATURE = measure(quantity.TEMPERATURE)
RESISTOR = measure(quantity.RESISTANCE, "1 Ω")
RAIL = TEXT.described("a rail's name in quotes")
ACCOUNTS = several(
    Type(values.account, {"type": ["string", "integer"]}, "a name in quotes or a numeric id")
)

_ONE_ADAPTER = "exactly one of adapter, path and number"
_ONE_CLOCK = "exactly one of cpufreq and devfreq"
_I2C = "for an I2C part. Leave out both bus and address to use only its divider mode"
_PWM = 'for chip = "pwm"'
_SELECT = 'for chip = "gpio-select"'
_DIVIDER = "external_voltage or feedback, for a fixed output or a part with a divider mode"
_LIMIT = "for a rail that is set by I2C or a PWM"
_AS_FOUND = "as found in the chip"


def _chip_option(key: str) -> Type:
    return CODE.described(values.alternatives(map(str, OPTIONS[key])))


def _divider(top: Type) -> Type:
    return table(
        Divider,
        top=Key(top, "The upper resistor", required=ALWAYS),
        bottom=Key(RESISTOR, "The resistor to ground", required=ALWAYS),
    )


TOP_KEYS = {"sleep_profile": Key(TEXT, "The profile to apply before system sleep", "none")}

BUS_KEYS = {
    "adapter": Key(TEXT, "The adapter's name, as i2cdetect -l shows it", required=_ONE_ADAPTER),
    "path": Key(
        TEXT.described("a path in quotes, in which * matches a bus number"),
        "The sysfs or device-tree path of the adapter or its controller. Prefer this key",
        required=_ONE_ADAPTER,
    ),
    "number": Key(
        whole(0, 1 << 20),
        "The N of /dev/i2c-N, which may change between boots",
        required=_ONE_ADAPTER,
    ),
    "timeout": Key(
        measure(quantity.DURATION, "10 ms"),
        "How long a transfer may hang before the rails on the bus become unavailable",
        '"2 s"',
    ),
}

RAIL_KEYS = {
    "chip": Key(
        parts.CHIP,
        'The regulator part. "kernel" watches a regulator that a kernel driver owns, and "fixed" '
        "is any other part with a fixed output",
        required=ALWAYS,
    ),
    "bus": Key(TEXT, "The NAME of the [bus.NAME] that the chip is on", required=_I2C),
    "address": Key(
        Type(
            values.i2c_address,
            {"type": ["integer", "string"]},
            "an integer such as 0x34; PARTS lists each part's addresses",
        ),
        "The chip's 7-bit I2C address",
        required=_I2C,
    ),
    "variant": Key(
        TEXT.described("a name in quotes; PARTS lists each part's variants"),
        "The order code or voltage range, for parts whose voltages depend on it",
        '"range-2" on a TPS6287x',
        required="for a part that has variants, except a TPS6287x",
    ),
    "bank": Key(
        CODE.described("0 if the pin is low, or 1 if it is high"),
        "The voltage register that the chip's VSEL or VID pin selects",
        required="for a part that has two banks; see PARTS",
    ),
    "pwm": Key(
        table(
            values.pwm_spec,
            chip=Key(NAME_OR_PATH, "The PWM device", required=ALWAYS),
            channel=Key(whole(0, 65535), "The channel's number on that device", required=ALWAYS),
            period=Key(measure(quantity.PERIOD), "The PWM's period", required=ALWAYS),
            inverted=Key(FLAG, "The duty is the time for which the pin is low", "false"),
        ),
        "The PWM channel that sets the rail's voltage",
        required=_PWM,
    ),
    "duty": Key(
        pairs(quantity.VOLTAGE, measure(quantity.DUTY), '"721 mV" = "100 %"', values.calibration),
        "The board's calibration: exactly two voltages, each with the duty cycle that gives it",
        required=_PWM,
    ),
    "voltage_step": Key(
        VOLTAGE,
        "The step of a PWM rail's grid, which starts at the lower voltage of duty",
        required=_PWM,
    ),
    "select_gpios": Key(
        values.select_lines(),
        "The GPIO lines that select the voltage, bit 0 first. They are driven push-pull",
        required=_SELECT,
    ),
    "states": Key(
        pairs(quantity.VOLTAGE, whole(0, 255), '"1.1 V" = 0', values.select_states),
        "Two or more voltages, each with the bit pattern of the select lines that gives it",
        required=_SELECT,
    ),
    "regulator": Key(
        NAME_OR_PATH,
        "A kernel regulator's name in /sys/class/regulator, or its sysfs or device-tree path",
        required='for chip = "kernel"',
    ),
    "external_voltage": Key(
        VOLTAGE, "The output voltage that the feedback divider sets", required=_DIVIDER
    ),
    "feedback": Key(
        _divider(top=measure(quantity.RESISTANCE)),
        "The divider on the feedback pin. It must agree within 2 % with any external_voltage",
        required=_DIVIDER,
    ),
    "min_voltage": Key(
        VOLTAGE,
        "The lowest voltage that the rail may be set to. On a fixed output or a kernel rail, only "
        "the checks use it",
        "the lowest state with select lines, otherwise none",
        required=_LIMIT,
    ),
    "max_voltage": Key(
        VOLTAGE,
        "The highest voltage that the rail may be set to. On a fixed output or a kernel rail, only "
        "the checks use it",
        "the highest state with select lines, otherwise none",
        required=_LIMIT,
    ),
    "default_voltage": Key(
        VOLTAGE,
        "The voltage that the daemon sets an adjustable rail to, once per boot",
        "none, so the rail stays as found",
    ),
    "boot_voltage": Key(
        VOLTAGE,
        "The voltage that the bootloader sets an adjustable rail to. It must be on the grid",
        "the divider's voltage, or else the voltage at which the daemon first found the rail",
    ),
    "max_step": Key(
        VOLTAGE,
        "The largest change of an adjustable rail's voltage in one write",
        "one step of the grid; with select lines, the smallest that reaches every allowed state",
    ),
    "slew_rate": Key(
        directed(measure(quantity.SLEW_RATE)),
        "How fast an adjustable rail's output moves. This sets the wait after each write",
        '"50 mV/ms"',
    ),
    "settling_time": Key(directed(TIME), "An extra wait after a ramp's last write", '"0 s"'),
    "on_shutdown": Key(
        choice("raise", "restore", "keep", "off"),
        "What to do at system shutdown: raise the rail to its boot voltage if it is lower, "
        "restore that voltage from either side, keep the rail as it is, or turn it off. "
        'A fixed output takes only "off"',
        '"raise", which does nothing to a fixed output',
    ),
    "always_on": Key(FLAG, "The daemon never turns the rail off", "false"),
    "initial": Key(
        choice("keep", "on", "off"),
        "Turn the rail on or off once per boot, or keep it as found",
        '"keep"',
    ),
    "enable_gpio": Key(
        line(
            Key(FLAG, "A low level turns the rail on", "false"),
            drive=Key(
                choice("open-drain", "push-pull"),
                "How the line is driven. Open-drain needs a pull-up. Push-pull can destroy a "
                "TPS40195",
                '"open-drain"',
            ),
        ),
        "The GPIO line to the EN pin. Several rails may share it",
        "none",
    ),
    "power_good_gpio": Key(
        line(Key(FLAG, "A low level means that the rail is good", "false")),
        "The GPIO line from the power-good pin. Several rails may share it",
        "none",
    ),
    "fault_gpio": Key(
        line(Key(FLAG, "A low level means a fault", "true"), values.fault_line_spec),
        "The GPIO line from a fault flag. Several rails may share it",
        "none",
    ),
    "enabled_by": Key(
        RAIL, "The rail whose power-good or output drives EN, on a rail with no switch", "none"
    ),
    "software_enable": Key(
        FLAG,
        "Switch the rail by the chip's enable bit. EN must be tied low on a TPS56x20, and high on "
        "other parts",
        "false",
    ),
    "supply": Key(RAIL, "The rail that feeds this rail", "none"),
    "supply_feeds": Key(
        choice("all", "power-stage"),
        "Whether the supply feeds the whole chip, or only its PVIN pin. Needs supply",
        '"all"',
    ),
    "dropout": Key(VOLTAGE, "How far the supply must stay above this rail. Needs supply", "none"),
    "after": Key(several(RAIL), "Other rails that must be good before this rail starts", "none"),
    "starts_after": Key(
        several(RAIL),
        "Rails that start before this rail and stop after it, when they are switched together. "
        "Needs a switch",
        "none",
    ),
    "start_delay": Key(
        TIME,
        "The delay before the rail is enabled, from when the rails that it waits for are good. "
        "Needs a switch",
        '"0 s"',
    ),
    "discharge_time": Key(
        TIME, "How long the output takes to discharge after the rail is disabled", '"0 s"'
    ),
    "input_voltage": Key(
        VOLTAGE_RANGE,
        "The input voltage if there is no supply, or else the supply's tolerance. Only the checks "
        "use it",
        "the supply's voltage; with no supply, the input is not checked",
    ),
    "soft_start": Key(
        NONZERO_TIME,
        "The soft-start time, in place of the components that set it",
        "derived from the part and its components; failing that, a start may take 100 ms",
    ),
    "soft_start_capacitor": Key(
        measure(quantity.CAPACITANCE), "The capacitor on the SS pin", "none"
    ),
    "soft_start_select": Key(
        choice("gnd", "floating", "bp"), "What the SS_SEL pin is tied to", "none"
    ),
    "switching_frequency": Key(
        measure(quantity.FREQUENCY),
        "The switching frequency",
        "derived from the part and its components, if possible",
    ),
    "timing_resistor": Key(
        either(choice("gnd", "bp"), RESISTOR, lambda v: str(v).strip().lower() in ("gnd", "bp")),
        "The resistor on the RT pin or, on a TPS40195, what RT is tied to",
        "none",
    ),
    "mode_resistors": Key(_divider(top=RESISTOR), "The divider on the MODE pin", "none"),
    "startup_timeout": Key(
        NONZERO_TIME,
        "How long the daemon waits for the rail to start or stop",
        "twice the worst-case start, plus 50 ms",
    ),
    "min_off_time": Key(
        TIME,
        "How long the rail must stay off before it starts again",
        "twice the soft start, and at least 10 ms",
    ),
    "debounce": Key(
        TIME,
        "A drop of power-good that is shorter than this is a glitch, not a fault",
        "half the shortest start, kept within 100 µs to 1 ms",
    ),
    "fault_response": Key(
        choice(*FAULT_RESPONSES),
        "Whether the chip retries after a fault (a hiccup), or the rail latches off. PARTS lists "
        "the values that each part takes",
        'as found if the chip has this setting, otherwise "hiccup"',
    ),
    "hiccup_timeout": Key(NONZERO_TIME, "Latch off when a fault has lasted this long", "none"),
    "hiccup_limit": Key(whole(1, 10000), "Latch off after this many faults", "none"),
    "hiccup_window": Key(
        NONZERO_TIME,
        "Only faults within this time count toward hiccup_limit. Needs hiccup_limit",
        "none, so all faults count",
    ),
    "eco_mode": Key(FLAG, "Whether the chip uses its light-load mode", _AS_FOUND),
    "power_good_blanking": Key(
        _chip_option("power_good_blanking"), "The clock cycles before power-good may fall", "4"
    ),
    "power_good_delay_code": Key(
        _chip_option("power_good_delay_code"), "The raw value of the PGOOD delay field", _AS_FOUND
    ),
    "dac_settle_code": Key(
        _chip_option("dac_settle_code"), "The raw value of the DAC settle field", _AS_FOUND
    ),
    "current_limit_code": Key(
        _chip_option("current_limit_code"), "The raw value of the current limit field", _AS_FOUND
    ),
    "voltage_sensor": Key(sensor("in"), "The hwmon channel that measures the voltage", "none"),
    "current_sensor": Key(sensor("curr"), "The hwmon channel that measures the current", "none"),
    "temperature_sensor": Key(
        sensor("temp"), "The hwmon channel that measures the temperature", "none"
    ),
    "voltage_tolerance": Key(
        measure(quantity.PERCENTAGE),
        "How far the measured voltage may differ from the commanded one. Needs voltage_sensor",
        '"4 %"',
    ),
    "warn_temperature": Key(
        TEMPERATURE, "Warn at this temperature. Needs temperature_sensor", "none"
    ),
    "critical_temperature": Key(
        TEMPERATURE, "Latch off at this temperature. Needs temperature_sensor", "none"
    ),
    "warn_current": Key(CURRENT, "Warn at this current. Needs current_sensor", "none"),
    "critical_current": Key(CURRENT, "Latch off at this current. Needs current_sensor", "none"),
    "poll_interval": Key(
        measure(quantity.DURATION, "1 ms"),
        "How often the daemon reads registers, sensors, and pins that have no interrupt",
        '"1 s"',
    ),
    "coupled": Key(
        table(
            values.coupling,
            **{"with": Key(RAIL, "The other rail", required=ALWAYS)},
            max_spread=Key(
                VOLTAGE,
                "The largest difference between the two voltages, in either direction",
                required="either this, or one or both offsets",
            ),
            min_offset=Key(OFFSET, "The minimum of this rail minus the other", "no minimum"),
            max_offset=Key(OFFSET, "The maximum of this rail minus the other", "no maximum"),
        ),
        "Bounds the voltage difference between two adjustable rails while both regulate",
        "none",
    ),
    "allow_users": Key(ACCOUNTS, "The users who may change the rail, besides root", "none"),
    "allow_groups": Key(
        ACCOUNTS,
        "The groups that may change the rail",
        '["vregd-control"], or none if allow_users is given',
    ),
}

CLOCK_KEYS = {
    "rail": Key(RAIL, "The adjustable rail that powers the clock's CPU or device", required=ALWAYS),
    "cpufreq": Key(
        values.device(
            "policy[0-9]+",
            'write one from /sys/devices/system/cpu/cpufreq, such as "policy0"',
            'a name such as "policy0"',
        ),
        "The policy in /sys/devices/system/cpu/cpufreq",
        required=_ONE_CLOCK,
    ),
    "cpu": Key(
        values.device(
            "/.+",
            'write its device-tree path, such as "/cpus/cpu@100"',
            'a device-tree or sysfs path such as "/cpus/cpu@100"',
        ),
        "A CPU that the cpufreq policy must contain. The daemon refuses the clock if it does not",
        "none, so the policy is not checked",
    ),
    "devfreq": Key(
        values.device(
            "[^/.][^/]*",
            'write one from /sys/class/devfreq, such as "ff9a0000.gpu"',
            'a name such as "ff9a0000.gpu"',
        ),
        "The device in /sys/class/devfreq",
        required=_ONE_CLOCK,
    ),
    "points": Key(
        pairs(quantity.CLOCK_RATE, VOLTAGE, '"1.2 GHz" = "0.95 V"', values.operating_points),
        "The operating points: each frequency, with the minimum voltage that it needs",
        required=ALWAYS,
    ),
    "timeout": Key(
        measure(quantity.DURATION, "1 ms"),
        "How long the clock may take to slow down after the daemon lowers its maximum frequency",
        '"1 s"',
    ),
}

_ON_OFF = choice("on", "off")
_UNCHANGED = "left as it is"
SETTING = either(
    either(
        _ON_OFF._replace(read=lambda value: Setting(enabled=_ON_OFF.read(value) == "on")),
        VOLTAGE._replace(read=lambda value: Setting(voltage=VOLTAGE.read(value))),
        lambda value: isinstance(value, bool) or str(value).strip().isalpha(),
    ),
    table(
        Setting,
        voltage=Key(VOLTAGE, "The voltage to set, within the rail's limits", _UNCHANGED),
        enabled=Key(FLAG, "Whether the rail is on", _UNCHANGED),
        regulation_mode=Key(
            choice("internal", "external"),
            'For a part with a divider mode: "external" selects that mode, and excludes voltage',
            _UNCHANGED,
        ),
        eco_mode=Key(FLAG, "Whether the chip uses its light-load mode", _UNCHANGED),
    ),
    lambda value: not isinstance(value, dict),
)
PROFILE_KEY = Key(
    SETTING,
    "Each key is a rail's name, and its value is what the profile asks of that rail",
    "the profile asks nothing of the rail",
)

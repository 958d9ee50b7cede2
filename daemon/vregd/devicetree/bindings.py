"""Translates each regulator binding into the keys of a rail that the daemon drives.

Where a binding and its Linux driver differ, this follows the driver, because boards run the driver.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction

from vregd.chips import PARTS, fan53555, pwm, tps6286x
from vregd.chips.part import Grid
from vregd.config import controls
from vregd.config.values import MOST_PAIRS, MOST_SELECT_LINES
from vregd.devicetree import document
from vregd.devicetree.document import Address, Table, volts
from vregd.devicetree.lines import Line, Lines, Place
from vregd.devicetree.nodes import CannotTake, Node, Tree, spelled
from vregd.devicetree.regulators import Regulator
from vregd.hardware import PwmSpec

MINIMUM, MAXIMUM = "regulator-min-microvolt", "regulator-max-microvolt"
#: These properties do not affect the rail's behaviour, so they are never reported as dropped.
BOOKKEEPING = {"compatible", "status", "phandle", "linux,phandle", "regulator-name"}
# Candidates for voltage_step, in µV. They are vregd's choice: the kernel has no steps for a PWM.
PWM_STEPS = (10_000, 20_000, 50_000, 100_000)
PWM_INVERTED = 0x01


class Draft:
    """A rail's table under construction.

    The draft records which properties were read through it. The file lists the others as dropped.
    """

    def __init__(self, regulator: Regulator, tree: Tree, lines: Lines) -> None:
        self.regulator, self.node, self.tree, self.lines = regulator, regulator.node, tree, lines
        self.table = Table(("rail", regulator.name))
        self.bus: Node | None = None
        self.enable: Line | None = None
        self.selects: list[Line] = []
        self.channel: Place | None = None
        self.range = (0, 0)  # the rail's lowest and highest allowed voltage
        self._read: set[tuple[Node, str]] = set()

    @property
    def is_adjustable(self) -> bool:
        return bool(self.table.keys["chip"] != "fixed")

    @property
    def has_switch(self) -> bool:
        return bool(self.table.keys.keys() & {"enable_gpio", "software_enable"})

    def mark_read(self, *names: str, node: Node | None = None) -> None:
        self._read.update((node or self.node, name) for name in names)

    def has(self, name: str, node: Node | None = None) -> bool:
        self.mark_read(name, node=node)
        return name in (node or self.node)

    def number(self, name: str, node: Node | None = None) -> int | None:
        return (node or self.node).number(name) if self.has(name, node) else None

    def cells(self, name: str) -> tuple[int, ...]:
        return self.node.cells(name) if self.has(name) else ()

    def pairs(self, name: str) -> list[tuple[int, int]]:
        """Reads (voltage, setting) pairs, sorted by voltage."""
        cells = self.cells(name)
        if not cells or len(cells) % 2 or len(set(cells[::2])) < len(cells) // 2:
            raise CannotTake(f"{name} is not a list of different voltages, each with its setting")
        return sorted(zip(cells[::2], cells[1::2], strict=True))

    def limits(self) -> tuple[int, int]:
        low, high = self.number(MINIMUM), self.number(MAXIMUM)
        if not (low and high):
            absent = [name for name, limit in ((MINIMUM, low), (MAXIMUM, high)) if not limit]
            raise CannotTake(f"the tree lacks {' and '.join(absent)}")
        return low, high

    def gpios(self, prefix: str) -> list[Line]:
        names = [name for name in (f"{prefix}gpios", f"{prefix}gpio") if name in self.node]
        return self.lines.of(self.node, names[0]) if names and self.has(names[0]) else []

    def unread(self) -> Iterator[str]:
        chip = self.regulator.chip
        for node in chip.walk():
            where = "" if node in (chip, self.node) else f" in {node.name}"
            for name in sorted(node.properties.keys() - BOOKKEEPING):
                if (node, name) not in self._read:
                    yield spelled(node, name) + where


def translate(draft: Draft) -> None:
    """Fills in the draft's table from the regulator's binding. Raises CannotTake if it cannot."""
    chip = draft.regulator.chip
    binding = next(filter(None, (_binding(each, draft) for each in chip.compatible)), None)
    if binding is None:
        part = next(iter(chip.compatible), "a node with no compatible")
        raise CannotTake(f"vregd has no driver for {part}")
    if draft.number("regulator-microvolt-offset"):
        raise CannotTake("vregd cannot add its regulator-microvolt-offset to each voltage")
    if draft.has("regulator-type") and draft.node.string("regulator-type") != "voltage":
        raise CannotTake("it does not regulate a voltage")
    binding(draft)
    if draft.is_adjustable:
        _ramp_timing(draft)
    _delays(draft)


def _binding(compatible: str, draft: Draft) -> Callable[[Draft], None] | None:
    part = PARTS.get(compatible.partition(",")[2])
    if part and controls.has_i2c(part):
        return lambda draft: _i2c(draft, part.name)
    generic = {"regulator-fixed": _fixed, "regulator-gpio": _select, "pwm-regulator": _pwm}
    return generic.get(compatible) if draft.regulator.chip is draft.node else None


def _fixed(draft: Draft) -> None:
    low, high = draft.range = draft.limits()
    if low != high:
        raise CannotTake(f"it is fixed, but the tree gives it {volts(low)} to {volts(high)}")
    draft.table.keys.update(chip="fixed", external_voltage=volts(low))
    _enable(draft, "", active_low=not draft.has("enable-active-high"))


def _enable(draft: Draft, prefix: str, active_low: bool | None = None) -> None:
    """Adds `enable_gpio`. `active_low` overrides the line's polarity flag, as the kernel does."""
    lines = draft.gpios(prefix)
    if len(lines) > 1:
        raise CannotTake("it has more than one enable line")
    if lines:
        line, remark = lines[0], ""
        if active_low not in (None, line.active_low):
            line = line._replace(active_low=bool(active_low))
            remark = (
                "The GPIO flags in the tree give the opposite polarity, but the kernel goes by "
                f"enable-active-high, which is {'absent' if active_low else 'set'}."
            )
        draft.enable = line
        drive = "open-drain" if line.open_drain else "push-pull"
        if draft.has("gpio-open-drain") and not line.open_drain:
            drive = "open-drain"  # open-drain is harmless, and the daemon reads the line back
            remark += (
                " The tree has gpio-open-drain, which Linux ignores. If the line has no pull-up, "
                'change drive to "push-pull".'
            )
        draft.table.put("enable_gpio", draft.lines.spec(line) | {"drive": drive}, remark.strip())


def _add_limits(draft: Draft, limits: tuple[int, int], lowest: int, highest: int) -> None:
    """Adds the tree's limits, narrowed to the regulator's range as the kernel narrows them."""
    low, high = limits
    if low > highest or high < lowest:
        raise CannotTake(
            f"its limits lie outside the regulator's range of {volts(lowest)} to {volts(highest)}"
        )
    draft.range = max(low, lowest), min(high, highest)
    for key, in_tree, limit in zip(
        ("min_voltage", "max_voltage"), limits, draft.range, strict=True
    ):
        remark = f"The tree allows {volts(in_tree)}, which is outside the regulator's range."
        draft.table.put(key, volts(limit), "" if in_tree == limit else remark)
    if low == high:
        draft.table.put("default_voltage", volts(low))


def _select(draft: Draft) -> None:
    draft.selects, states = draft.gpios(""), draft.pairs("states")
    if not draft.selects:
        raise CannotTake("the tree gives no gpios")
    if len(draft.selects) > MOST_SELECT_LINES:
        raise CannotTake(f"it has more than {MOST_SELECT_LINES} select lines")
    if len(states) > MOST_PAIRS:
        raise CannotTake(f"it has more than {MOST_PAIRS} states")
    if any(line.open_drain for line in draft.selects):
        raise CannotTake(
            "a select line is open-drain, and vregd drives select lines only as push-pull"
        )
    specs = [draft.lines.spec(line) for line in draft.selects]
    draft.table.keys.update(
        chip="gpio-select",
        select_gpios=[spec["name"] if spec.keys() == {"name"} else spec for spec in specs],
        states={volts(voltage): pattern for voltage, pattern in states},
    )
    lowest, highest = states[0][0], states[-1][0]
    limits = draft.number(MINIMUM) or lowest, draft.number(MAXIMUM) or highest
    _add_limits(draft, limits, lowest, highest)

    # Without gpios-states, the binding says that the lines start low, but the Linux driver drives
    # them high. So the import then sets no default voltage.
    if levels := draft.cells("gpios-states"):
        first = sum(bool(level) << bit for bit, level in enumerate(levels[: len(specs)]))
        voltage = next((voltage for voltage, pattern in states if pattern == first), 0)
        if len(levels) >= len(specs) and draft.range[0] <= voltage <= draft.range[1]:
            draft.table.put("default_voltage", volts(voltage))
        else:
            draft.table.dropped.append("gpios-states, which gives no state within the limits")
    _enable(draft, "enable-", active_low=not draft.has("enable-active-high"))


def _pwm(draft: Draft) -> None:
    limits = draft.limits()
    found = draft.tree.references(draft.node, "pwms", "#pwm-cells") if draft.has("pwms") else []
    if not found or len(found[0][1]) < 2:
        raise CannotTake("the tree gives no pwms with a channel and a period")
    controller, (channel, period, *flags) = found[0]
    if not controller.is_enabled or "pwm-map" in controller:
        raise CannotTake(f"{controller} is not an enabled PWM controller")
    draft.channel = controller, channel
    spec = {"chip": controller.path, "channel": channel, "period": f"{period} ns"}
    points = _duty_table(draft) if "voltage-table" in draft.node else _duty_range(draft, limits)
    draft.table.keys.update(
        chip="pwm",
        pwm=spec | {"inverted": True} if flags and flags[0] & PWM_INVERTED else spec,
        duty={volts(voltage): f"{float(100 * duty):.8g} %" for voltage, duty in points},
    )
    (lowest, _), (highest, _) = points
    if lowest >= highest:
        raise CannotTake(
            "the tree gives one voltage, and vregd needs two to map duty cycles to voltages"
        )
    step = _pwm_step(PwmSpec(controller.path, channel, period), *points)
    remark = "The tree gives no step size. You can use any step that the PWM can resolve."
    draft.table.put("voltage_step", document.millivolts(step), remark)
    _add_limits(draft, limits, lowest, highest)
    _enable(draft, "enable-")


def _pwm_step(spec: PwmSpec, low: pwm.Point, high: pwm.Point) -> int:
    if low[1] == high[1]:
        raise CannotTake("the tree gives both of its voltages the same duty")
    for step in (min(each, high[0] - low[0]) for each in PWM_STEPS):
        if pwm.Calibration(spec, low, high, Grid.even(low[0], high[0], step)).resolves(spec.period):
            return step
    raise CannotTake(f"its period of {spec.period} ns is too short to resolve a voltage step")


def _duty_range(draft: Draft, limits: tuple[int, int]) -> list[pwm.Point]:
    unit = draft.number("pwm-dutycycle-unit")
    duties = draft.cells("pwm-dutycycle-range") or (0, 100)
    if len(duties) != 2 or unit == 0:
        raise CannotTake("pwm-dutycycle-range is not two duties in a known unit")
    return [
        (limit, Fraction(duty, unit or 100)) for limit, duty in zip(limits, duties, strict=True)
    ]


def _duty_table(draft: Draft) -> list[pwm.Point]:
    """Returns the end points of `voltage-table`, which must be linear.

    The duties are in whole percent, so an entry may be up to 0.5 % off the line.
    """
    table = draft.pairs("voltage-table")
    (low, first), (high, last) = table[0], table[-1]
    for voltage, duty in table[1:-1]:
        if abs(first + Fraction((last - first) * (voltage - low), high - low) - duty) > 0.5:
            raise CannotTake(
                "its voltage-table is not linear, and vregd supports only linear tables"
            )
    return [(low, Fraction(first, 100)), (high, Fraction(last, 100))]


def _i2c(draft: Draft, name: str) -> None:
    part, chip, table = PARTS[name], draft.regulator.chip, draft.table
    address = draft.number("reg", chip)
    if address is None or not chip.parent or not chip.parent.parent:
        raise CannotTake("the tree gives it no address on an I2C bus")
    draft.bus = chip.parent
    table.keys.update(chip=name, bus="", address=Address(address))

    if part.controls and all(variant for variant, _ in part.controls):
        raise CannotTake(
            f"the tree does not say which variant of the {name} it is, and the variants have "
            "different voltages"
        )
    bank = None
    if part in fan53555.PARTS:
        suspend_bank = draft.number("fcs,suspend-voltage-selector", chip)
        if suspend_bank not in (0, 1):
            raise CannotTake(
                "the tree gives no fcs,suspend-voltage-selector, so the active bank (voltage "
                "register) is not known"
            )
        level = "low" if suspend_bank else "high"
        remark = (
            "The line in vsel-gpios selects the bank (voltage register). Neither vregd nor the "
            f"kernel drives that line, and it must be {level}."
        )
        table.put("bank", bank := 1 - suspend_bank, remark if draft.has("vsel-gpios", chip) else "")
    elif part in tps6286x.PARTS:
        table.put(
            "bank",
            bank := 0,
            "Linux drives only this bank (voltage register). The VID pin must be low.",
        )
    control = part.controls.get((None, bank), part.control)
    assert control

    if control.has_divider:
        if not (divider := draft.number("silergy,fixed-microvolt", chip)):
            raise CannotTake("the tree does not say what voltage its resistor divider sets")
        table.put("external_voltage", volts(divider))
    _add_limits(draft, draft.limits(), control.grid.lowest, control.grid.highest)
    # Linux uses the enable bit of each of these parts except the SY8106A.
    if not control.has_divider:
        table.put("software_enable", True)


def _ramp_timing(draft: Draft) -> None:
    table = draft.table
    if step := draft.number("regulator-max-step-microvolt"):
        table.put("max_step", document.millivolts(step))
    if rate := draft.number("regulator-ramp-delay"):
        table.put("slew_rate", document.rate(rate))
    elif rate == 0:
        table.dropped.append(
            "regulator-ramp-delay = <0>, because the daemon always waits for a ramp"
        )
    both, up, down = (draft.number(f"regulator-settling-time{w}-us") for w in ("", "-up", "-down"))
    if both or (up and up == down):
        table.put("settling_time", document.duration(both or up or 0))
        if both and {up, down} - {None, both}:
            table.dropped.append("the settling time for each direction, which the kernel ignores")
    elif up or down:
        waits = {"up": document.duration(up or 0), "down": document.duration(down or 0)}
        table.put("settling_time", waits)


def _delays(draft: Draft) -> None:
    starts = [
        draft.number(name) or 0 for name in ("regulator-enable-ramp-delay", "startup-delay-us")
    ]
    if max(starts):
        draft.table.put("soft_start", document.duration(max(starts)))
    if off := draft.number("off-on-delay-us"):
        draft.table.put("min_off_time", document.duration(off))

"""Refits a random board with further parts and with clocks, and adds their faults to its steps.

It works on a finished scenario and has a random stream of its own, so other seeds stay as they are.
Each change is made to every version of the board, and kept if the loader takes the first.
"""

import copy
import random
from functools import partial

from tests.proof.rewire import is_joined, is_valid
from tests.support import boards

#: Each register layout, with its address and the keys that choose among its kinds.
CHIPS = (
    *(("syr827", 0x40, {"bank": 0}), ("syr828", 0x41, {"bank": 1})) * 2,
    ("fan53555", 0x60, {"bank": 0, "variant": "00"}),
    ("fan53555", 0x60, {"bank": 1, "variant": "04"}),
    ("fan53526", 0x6C, {"bank": 1}),
    ("rk8600", 0x40, {"bank": 0}),
    ("rk8602", 0x42, {"bank": 1}),
    ("tcs4525", 0x1C, {"bank": 0}),
    *[("sy8106a", 0x65, {})] * 2,
    ("tps62864", 0x43, {"bank": 0}),
    ("tps62866", 0x44, {"bank": 1}),
    ("tps62869", 0x41, {"bank": 0, "variant": "1A"}),
    ("tps62870", 0x42, {}),
    ("tps62873", 0x43, {"variant": "range-2"}),
)
#: The parts that may take another's place with no other change to the board.
RELATIVES = {
    "tps56720": ("tps56520", "tps56920", "tps56c20"),
    "rk8600": ("rk8601",),
    "rk8602": ("rk8603",),
    "tps62869": ("tps62868",),
    "tps62870": ("tps62871", "tps62872"),
    "fixed": ("tps568215", "lm21215a", "tps40195"),
}
WITHOUT_ID = ("sy8106a", "tps6286", "tps56")
CALIBRATIONS = (
    ({"0.7 V": "100 %", "1.4 V": "0 %"}, "1400 ns", False),
    ({"830 mV": "0 %", "1340 mV": "100 %"}, "5000 ns", True),
    ({"861 mV": "9 %", "1299 mV": "100 %"}, "1148 ns", False),
)
#: Each with its limits, or None to keep the rail's. The last three need detours.
STATES = (
    ({"1 V": 0, "1.1 V": 1}, {}),
    ({"1 V": 1, "1.05 V": 0}, {}),
    ({"0.95 V": 0, "1 V": 1, "1.05 V": 3, "1.15 V": 2}, {}),
    ({"0.95 V": 0, "1 V": 1, "1.05 V": 2, "1.1 V": 3}, {}),
    ({"0.95 V": 0, "1 V": 1, "1.05 V": 2, "1.1 V": 3}, {"max_voltage": "1.05 V"}),
    ({"0.9 V": 5, "1 V": 0, "1.02 V": 1, "1.05 V": 2, "1.1 V": 3, "1.15 V": 4, "1.3 V": 7}, None),
)
POINTS = (
    {"600 MHz": "0.9 V", "1 GHz": "1.01 V", "1.4 GHz": "1.05 V", "1.8 GHz": "1.1 V"},
    {"400 MHz": "0.85 V", "800 MHz": "0.85 V", "1.2 GHz": "1.035 V", "1.5 GHz": "1.2 V"},
    {"500 MHz": "0.96 V", "700 MHz": "1 V", "900 MHz": "1.02 V", "1.1 GHz": "1.04 V"},
)
I2C_FAULTS = ("nack", "lost-ack", "stall", "slow-bus", "contention")
KERNEL_KEYS = ("supply", "poll_interval", "voltage_sensor")


def _forget(board, name, key):
    """Take a key out of what the profiles ask of a rail."""
    for profile in board["profile"].values():
        if isinstance(setting := profile.get(name), dict):
            setting.pop(key, None)


def _strip(rail, *keys):
    for key in ("external_voltage", "soft_start_capacitor", *keys):
        rail.pop(key, None)
    rail["soft_start"] = "1 ms"
    if rail.get("max_step") == "10 mV":
        del rail["max_step"]


def _off_the_bus(board, name, rail, *keys):
    _strip(rail, "bus", "address", *keys)
    _forget(board, name, "eco_mode")
    if rail.pop("software_enable", None):
        rail["enable_gpio"] = f"{name} enable_gpio"


def _as_register(chip, address, keys, board, name, rail):
    divider = {"external_voltage": rail["external_voltage"]} if chip == "sy8106a" else {}
    _strip(rail)
    rail.update(chip=chip, address=address, **keys, **divider)
    if divider:
        _forget(board, name, "eco_mode")


def _as_pwm(duty, period, inverted, board, name, rail):
    _off_the_bus(board, name, rail)
    channel = {"chip": f"{name}.pwm", "channel": 0, "period": period, "inverted": inverted}
    rail.update(chip="pwm", pwm=channel, duty=duty, voltage_step="10 mV")


def _as_select(states, limits, board, name, rail):
    _off_the_bus(board, name, rail, "max_step")
    lines = [f"{name} sel{line}" for line in range(max(states.values()).bit_length())]
    rail.update(chip="gpio-select", select_gpios=lines, states=states)
    if limits is not None:
        del rail["min_voltage"], rail["max_voltage"]
        rail.update(limits)


def _as_post_regulator(board, name, rail):
    """The LDO, with an output that can be set."""
    _as_pwm(*CALIBRATIONS[0], board, name, rail)
    rail.update(min_voltage="0.85 V", max_voltage="0.92 V", boot_voltage="0.9 V")


def _as_relative(chip, board, name, rail):
    rail["chip"] = chip
    if chip == "tps40195" and isinstance(line := rail.get("enable_gpio"), str):
        rail["enable_gpio"] = {"name": line, "active_low": True}


def _as_kernel(board, name, rail):
    kept = {key: rail[key] for key in KERNEL_KEYS if key in rail}
    board["rail"][name] = {"chip": "kernel", "regulator": f"vdd_{name}", **kept}
    for profile in board["profile"].values():
        profile.pop(name, None)


class Refitter:
    def __init__(self, seed, board, steps):
        self._random = random.Random(f"refit {seed}")
        self._pick, self._swaps = self._random.choice, random.Random(f"relatives {seed}")
        self.board, self._steps = board, steps
        self._adjustable = [name for name, rail in board["rail"].items() if "bus" in rail]
        self._changes, self._ldo_supply = [], board["rail"].get("ldo", {}).get("supply")
        for name in board["rail"]:
            self._refit(name)
            self._swap_for_relative(name)
        self._clocks = {}
        for _ in range(self._pick([0, 1, 2, 2, 3])):
            self._change_clocks(self.board, ["add"])
        self.board = self._clocked(self.board)

    # Boards

    def _refit(self, name):
        pick = self._pick
        for _ in range(2):
            if name in self._adjustable:
                register, pwm = partial(_as_register, *pick(CHIPS)), pick(CALIBRATIONS)
                others = [partial(_as_pwm, *pwm), partial(_as_select, *pick(STATES))]
                change = pick([None, register, register, *others])
            else:
                others = [_as_kernel, *[_as_post_regulator] * (name == "ldo")]
                change = None if is_joined(self.board, name) else pick([None, *others])
            if not change:
                return
            if is_valid(new := self._changed(self.board, [(name, change)])):
                self.board = new
                self._changes.append((name, change))
                self._adjustable += [name] * (change is _as_post_regulator)
                return

    def _swap_for_relative(self, name):
        chip = self.board["rail"][name]["chip"]
        if chip not in RELATIVES:
            return
        change = partial(_as_relative, self._swaps.choice([chip, *RELATIVES[chip]]))
        if is_valid(new := self._changed(self.board, [(name, change)])):
            self.board = new
            self._changes.append((name, change))

    def _changed(self, board, changes):
        board = copy.deepcopy(board)
        for name, change in changes:
            if name in board["rail"]:
                change(board, name, board["rail"][name])
                if name == self._ldo_supply:  # which must be high enough as it boots
                    board["rail"][name].setdefault("boot_voltage", "1.1 V")
        return board

    def _clocked(self, board, clocks=None):
        clocks = self._clocks if clocks is None else clocks
        return board | {"clock": {n: c for n, c in clocks.items() if c["rail"] in board["rail"]}}

    def _change_clocks(self, board, ways):
        """A clock stays on its rail for good, as on a real board."""
        pick, clocks = self._pick, dict(self._clocks)
        way = pick(ways) if clocks else "add"
        if way == "add" and self._adjustable:
            rail, kind = pick(self._adjustable), pick(["cpufreq", "devfreq"])
            device = f"policy{self._adjustable.index(rail)}" if kind == "cpufreq" else f"{rail}.gpu"
            keys = {kind: device, "points": pick(POINTS), "timeout": pick([None, "80 ms"])}
            clocks.setdefault(f"{kind}-{rail}", boards.clock(rail, **keys))
        elif way == "remove":
            del clocks[pick(list(clocks))]
        elif way == "points":  # the kernel's frequencies stay
            clock = clocks[name := pick(list(clocks))]
            points = dict(zip(clock["points"], pick(POINTS).values(), strict=True))
            clocks[name] = clock | {"points": points}
        if is_valid(self._clocked(board, clocks)):
            self._clocks = clocks

    def _presets(self):
        """What another bootloader may leave."""
        presets = {}
        for name, rail in self.board["rail"].items():
            choices = [{}, {}, {"clock_at_top": True}]
            if "pwm" in rail and name != "ldo":  # whose supply has no margin for a rounded duty
                choices += [{"period": 2001}, {"inverted": not rail["pwm"]["inverted"]}]
                choices += [{"enabled": False}] * ("boot_voltage" not in rail)
            presets[name] = self._pick(choices)
        return presets

    # Steps

    def steps(self, fault_odds):
        steps, latest = [], self.board
        odds = self._pick(fault_odds)
        for pause, verb, *arguments in self._steps:
            if verb in ("reload", "restart"):
                latest = self._changed(arguments[0], self._changes)
                self._change_clocks(latest, ["add", "remove", "points", None])
                steps.append((pause, verb, self._clocked(latest)))
            elif verb in ("fault", "start"):
                steps.append((pause, verb, *self._translated(*arguments)))
            else:
                steps.append((pause, verb, *arguments))
            if self._random.random() < odds and (fault := self._fault()):
                steps.append((self._pick([0.0, 0.001, 0.004]), "fault", *fault))
        return [(0.0, "preset", self._presets()), *steps]

    def _translated(self, name, fault, arguments):
        """The nearest fault that the new part can have."""
        rail, duration = self.board["rail"][name], {"duration_us": arguments["duration_us"]}
        if name not in dict(self._changes):
            return name, fault, arguments
        if rail["chip"] == "kernel" and fault not in ("short-circuit", "over-temperature"):
            return name, self._pick(["kernel-off", "kernel-off", "brown-out"]), duration
        if fault == "quirks":
            return name, "brown-out", {"duration_us": 2000}
        if fault in I2C_FAULTS and "pwm" in rail:
            return name, "pwm-stall" if fault == "stall" else "pwm-failure", duration
        if fault in I2C_FAULTS and "states" in rail:
            return name, "gpio-stall" if fault == "stall" else "gpio-gone", duration
        return name, fault, arguments

    def _fault(self):
        pick, rails = self._pick, self.board["rail"]
        kinds = ("clock-stuck", "clock-raised", "clock-raised", "clock-failure", "clock-stall")
        faults = [(clock["rail"], kind) for clock in self._clocks.values() for kind in kinds]
        faults += [(name, "kernel-off") for name in rails if rails[name]["chip"] == "kernel"]
        faults += [
            (name, "wrong-chip")
            for name, rail in rails.items()
            if "bus" in rail and not rail["chip"].startswith(WITHOUT_ID)
        ]
        if not faults:
            return None
        name, fault = pick(faults)
        lasts = 0 if fault == "clock-raised" else pick([500, 5000, 100_000, 700_000, 2_500_000])
        return name, fault, {"duration_us": lasts}


def refit(seed, board, steps, fault_odds):
    refitter = Refitter(seed, board, steps)
    return refitter.board, refitter.steps(fault_odds)

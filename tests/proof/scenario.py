"""A seed's board, and what is done to it: calls, faults, reloads, sleeps and crashes.

A scenario is plain data, so that a failing one can be cut down and printed.
"""

import copy
import random

from tests.proof.refit import refit
from tests.proof.rewire import Rewirer, is_joined
from tests.support import boards
from tests.support.boards import WIRED

#: Every other run of this many seeds gets further parts, and clocks.
REFITTED = 1000
CLIENTS = ("a", "b", "c")
MICROSECONDS = (20, 500, 2000, 5000, 20_000, 100_000, 700_000)
STALLS = (300, 5000, 100_000, 500_000, 1_900_000, 2_100_000, 6_000_000)


def millivolts(value):
    return f"{value} mV"


class Author:
    def __init__(self, seed):
        self._random = random.Random(seed)
        self._pick = self._random.choice
        self.board = self._board()
        self._rewirer = Rewirer(self._random) if seed % 3 else None
        if rewirer := self._rewirer:
            for changes in [rewirer.wiring, rewirer.settings] * self._pick([1, 3, 5]):
                self.board = rewirer.change(self.board, changes)
        self._now = self.board  # as the last reload or restart has left it

    def _maybe(self, value, odds=2):
        return value if self._random.randrange(odds) == 0 else None

    # Boards

    def _board(self):
        rails, shape = {}, self._pick(["loose", "loose", "chain", "coupled"])
        for number in range(self._pick([1, 2, 3, 3, 4, 4, 5, 6])):
            rails[f"r{number}"] = self._rail(rails, shape)
        top = {
            "profile": self._profiles(rails),
            "sleep_profile": self._pick(["low", "low", "mixed"]),
        }
        board = boards.board(top, **rails)
        for bus in board["bus"].values():
            bus.update(self._pick([{}, {}, {"timeout": "300 ms"}]))
        return board

    def _rail(self, earlier, shape):
        pick, maybe = self._pick, self._maybe
        kinds = [boards.write_only, boards.readable, *[boards.switched] * (shape != "coupled")]
        kind, name = pick(kinds), f"r{len(earlier)}"
        switch = pick(["pin", "pin", "bit" if kind is boards.readable else "pin", ""])
        keys = {
            "min_off_time": pick(["1 ms", "10 ms"]),
            "startup_timeout": "80 ms",
            "poll_interval": pick(["25 ms", "100 ms", "100 ms"]),
            "power_good_gpio": pick([WIRED] * 5 + [None, None, {"chip": name, "line": 30}]),
            "voltage_sensor": maybe(WIRED, 4),
            "debounce": maybe("10 ms", 8),
            "enable_gpio": WIRED if switch == "pin" else None,
            "software_enable": switch == "bit" or None,
        }
        if earlier and (shape == "chain" or maybe(True)):
            supplies = [name for name, rail in earlier.items() if "bus" not in rail]
            last = list(earlier)[-1]
            if supplies and (last in supplies or shape != "chain") and maybe(True, 3) is None:
                keys["supply"] = last if shape == "chain" else pick(supplies)
            if switch and (shape == "chain" or maybe(True)) and keys.get("supply") != last:
                keys["after"] = [last if shape == "chain" else pick(list(earlier))]
        needs = [*filter(None, [keys.get("supply")]), *keys.get("after", ())]
        if all(earlier[need].get("always_on") for need in needs):
            keys["always_on"] = maybe(True, 4)
        if switch and not keys.get("always_on"):
            keys["fault_response"] = maybe("latchoff", 4)
            keys["hiccup_limit"] = maybe(3, 5)
            keys["hiccup_timeout"] = maybe("50 ms", 6)
            if maybe(True, 6):
                keys |= {"temperature_sensor": WIRED, "critical_temperature": "110 °C"}
            if not needs:
                keys["initial"] = maybe("on" if switch == "bit" else "off", 3)
        if kind is not boards.switched:
            keys |= self._adjustable(earlier, shape)
        elif maybe(True, 6):  # so that nothing is known of its timing
            keys |= {"soft_start": None, "startup_timeout": "250 ms"}
        return kind(**keys)

    def _adjustable(self, earlier, shape):
        pick, maybe = self._pick, self._maybe
        taken = [rail.get("bus") for rail in earlier.values()]
        partners = [name for name, rail in earlier.items() if "bus" in rail]
        keys = {
            "bus": pick([bus for bus in ("one", "two", "three") if taken.count(bus) < 3]),
            "external_voltage": pick(["1.1 V"] * 5 + ["1.0996 V"]),
            "on_shutdown": pick([None, None, "restore", "keep"]),
            "boot_voltage": maybe(pick(["1.0 V", "1.15 V"]), 5),
            "default_voltage": maybe("1.02 V", 6),
            **self._tuning(),
            **self._limits(),
        }
        if partners and (shape == "coupled" or maybe(True, 5)):
            keys["coupled"] = {"with": partners[-1], "max_spread": pick(["50 mV", "120 mV"])}
        return keys

    def _tuning(self):
        return {
            "max_step": self._pick(["10 mV", "25 mV", "200 mV"]),
            "slew_rate": self._pick(["2 mV/ms", "10 mV/ms", "50 mV/ms", "2 V/ms"]),
        }

    def _limits(self):
        """Some leave the divider outside."""
        low, high = self._pick([(900, 1250)] * 4 + [(900, 1050), (950, 1180), (1000, 1130)])
        return {"min_voltage": millivolts(low), "max_voltage": millivolts(high)}

    def _profiles(self, rails):
        profiles = {"low": {}, "high": {}, "mixed": {}}
        for name, rail in rails.items():
            switchable = (rail["enable_gpio"] or rail["software_enable"]) and not rail.get(
                "always_on"
            )
            if switchable and self._maybe(True, 4) is None:
                profiles["low"][name], profiles["high"][name] = "off", {"enabled": True}
            if "bus" in rail:
                profiles["low"].setdefault(name, "1.0 V")
                profiles["high"].setdefault(name, {})["voltage"] = "1.05 V"
                if self._maybe(True):
                    profiles["mixed"][name] = {"voltage": "1.03 V"}
                    if rail["chip"] != "tps56921":
                        profiles["mixed"][name]["eco_mode"] = True
        return profiles

    def _changed_board(self):
        if self._rewirer and self._maybe(True, 3):
            self._now = self._rewirer.change(self._now, self._rewirer.settings)
            return self._now
        board = copy.deepcopy(self._now)
        rails, pick = board["rail"], self._pick
        name = pick(list(rails))
        rail, before = rails[name], list(rails)[: list(rails).index(name)]
        change = pick(["limits", "limits", "tuning", "after", "coupling", "rail"])
        if change in ("limits", "tuning") and "bus" in rail:
            rail.update(self._limits() if change == "limits" else self._tuning())
        elif change == "after" and not rail.pop("after", None):
            if (
                before
                and "enable_gpio" in rail
                and not rail.get("always_on")
                and "initial" not in rail
            ):
                rail["after"] = [pick(before)]
                for profile in board["profile"].values():
                    profile.pop(name, None)
        elif change == "coupling" and not rail.pop("coupled", None):
            partners = [other for other in before if "bus" in rails[other]]
            if partners and "bus" in rail:
                rail["coupled"] = {"with": pick(partners), "max_spread": "120 mV"}
        elif change == "rail":
            last = list(self.board["rail"])[-1]
            if last not in rails:
                rails[last] = copy.deepcopy(self.board["rail"][last])
            elif len(rails) > 1 and not is_joined(board, last):
                del rails[last]
                for profile in board["profile"].values():
                    profile.pop(last, None)
        self._now = board
        return board

    # Steps

    def steps(self, count):
        """Each step is the seconds since the last, a verb, and its arguments."""
        random_ = self._random
        weights = {
            self._call: 20,
            self._fault: self._pick([0, 2, 4, 6]),
            self._crash: self._pick([0, 0.5, 1.5]),
            self._reload: self._pick([0, 0.7]),
            self._sleep: self._pick([0, 1.5]),
            lambda: ("leave", self._pick(CLIENTS)): 0.4,
            lambda: ("rest", self._pick(["", "kill", "stop", "reload", "refusals"])): 0.4,
        }
        pace = self._pick([[0, 2e-4, 1e-3, 5e-3], [0, 1e-3, 5e-3, 0.02, 0.1]])
        makers = random_.choices(list(weights), list(weights.values()), k=count)
        steps = [(round(self._pick(pace) * random_.random() * 2, 6), *make()) for make in makers]
        for index in reversed(range(count)):  # so that a stall often catches a call on many rails
            if "stall" in steps[index] and self._maybe(True):
                steps.insert(index + 1, (0.0, "call", "b", None, "ApplyProfile", "high"))
        if self._maybe(True, 8):  # the first daemon starts beside a fault
            steps.insert(0, (0.0, "start", *self._fault()[1:]))
        if self._maybe(True, 4):
            late = count - random_.randrange(1, 8)
            steps.insert(late, (0.001, "call", "a", None, "PrepareForShutdown"))
            steps[late:] = [step for step in steps[late:] if step[1:] != ("rest", "stop")]
        return steps

    def traffic(self, count):
        """Calls back to back, as from busy power managers, with a rare fault, crash or sleep."""
        weights = {
            self._call: 100,
            self._move: 100,
            self._disable_branch: 1,
            self._fault: self._pick([0, 0.4, 1]),
            self._crash_alone: self._pick([0, 0.3]),
            self._sleep: self._pick([0, 1]),
            lambda: ("leave", self._pick(CLIENTS)): 0.5,
        }
        makers = self._random.choices(list(weights), list(weights.values()), k=count)
        return [(0.0, "at-once", self._pick([1, 1, 2, 4])), *((0.0, *make()) for make in makers)]

    def _move(self):
        """A governor's small step."""
        names = [name for name, rail in self.board["rail"].items() if "bus" in rail]
        if not names:
            return self._call()
        name, client = self._pick(names), self._pick(CLIENTS)
        voltage = self._random.randrange(1_020_000, 1_050_000)
        return "call", client, name, *self._pick([("SetVoltage", voltage), ("Hold", voltage, 0)])

    def _disable_branch(self):
        name = self._pick(list(self.board["rail"]))
        return "call", self._pick(CLIENTS), name, "DisableWithDependants"

    def _crash_alone(self):
        return "crash", self._random.randrange(20), 0.001

    def _voltage(self):
        return self._pick([1_040_000] * 6 + [940_000, 1_200_000]) + self._random.randrange(
            -40_000, 40_000
        )

    def _call(self):
        pick, client = self._pick, self._pick(CLIENTS)
        name = pick(list(self.board["rail"]))
        adjustable, voltage = "bus" in self.board["rail"][name], self._voltage()
        window = pick([(voltage, 0), (voltage, 0), (voltage, voltage + 60_000), (0, voltage)])
        choices = [
            (10 if adjustable else 0.3, name, "SetVoltage", voltage),
            (7, name, "Hold", *(window if adjustable else (0, 0))),
            (3, name, "Release"),
            (3, name, "Enable"),
            (2, name, "Disable"),
            (1.5, name, "ClearFault"),
            (1, name, "GetStatus"),
            (0.7, name, "SetRegulationMode", pick(["internal", "external"])),
            (0.5, name, "SetEcoMode", pick([False, True])),
            (0.3, name, "SetFaultResponse", pick(["hiccup", "latchoff"])),
            (1.5, None, "ApplyProfile", pick(["low", "high", "mixed"])),
        ]
        return ("call", client, *self._random.choices(choices, [c[0] for c in choices])[0][1:])

    def _fault(self):
        pick = self._pick
        name = pick(list(self.board["rail"]))
        rail = self.board["rail"][name]
        faults = ["short-circuit", "short-circuit", "brown-out", "over-temperature", "glitch"]
        faults += ["nack", "nack", "lost-ack", "stall", "stall", "slow-bus"] * ("bus" in rail)
        faults += ["sensor-failure", "sensor-stall"] * ("voltage_sensor" in rail)
        faults += [pick(["gpio-stall", "gpio-gone"])] * ("enable_gpio" in rail)
        faults += ["thermal-warning"] * ("critical_temperature" in rail)
        faults += ["quirks"] * (rail["chip"] == "tps56921")
        if self._rewirer:
            faults += ["overload"] * 2 * ("current_sensor" in rail)
            faults += ["short-circuit"] * 3 * ("fault_gpio" in rail)
            faults += ["contention"] * ("bus" in rail) + ["chatter"] * ("power_good_gpio" in rail)
        fault = pick(faults)
        arguments = {"duration_us": pick(STALLS if "stall" in fault else MICROSECONDS)}
        if fault in ("nack", "lost-ack") and self._maybe(True):
            arguments["count"] = self._random.randint(1, 7)
        if fault == "thermal-warning":
            arguments["temperature"] = 115_000
        if fault == "chatter":
            arguments = {"duration_us": 0}
        if fault == "quirks":
            arguments = {"duration_us": 700_000, "hiccup_clears_code": 0}
        if fault == "slow-bus":
            arguments["transfer_us"] = pick([300, 3000, 30_000])
        return "fault", name, fault, arguments

    def _crash(self):
        pause = self._pick([0.001, 0.02, 0.3])
        if self._maybe(True, 6):
            return "restart", self._changed_board()
        # With a call that writes much, so that the crash falls into the middle of something.
        name = self._pick(list(self.board["rail"]))
        call = self._pick(
            [
                (),
                (name, "SetVoltage", self._voltage()),
                (name, "Hold", self._voltage(), 0),
                (None, "ApplyProfile", self._pick(["low", "high"])),
                (None, "PrepareForSleep", self._pick([False, True])),
            ]
        )
        return "crash", self._pick([0, *range(1, 20), 30, 60]), pause, *call

    def _reload(self):
        return "reload", self._changed_board()

    def _sleep(self):
        return "call", "a", None, "PrepareForSleep", self._pick([False, True])


def storm(seed, count=120):
    """A short run in which much goes wrong."""
    author = Author(seed)
    return _fitted(seed, author.board, author.steps(count), fault_odds=[0, 0.02, 0.06])


def traffic(seed):
    """A long run of calls on the same board."""
    author = Author(seed)
    return _fitted(seed, author.board, author.traffic(880), fault_odds=[0, 0, 0.003])


def _fitted(seed, board, steps, fault_odds):
    return refit(seed, board, steps, fault_odds) if seed // REFITTED % 2 else (board, steps)


KINDS = {"storm": storm, "traffic": traffic}

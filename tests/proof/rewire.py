"""Gives a random board the wiring of real ones: shared lines, delays, offsets, slow sensors.

Each change is made at random, and kept if the loader takes the result.
"""

import copy
import functools
import tempfile

from tests.support import boards
from tests.support.boards import WIRED
from vregd.config import loader

SWITCH_KEYS = ("enable_gpio", "software_enable", "initial", "fault_response", "on_shutdown")


def is_valid(board):
    return _loads(boards.toml(board))


@functools.lru_cache(maxsize=256)  # a seed builds its board once for each of its runs
def _loads(text):
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write(text)
        file.flush()
        return loader.load(file.name).board is not None


def is_joined(board, name):
    """Whether a rail shares a line, so that it cannot leave the board by itself."""
    rails = board["rail"]
    lines = [(key, rails[name][key]) for key in boards.PINS if key in rails[name]]
    return any(sum(rail.get(key) == line for rail in rails.values()) > 1 for key, line in lines)


class Rewirer:
    def __init__(self, random):
        self._pick = random.choice
        #: Those that a reload can make too.
        self.settings = [
            self._order,
            self._order,
            self._times,
            self._times,
            self._pace,
            self._offsets,
        ]
        self.settings += [self._off_at_shutdown]
        self.wiring = [self._share_enable] * 3 + [self._tie, self._enable_by, self._ldo] * 2
        self.wiring += [self._flag, self._flag, self._power_stage, self._current, self._pull_down]
        self.wiring += [self._slow_sensor] * 2

    def change(self, board, changes):
        """The board with one of these changes, or else as it was."""
        for _ in range(3):
            new = copy.deepcopy(board)
            names = list(new["rail"])
            name = self._pick(names)
            earlier = self._pick(names[: names.index(name)] or [None])
            self._pick(changes)(new, name, new["rail"][name], earlier)
            if new != board and is_valid(new):
                return new
        return board

    def _share(self, board, rail, earlier, key):
        if earlier and key in rail and key in board["rail"][earlier]:
            rail[key] = board["rail"][earlier][key]

    def _share_enable(self, board, name, rail, earlier):
        self._share(board, rail, earlier, "enable_gpio")
        if self._pick([False, True]):
            self._share(board, rail, earlier, "power_good_gpio")
        if rail.get("after") == [earlier]:
            del rail["after"]

    def _tie(self, board, name, rail, earlier):
        self._share(board, rail, earlier, "power_good_gpio")

    def _enable_by(self, board, name, rail, earlier):
        if earlier and not is_joined(board, name):
            for key in [
                k for k in rail if k in SWITCH_KEYS or k.startswith(("hiccup", "critical"))
            ]:
                del rail[key]
            rail.pop("after", None)
            rail["enabled_by"] = earlier
            for profile in board["profile"].values():
                if profile.get(name) == "off":
                    del profile[name]

    def _ldo(self, board, name, rail, earlier):
        """It needs 1.03 V, which its supply has as it boots."""
        if "bus" in rail and rail.get("boot_voltage") != "1.0 V" and "ldo" not in board["rail"]:
            pins = {key: self._pick([WIRED, None]) for key in boards.PINS}
            times = {"min_off_time": "1 ms", "startup_timeout": "80 ms", "poll_interval": "100 ms"}
            ldo = boards.switched(external_voltage="0.9 V", dropout="125 mV", **pins, **times)
            board["rail"] |= boards.board(ldo=ldo | {"supply": name})["rail"]
            if pins["enable_gpio"]:
                board["profile"]["low"]["ldo"], board["profile"]["high"]["ldo"] = "off", "on"

    def _flag(self, board, name, rail, earlier):
        rail["fault_gpio"] = self._pick([f"{name} flag"] * 2 + [{"chip": name, "line": 31}])
        if not is_joined(board, name) and self._pick([False, True]):
            rail.pop("power_good_gpio", None)

    def _power_stage(self, board, name, rail, earlier):
        supplies = [n for n in board["rail"] if "bus" not in board["rail"][n] and n != "ldo"]
        if "bus" in rail and supplies:
            rail |= {"supply": rail.get("supply", supplies[0]), "supply_feeds": "power-stage"}

    def _pull_down(self, board, name, rail, earlier):
        if isinstance(line := rail.get("enable_gpio"), str):
            if not is_joined(board, name):
                rail.pop("power_good_gpio", None)
            for each in board["rail"].values():
                if each.get("enable_gpio") == line:
                    each["enable_gpio"] = {"name": line, "bias": "pull-down"}

    def _order(self, board, name, rail, earlier):
        if earlier and not rail.pop("starts_after", None):
            rail["starts_after"] = [earlier]

    def _times(self, board, name, rail, earlier):
        key = self._pick(["start_delay", "discharge_time", "discharge_time", "min_off_time"])
        rail[key] = self._pick(["4 ms", "40 ms", "150 ms"])

    def _pace(self, board, name, rail, earlier):
        rates = {way: self._pick(["2 mV/ms", "50 mV/ms"]) for way in ("up", "down")}
        times = {way: self._pick(["200 µs", "30 ms"]) for way in ("up", "down")}
        rail.update(self._pick([{"slew_rate": rates}, {"settling_time": times}]))

    def _offsets(self, board, name, rail, earlier):
        low, high = self._pick([(-20, 80), (0, 100), (30, 130), (-100, -20)])
        if earlier:
            offsets = {"min_offset": f"{low} mV", "max_offset": f"{high} mV"}
            rail["coupled"] = {"with": rail.get("coupled", {}).get("with", earlier), **offsets}

    def _off_at_shutdown(self, board, name, rail, earlier):
        rail["on_shutdown"] = "off"

    def _slow_sensor(self, board, name, rail, earlier):
        age = self._pick(["30 ms", "80 ms"])
        rail["voltage_sensor"] = {"hwmon": name, "channel": "in1", "update_interval": age}

    def _current(self, board, name, rail, earlier):
        rail |= {"current_sensor": {"hwmon": name, "channel": "curr1"}, "critical_current": "4 A"}

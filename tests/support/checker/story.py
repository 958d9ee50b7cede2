"""The log as timelines: what each rail did, what was done to it, and who asked for what."""

import bisect
from collections import defaultdict
from dataclasses import dataclass, field
from math import inf

from tests.support.checker.terms import GRID

CLOCK_ERROR = 2e-6
ACCESSES = 3  # a write to a register follows two reads, and cannot be called off between them
REFUSALS = {
    *("OutOfRange", "NotSupported", "NotPermitted", "Conflict", "NotFound", "Busy"),
    *("InvalidConfig", "AccessDenied", "InvalidArgs", "UnknownObject"),
}


def is_write(entry):
    return entry["kind"] == "i2c" and entry["read"] is None


def voltage_of(entry):
    """The voltage that a write's code stands for, or None if it is no such write."""
    data = entry["write"] if is_write(entry) else []
    if len(data) == 1 and data[0] % 128 <= 76:
        return 720_000 + GRID * (data[0] % 128)
    if len(data) == 2 and data[0] == 0x00:
        return 600_000 + GRID * (data[1] % 128)
    return None


class Timeline:
    def __init__(self, first):
        self.times, self.values = [-inf], [first]

    def set(self, when, value):
        if value != self.values[-1]:
            self.times.append(when)
            self.values.append(value)

    def at(self, when):
        return self.values[bisect.bisect_right(self.times, when) - 1]

    def before(self, when):
        return self.values[max(bisect.bisect_left(self.times, when) - 1, 0)]

    def pieces(self, begin, end):
        """Each (from, to, value) within a span."""
        first = max(bisect.bisect_left(self.times, begin) - 1, 0)
        for index in range(first, bisect.bisect_right(self.times, end)):
            until = self.times[index + 1] if index + 1 < len(self.times) else inf
            yield max(self.times[index], begin), min(until, end), self.values[index]

    def ever(self, begin, end, value=True):
        return any(piece[2] == value for piece in self.pieces(begin, end))

    def next_time(self, since, value=True):
        return next((begin for begin, _, v in self.pieces(since, inf) if v == value), inf)


@dataclass
class Span:
    begin: float
    end: float = inf
    what: str = ""


@dataclass
class Call:
    begin: float
    client: str
    rail: str | None
    member: str
    args: list
    end: float = inf
    result: list | None = None
    error: str | None = None
    message: str = ""

    @property
    def succeeded(self):
        return self.result is not None

    @property
    def failed(self):
        return self.error not in (None, "NoDaemon")

    def __str__(self):
        outcome = f"{self.error}: {self.message}" if self.error else self.result
        return (
            f"{self.rail or ''}.{self.member}{tuple(self.args)} since {self.begin:.6f} -> {outcome}"
        )


@dataclass
class Move:
    """A voltage write that the chip took."""

    began: float  # when its transfer did, which may have hung since
    time: float
    old: int
    new: int
    from_divider: bool
    acked: bool
    commanded: int | None  # by the last such write, whatever the chip has done since
    tried: int | None  # by the last write, even if that was not taken


@dataclass
class Rail:
    on: Timeline = field(default_factory=lambda: Timeline(False))
    output: Timeline = field(default_factory=lambda: Timeline((False, 0, False)))
    pin_good: Timeline = field(default_factory=lambda: Timeline(True))
    flag_clear: Timeline = field(default_factory=lambda: Timeline(True))
    switched_on: Timeline = field(default_factory=lambda: Timeline(True))
    registers: Timeline = field(default_factory=lambda: Timeline((0x73, 0x37)))
    faults: list = field(default_factory=list)
    hangs: list = field(default_factory=list)
    moves: list = field(default_factory=list)
    switchings: list = field(default_factory=list)  # when its order began, when, and on or off
    waits: list = field(default_factory=list)  # each move's time, its order's, and its size
    transfers: list = field(default_factory=list)
    activity: list = field(default_factory=list)  # the times at which it did anything but answer
    forgot: list = field(default_factory=list)
    first_seen: float = inf
    tried: int | None = None

    def has(self, fault, when):
        return any(s.what == fault and s.begin <= when <= s.end for s in self.faults)


@dataclass
class Version:
    """A configuration, and when it may have been in force."""

    begin: float
    board: dict
    end: float = inf


class Story:
    def __init__(self, entries):
        self.rails = defaultdict(Rail)
        self.versions, self.calls, self.quiets, self.rests = [], {}, [], []
        self.downtime, self.departures, self.changes = [], {}, []
        self.stops = []
        self.unlogged_since = inf
        self.reaction = self.patience = 0.0
        self._terms = {}  # the latest of each rail, for what a reload cannot change
        self._kin, self._latest_faults = {}, {}
        self._ever = defaultdict(
            dict
        )  # the rails that have shared a line with each, in any version
        for entry in entries:
            if handler := getattr(self, f"_on_{entry['kind']}", None):
                name = entry.get("rail")
                handler(entry, entry["time"], self.rails[name] if name else None)
        self.calls = list(self.calls.values())
        self.end = entries[-1]["time"] if entries else 0.0

    # The configuration

    def wiring(self, name):
        return self._terms[name]

    def boards(self, begin, end=None):
        """Those that may have been in force at some time in a span."""
        end = begin if end is None else end
        return [v.board for v in self.versions if v.begin <= end and begin <= v.end]

    def terms(self, name, begin, end=None):
        found = [b["rails"][name] for b in self.boards(begin, end) if name in b["rails"]]
        return found or [self._terms[name]]

    def exists(self, name, begin, end=None):
        return all(name in board["rails"] for board in self.boards(begin, end))

    def chain(self, name):
        """The rail and those that feed or enable it."""
        found = [name]
        for each in found:
            found += [feeder for feeder in self._terms[each]["feeders"] if feeder not in found]
        return found

    def line(self, name):
        """The rail and the others on its enable line."""
        return [name, *self._ever["mates", name]]

    def followers(self, name):
        """The rails with no switch that go off with it."""
        found = [name]
        for upper in found:
            found += [
                lower
                for lower, terms in self._terms.items()
                if upper in terms["feeders"] and not terms["switch"] and lower not in found
            ]
        return found[1:]

    def tied(self, name):
        return list(self._ever["tied", name])

    def reach(self, names, begin, end, *ways):
        """The rails and all that they may have been joined to in a span.

        The ways are "up" to what a rail needs, "down" to its dependants, "coupled", "ordered" by
        starts_after, and "tied". The others on its enable line lie both up and down.
        """
        boards = self.boards(begin, end)
        key = (tuple(names), tuple(map(id, boards)), ways)
        if key not in self._kin:
            edges = defaultdict(list)
            for name, terms in (item for board in boards for item in board["rails"].items()):
                edges[name] += terms["coupled"] if "coupled" in ways else ()
                edges[name] += terms["mates"] if "up" in ways or "down" in ways else ()
                edges[name] += terms["tied"] if "tied" in ways else ()
                for leader in terms["leaders"] if "ordered" in ways else ():
                    edges[name] += [leader]
                    edges[leader] += [name]
                for need in terms["needs"]:
                    edges[name] += [need] if "up" in ways else []
                    edges[need] += [name] if "down" in ways else []
            found = list(dict.fromkeys(names))
            seen = set(found)
            for name in found:
                found += [other for other in dict.fromkeys(edges[name]) if other not in seen]
                seen.update(edges[name])
            self._kin[key] = found
        return self._kin[key]

    def sure_needs(self, name, begin, end):
        first, *others = self.terms(name, begin, end)
        return [need for need in first["needs"] if all(need in each["needs"] for each in others)]

    def sure_dependants(self, name, begin, end):
        """All that needed the rail, directly or not, under every configuration of a span."""
        lowers = [n for n in self.reach([name], begin, end, "down") if self.exists(n, begin, end)]
        found = [name]
        for upper in found:
            found += [
                n for n in lowers if n not in found and upper in self.sure_needs(n, begin, end)
            ]
        return found[1:]

    def is_live(self, name, when):
        """Whether its switch and those of its supplies are on, however it regulates."""
        return all(
            self.rails[each].switched_on.before(when) or self.rails[each].on.before(when)
            for each in self.chain(name)
        )

    # What the test did

    def _on_board(self, entry, when, _):
        self.reaction, self.patience = entry["reaction"], entry["patience"]
        self.versions.append(Version(when, entry))
        for name in self._terms.keys() - entry["rails"].keys():  # nobody keeps its record now
            self.rails[name].forgot.append(when)
        self._terms |= entry["rails"]
        for name, terms in entry["rails"].items():
            for key in ("mates", "tied"):
                self._ever[key, name] |= dict.fromkeys(terms[key])
            if self.rails[name].first_seen == inf:
                self.rails[name].first_seen = when
                self.rails[name].switched_on.set(-inf, not terms["active_low"])
                if terms["switch"] == "bit":
                    self.rails[name].switched_on.set(-inf, terms["always_on"])
        if entry.get("in_force"):
            self._loaded(when, when)

    def _loaded(self, began, ended):
        for version, successor in zip(self.versions, self.versions[1:], strict=False):
            if successor.begin <= began:
                version.end = min(version.end, ended)

    def _on_call(self, entry, when, _):
        self.calls[entry["id"]] = Call(when, *map(entry.get, ("client", "rail", "member", "args")))

    def _on_reply(self, entry, when, _):
        call = self.calls[entry["id"]]
        call.end, call.result, call.error = when, entry.get("result"), entry.get("error")
        call.message = entry.get("message", "")
        if call.member == "Reload" and call.succeeded:
            self._loaded(call.begin, when)

    def _on_left(self, entry, when, _):
        self.departures.setdefault(entry["client"], when)

    def _on_unlogged(self, entry, when, _):
        self.unlogged_since = min(self.unlogged_since, when)

    def _on_killed(self, entry, when, _):
        if not self.downtime or self.downtime[-1].end < inf:
            self.downtime.append(Span(when))
        for rail in self.rails.values():
            for span in rail.hangs + rail.faults * entry.get("with_chips", False):
                span.end = min(span.end, when)

    def _on_stopping(self, entry, when, _):
        self.stops.append(when)

    def _on_started(self, entry, when, _):
        if self.downtime and self.downtime[-1].end == inf:
            self.downtime[-1].end = when
        self._loaded(when, when)

    def _on_forgot(self, entry, when, rail):
        rail.forgot.append(when)

    def _on_quiet(self, entry, *_):
        self.quiets.append(entry)

    def _on_rest(self, entry, *_):
        self.rests.append(entry)

    def _on_inject(self, entry, when, rail):
        self._on_remove(entry, when, rail)
        rail.faults.append(span := Span(when, inf, entry["fault"]))
        self._latest_faults[entry["rail"], entry["fault"]] = span

    def _on_remove(self, entry, when, rail):
        if span := self._latest_faults.get((entry["rail"], entry["fault"])):
            span.end = min(span.end, when)

    # What the chips saw

    def _on_hang(self, entry, when, rail):
        rail.hangs.append(Span(when, inf, entry["device"]))

    def _on_return(self, entry, when, rail):
        for span in reversed(rail.hangs):
            if span.what == entry["device"] and span.end == inf:
                span.end = when
                return

    def _began(self, rail, when, device):
        """When the access began, with those that it directly followed if they hung too."""
        for span in [span for span in rail.hangs if span.what == device][: -ACCESSES - 1 : -1]:
            if span.end >= when - self.reaction:
                when = min(span.begin, when)
        return when

    def _on_output(self, entry, when, rail):
        rail.on.set(when, entry["on"])
        rail.output.set(when, (entry["on"], entry["voltage"], entry["internal"]))
        rail.activity.append(when)

    def _on_power_good(self, entry, when, rail):
        rail.pin_good.set(when, entry["good"])
        rail.activity.append(when)

    def _on_fault_flag(self, entry, when, rail):
        rail.flag_clear.set(when, not entry["asserted"])
        rail.activity.append(when)

    def _on_enable(self, entry, when, rail):
        self.changes.append((when, f"EN of {entry['rail']}"))
        high = entry.get("high", entry["drive"] != "low")
        on = high != self._terms[entry["rail"]]["active_low"]
        if entry["drive"] == "floating" and not high and not rail.has("pull-down", when):
            rail.faults.append(Span(when, inf, "pull-down"))  # the SoC's own, which stays
        self._switch(rail, self._began(rail, when, "gpio"), when, on)

    def _switch(self, rail, began, when, on):
        if on != rail.switched_on.values[-1]:
            rail.switchings.append((began, when, on))
            rail.switched_on.set(when, on)
        rail.activity.append(when)

    def _on_i2c(self, entry, when, rail):
        data, terms = entry["write"], self._terms[entry["rail"]]
        rail.transfers.append(entry)
        if not is_write(entry):
            if entry["ack"] and data[0] in (0x08, 0x09):
                self._set_register(rail, when, data[0], entry["read"][0])
                if data[0] == 0x09 and terms["switch"] == "bit":  # a restart may have cleared it
                    rail.switched_on.set(when, entry["read"][0] >= 0x80)
            return
        on, old, internal = rail.output.values[-1]
        new, began = voltage_of(entry), self._began(rail, when, "bus")
        leaves_internal = len(data) == 2 and data[0] == 0x08 and data[1] < 0x80 and internal
        new = terms["divider"] if data == [0xFF] or leaves_internal else new
        tried, rail.tried = rail.tried, rail.tried if new is None else new
        rail.activity.append(when)
        if not entry["taken"]:
            return
        if new is not None:
            commanded = rail.moves[-1].new if rail.moves else None
            move = Move(began, when, old, new, not internal, entry["ack"], commanded, tried)
            rail.moves.append(move)
            # The output has begun to move, whenever the model gets to say so.
            rail.output.set(when, (on, new, data != [0xFF] and not leaves_internal))
            if new != old:
                self.changes.append((when, f"{entry['rail']} to {new}"))
        if len(data) == 2 and data[0] in (0x08, 0x09):
            self.changes.append((when, f"register {data[0]:#04x} of {entry['rail']}"))
            entry["was_internal"] = internal
            self._set_register(rail, when, *data)
            if data[0] == 0x09 and terms["switch"] == "bit":
                self._switch(rail, began, when, data[1] >= 0x80)

    def _set_register(self, rail, when, register, value):
        a, b = rail.registers.values[-1]
        rail.registers.set(when, (value, b) if register == 0x08 else (a, value))

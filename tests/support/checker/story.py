"""The log as timelines: what each rail did, what was done to it, and who asked for what."""

from collections import defaultdict
from math import inf

from tests.support.checker.parts import Decoder, is_write, stopped_voltage
from tests.support.checker.timelines import Call, Clock, Index, Move, Rail, Span, Version

CLOCK_ERROR = 2e-6
ACCESSES = 3  # a write to a register follows two reads, and cannot be called off between them
REFUSALS = {
    *("OutOfRange", "NotSupported", "NotPermitted", "Conflict", "NotFound", "Busy"),
    *("InvalidConfig", "AccessDenied", "InvalidArgs", "UnknownObject"),
}


def _device(entry):
    return "bus" if entry["device"] == "pwm" else entry["device"]


def _found_at(rail, terms):
    """A voltage that could only be assumed is cut to the limits."""
    found = next((voltage for _, voltage, _ in rail.output.values if voltage), 0)
    assumed = any(move.blind and move.old == found for move in rail.moves[:1])
    return min(max(found, terms["min"]), terms["max"]) if assumed else found


class Story:
    def __init__(self, entries):
        self.rails = defaultdict(Rail)
        self.versions, self.calls, self.quiets, self.rests = [], {}, [], []
        self.downtime, self.departures, self.changes = [], {}, []
        self.clocks = defaultdict(Clock)  # by rail and name
        self.stops, self.first_start = [], inf
        self.unlogged_since = inf
        self.reaction = self.patience = 0.0
        self.lag = 0.05  # the longest that a sound clock takes to follow its ceiling
        self._terms = {}  # the latest of each rail, for what a reload cannot change
        self._kin, self._latest_faults, self._calls_to = {}, {}, {}
        self._ever = defaultdict(
            dict
        )  # the rails that have shared a line with each, in any version
        # A running PWM keeps the period that it was found with, or was started with.
        settings = (e for e in reversed(entries) if e["kind"] in ("pwm", "pwm_found"))
        self._periods = {e["rail"]: e["period"] for e in settings if e["enabled"]}
        for entry in entries:
            if handler := getattr(self, f"_on_{entry['kind']}", None):
                name = entry.get("rail")
                handler(entry, entry["time"], self.rails[name] if name else None)
        self.calls = list(self.calls.values())
        for call in self.calls:
            if call.member == "DisableWithDependants":
                self._as_profile(call)
        self.calls_during = Index(self.calls, lambda call: call.end).during
        self.end = entries[-1]["time"] if entries else 0.0
        for name, terms in (item for v in self.versions for item in v.board["rails"].items()):
            if terms["adjustable"] and not terms["boot"]:
                terms["boot"] = _found_at(self.rails[name], terms)

    def calls_to(self, *members):
        if members not in self._calls_to:
            self._calls_to[members] = [call for call in self.calls if call.member in members]
        return self._calls_to[members]

    def rivals(self, call):
        """The other calls that were under way at some time during this one."""
        return [other for other in self.calls_during(call.begin, call.end) if other is not call]

    def _as_profile(self, call):
        """It promises what a profile does that turns off the rail and all that need it."""
        terms = self._terms[call.rail]
        if not terms["switch"] or any(self._terms[n]["always_on"] for n in self.line(call.rail)):
            call.member = "Disable"
            return
        name = f"{call.rail} with its dependants"
        for version in self.versions:
            rails = version.board["rails"]
            below = self.reach([call.rail], *[min(version.end, version.begin + 1e-9)] * 2, "down")
            table = {n: {"enabled": False} for n in below if n in rails and rails[n]["switch"]}
            version.board["profiles"][name] = table
        call.rail, call.member, call.args = None, "ApplyProfile", [name]

    # The configuration

    def wiring(self, name):
        return self._terms[name]

    def starts(self, name, when=-inf):
        """The voltages that a rail can come up at. With no divider, it may keep its last."""
        rail, divider = self.rails[name], self._terms[name].get("divider")
        return {divider} if divider else {*rail.starts, *rail.last_set(when)} or {0}

    def forced(self, name, key):
        """What a rail may fall to while the system is "asleep", or the rail "abandoned"."""
        terms = self._terms[name]
        fed = self._own_forced(terms["supply"], key) - terms["dropout"]
        return min(self._own_forced(name, key), fed)

    def _own_forced(self, name, key):
        terms = self._terms.get(name, {})
        if key == "asleep" and terms.get("family") == "pwm":
            return stopped_voltage(terms, (self.rails[name].found or terms)["inverted"])
        return terms.get(key, inf)

    def is_stopping(self, begin, end):
        """Whether a daemon has been told to exit, and the next one may not have taken over."""
        return any(
            when <= end and not any(when < s.end < begin - self.reaction for s in self.downtime)
            for when in self.stops
        )

    def boards(self, begin, end=None):
        """Those that may have been in force at some time in a span."""
        end = begin if end is None else end
        return [v.board for v in self.versions if v.begin <= end and begin <= v.end]

    def terms(self, name, begin, end=None):
        if len(self.versions) == 1:
            return [self._terms[name]]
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
            if decoder := self.rails[name].decoder:
                decoder.terms = terms  # a restart can bring another grid
            if self.rails[name].first_seen == inf:
                self.rails[name].first_seen = when
                self.rails[name].decoder = Decoder(terms, self._periods.get(name))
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
        self.first_start = min(self.first_start, when)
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
        if entry["fault"] == "kernel-off":
            rail.switched_on.set(when, False)

    def _on_remove(self, entry, when, rail):
        if span := self._latest_faults.get((entry["rail"], entry["fault"])):
            span.end = min(span.end, when)
        if entry["fault"] == "kernel-off":
            rail.switched_on.set(when, True)

    # What the chips saw

    def _on_hang(self, entry, when, rail):
        rail.hangs.append(Span(when, inf, _device(entry)))

    def _on_return(self, entry, when, rail):
        for span in reversed(rail.hangs):
            if span.what == _device(entry) and span.end == inf:
                span.end = when
                return

    def _began(self, rail, when, device):
        """When the access began, with those that it directly followed if they hung too."""
        for span in [span for span in rail.hangs if span.what == device][: -ACCESSES - 1 : -1]:
            if span.end >= when - self.reaction:
                when = min(span.begin, when)
        return when

    def _on_output(self, entry, when, rail):
        voltage = rail.decoder.nominal(entry["voltage"]) if rail.decoder else entry["voltage"]
        if voltage != rail.output.values[-1][1]:
            rail.starts.add(voltage)
        rail.on.set(when, entry["on"])
        rail.output.set(when, (entry["on"], voltage, entry["internal"]))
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

    def _on_clock(self, entry, when, rail):
        clock = self.clocks[entry["rail"], entry["clock"]]
        clock.frequency.set(when, entry["frequency"])
        if not clock.writes:
            clock.ceiling.set(when, entry["frequency"])
        rail.activity.append(when)

    def _on_ceiling(self, entry, when, rail):
        clock, hertz = self.clocks[entry["rail"], entry["clock"]], entry["frequency"]
        # To a new daemon, a flag that never clears may be that of a fault which lasts.
        alarmed = any(self.rails[name].alarmed.at(when) for name in self.chain(entry["rail"]))
        floats = self.forced(entry["rail"], "abandoned") < inf and self.is_stopping(when, when)
        if (
            entry["by"] == "daemon"
            and hertz != clock.ceiling.values[-1]
            and not (alarmed or floats)
        ):
            self.changes.append((when, f"the ceiling of {entry['clock']} to {hertz}"))
        clock.ceiling.set(when, hertz)
        clock.writes.append((when, hertz, entry["by"]))
        rail.activity.append(when)

    def _move(self, entry, rail, device, new, internal, **more):
        when, (on, old, was_internal) = entry["time"], rail.output.values[-1]
        began, commanded = (
            self._began(rail, when, device),
            rail.moves[-1].new if rail.moves else None,
        )
        acked, slew = entry.get("ack", True), rail.decoder.slew or inf
        from_divider = not was_internal and bool(self._terms[entry["rail"]]["divider"])
        rail.moves.append(Move(began, when, old, new, from_divider, acked, commanded, slew, **more))
        # The output has begun to move, whenever the model gets to say so.
        rail.output.set(when, (on, new, internal))
        if new != old:
            self.changes.append((when, f"{entry['rail']} to {new}"))

    def _on_pwm_found(self, entry, when, rail):
        rail.found = entry

    def _on_pwm(self, entry, when, rail):
        terms, (_, old, internal) = self._terms[entry["rail"]], rail.output.values[-1]
        has_run = any(e["enabled"] for e in (rail.found, *rail.settings) if e)
        stopped = not has_run and old == self._own_forced(entry["rail"], "asleep")
        blind = stopped or not terms["grid"][0] <= old <= terms["grid"][-1]
        rail.settings.append(entry)
        rail.activity.append(when)
        if (new := rail.decoder.follow(entry)) is not None:
            self._move(entry, rail, "bus", new, internal, blind=blind)

    def _on_select(self, entry, when, rail):
        _, old, internal = rail.output.values[-1]
        rail.settings.append(entry)
        rail.activity.append(when)
        if (new := rail.decoder.follow(entry)) not in (None, old):
            self._move(entry, rail, "gpio", new, internal)

    def _on_i2c(self, entry, when, rail):
        rail.transfers.append(entry)
        if is_write(entry):
            rail.activity.append(when)
        terms, new = self._terms[entry["rail"]], rail.decoder.follow(entry)
        if entry["taken"] if is_write(entry) else entry["ack"]:
            follow = self._register_chip if rail.decoder.map else self._chip_with_parity
            follow(entry, when, rail, terms, new)

    def _register_chip(self, entry, when, rail, terms, new):
        decoder, chip = rail.decoder, rail.decoder.map
        shown, old = rail.registers.values[-1].get(chip.code.register), rail.output.values[-1][1]
        rail.registers.set(when, dict(decoder.registers))
        rail.alarmed.set(when, bool(decoder.field(chip.alarms)))
        if is_write(entry) and entry["write"][0] == chip.code.register:
            new = decoder.voltage if decoder.voltage != old else new
        if new is not None:
            internal = decoder.internal if chip.obeys else rail.output.values[-1][2]
            blind = shown is not None and shown == chip.unsure_code and old != chip.grid()[shown]
            self._move(entry, rail, "bus", new, internal, blind=blind)
        elif is_write(entry):
            self.changes.append((when, f"register {entry['write'][0]:#04x} of {entry['rail']}"))
        if terms["switch"] == "bit" and entry["write"][0] == chip.enable.register:
            self._enable_bit(entry, rail, decoder.field(chip.enable) == chip.enable_means)

    def _chip_with_parity(self, entry, when, rail, terms, new):
        data, internal = entry["write"], rail.output.values[-1][2]
        leaves = data == [0xFF] or (
            len(data) == 2 and data[0] == 0x08 and data[1] < 0x80 and internal
        )
        if leaves or new is not None:
            self._move(entry, rail, "bus", terms["divider"] if leaves else new, not leaves)
        if data[0] in (0x08, 0x09) and (values := data[1:] or entry["read"]):
            rail.registers.set(when, rail.registers.values[-1] | {data[0]: values[0]})
            if is_write(entry):
                self.changes.append((when, f"register {data[0]:#04x} of {entry['rail']}"))
                entry["was_internal"] = internal
            if data[0] == 0x09 and terms["switch"] == "bit":
                self._enable_bit(entry, rail, values[0] >= 0x80)

    def _enable_bit(self, entry, rail, on):
        when = entry["time"]
        if is_write(entry):
            self._switch(rail, self._began(rail, when, "bus"), when, on)
        else:
            rail.switched_on.set(when, on)  # a restart may have changed it

"""What may have been wanted of each rail at any time, going by the calls alone.

Calls overlap and daemons die, so the answer is a set. A wish is possible from when its call was
sent. It stops being so when that call fails, or when a call sent after its answer succeeds.
"""

from collections import defaultdict
from dataclasses import dataclass
from math import inf

from tests.support.checker.outages import RESTARTS
from tests.support.checker.parts import is_write
from tests.support.checker.story import REFUSALS
from tests.support.checker.terms import FOR_BOOT, down, for_boot, nearest, up
from tests.support.checker.timelines import Call, Index

ANY = (0, 2**32)


@dataclass
class Wish:
    value: object
    begin: float
    end: float  # by when it was made, if it was
    sure: bool = False
    until: float = inf
    call: Call | None = None


@dataclass
class Window:
    """One window of one hold."""

    floor: int
    ceiling: float
    begin: float  # it may be in force from here
    until: float  # ... to here,
    sure_from: float = inf  # and the rail must be inside it from here
    sure_until: float = inf  # ... to here
    hold_id: int | None = None
    client: str = ""


class Wishes:
    def __init__(self, story):
        self._story = story
        self.wishes = defaultdict(list)  # by rail, and "voltage" or "enabled"
        self._open = defaultdict(list)
        self.windows = defaultdict(list)
        self.shutdowns = [
            call
            for call in story.calls
            if call.member == "PrepareForShutdown" and call.error != "AccessDenied"
        ]
        self.shutdown_begun = min((call.begin for call in self.shutdowns), default=inf)
        self._sleeps, self._in_order = [], True
        self._indexes = None  # until the wishes and windows are complete
        self.off_for_boot = {}  # whether that is sure, for each rail that a shutdown turns off
        for name in story.rails:
            self._at_boot(name)
        for call in story.calls:
            if (not call.rail or story.rails[call.rail].first_seen < inf) and (
                on := getattr(self, f"_on_{call.member}", None)
            ):
                on(call)
        self._in_order = False
        self._end_holds()
        for call in self.shutdowns:
            self._shut_down(call)
        # These build on what was possible at their time, so they come last, and in order.
        for call in story.calls:
            if call.member == "SetRegulationMode" and story.rails[call.rail].first_seen < inf:
                self._mode(call.rail, call.args[0].lower(), call)
            elif call.member == "PrepareForSleep" and not self._was_refused(call, "Conflict"):
                (self._sleep if call.args[0] else self._resume)(call)
        self._indexes = {}

    # Questions

    def possible(self, name, key, begin, end=None):
        end = begin if end is None else end
        return {wish.value for wish in self._during(self.wishes, (name, key), begin, end)}

    def possible_windows(self, name, begin, end):
        return self._during(self.windows, name, begin, end)

    def _during(self, lists, key, begin, end):
        if self._indexes is None:
            return [w for w in lists[key] if w.begin <= end and begin <= w.until]
        if key not in self._indexes:
            self._indexes[key] = Index(lists[key], lambda each: each.until)
        return self._indexes[key].during(begin, end)

    def sure_window(self, name, begin, end):
        """What the holds that were in force all through a span allow, or None if there are none."""
        sure = [w for w in self.windows[name] if w.sure_from < begin and end < w.sure_until]
        if not sure:
            return None
        low, high = max(w.floor for w in sure), min(w.ceiling for w in sure)
        # A hold that a restart's new limits leave no room for is kept at the nearest limit.
        for terms in self._story.terms(name, min(w.begin for w in sure), end):
            low, high = min(low, terms.get("max", inf)), max(high, terms.get("min", 0))
        return low, inf if end >= self.shutdown_begun else high

    def may_find_no_way(self, name, begin, end):
        """Whether select lines must make a detour that a coupling, or their start, can block.

        That shows only once the rails are under way. None stands for any rail.
        """
        story = self._story
        named = (
            [name] if name else [n for board in story.boards(begin, end) for n in board["rails"]]
        )
        return any(
            terms.get("detours") and (terms["coupled"] or story.rails[n].on.ever(begin, end, False))
            for n in story.reach(named, begin, end, "up", "down", "coupled")
            for terms in story.terms(n, begin, end)
        )

    def is_known(self, when):
        return when < self._story.unlogged_since

    def may_be_on(self, name, begin, end):
        """Whether anything may have wanted the rail on."""
        return (
            not self.is_known(end)
            or True in self.possible(name, "enabled", begin, end)
            or any(
                self.possible_windows(lower, begin, end)
                for lower in self._story.reach([name], begin, end, "down")
            )
        )

    def must_be_on(self, name, begin, end):
        if self.sure_window(name, begin, end) and self.is_known(end):
            return True
        return self.is_known(end) and self.possible(name, "enabled", begin, end) == {True}

    def bounds(self, name, begin, end, reply=None):
        """The lowest and highest voltage that arbitration may have given a rail in a span.

        For the `reply` to a call, only what was possible once it had been made counts.
        """
        story = self._story
        if not self.is_known(end):
            return ANY
        group = story.reach([name], begin, end, "coupled")
        spans = {rail: self._own_bounds(rail, begin, end, reply) for rail in group}
        # A partner counts from just before it starts, at where its chip is then.
        entries = {rail: self._entry(rail, begin, end) for rail in group if len(group) > 1}
        links = [
            (rail, terms, other, spread, above)
            for rail in group
            for terms in story.terms(rail, begin, end)
            for other, spread in terms["coupled"].items()
            for above in [min(t["coupled"].get(rail, inf) for t in story.terms(other, begin, end))]
        ]
        for _ in group[1:]:
            before = dict(spans)
            for rail, terms, other, spread, above in links:
                (low, high, roof), (_, its_high, its_roof) = spans[rail], spans[other]
                its_high = max(its_high, entries[other])
                roof = min(roof, down(terms, its_roof + above))
                high = high if spread == inf else max(high, up(terms, its_high - spread))
                spans[rail] = min(low, roof), high, roof
            if spans == before:
                break
        low, high, _ = spans[name]
        floor = (self.sure_window(name, begin, end) or ANY)[0]
        return max(low, min(floor, high)), high

    def _entry(self, name, begin, end):
        story = self._story
        if not any(story.wiring(each)["switch"] for each in story.chain(name)):
            return 0
        outputs = story.rails[name].output.pieces(begin, end)
        return max(*story.starts(name, end), *(voltage for _, _, (_, voltage, _) in outputs))

    def _own_bounds(self, name, begin, end, reply):
        terms = self._story.terms(name, begin, end)
        if not terms[0]["adjustable"]:
            return (terms[0]["divider"],) * 3
        windows = self.possible_windows(name, begin, end)
        if reply and reply.member in (
            "Release",
            "UpdateHold",
        ):  # less those that this very call has ended
            windows = [window for window in windows if window.until != end]
        span = (end + 1e-9,) * 2 if reply else (begin, end)
        requests = self.possible(name, "voltage", *span)
        if end >= self.shutdown_begun:
            leaving = [t for t in terms if t["on_shutdown"] in FOR_BOOT]
            requests = requests | {for_boot(t) for t in leaving}
        floors = [w.floor for w in windows] + [t["min"] for t in terms]
        roof = min([w.ceiling for w in windows] + [t["max"] for t in terms])
        return min(*requests, roof), max(*requests, *floors), roof

    # The calls

    def _wish(self, name, key, value, call, sure=True):
        if self._was_refused(call):
            return
        until = call.end if call.failed else inf
        self._add(
            name, key, Wish(value, call.begin, call.end, sure and call.succeeded, until, call)
        )

    def _was_refused(self, call, *but):
        """Then it must have moved nothing. A shutdown or a reload can end a call that had begun."""
        reloaded = len(self._story.boards(call.begin, call.end)) > 1
        overtaken = reloaded or call.end >= self.shutdown_begun
        if call.error == "Conflict" and self.may_find_no_way(call.rail, call.begin, call.end):
            return False
        return call.error in REFUSALS and call.error not in but and not overtaken

    def _add(self, name, key, new):
        if self._in_order:  # those that had ended before this one began cannot be touched by it
            self._open[name, key] = [w for w in self._open[name, key] if w.until >= new.begin]
        self._open[name, key].append(new)
        for old in (self._open if self._in_order else self.wishes)[name, key]:
            for first, second in ((old, new), (new, old)):
                if second.sure and second.begin > first.end:
                    first.until = min(first.until, second.end)
        self.wishes[name, key].append(new)

    def _at_boot(self, name):
        story, rail = self._story, self._story.rails[name]
        if rail.first_seen == inf:
            return
        terms = story.terms(name, rail.first_seen)[-1]
        found = next(iter(rail.output.values[1:]), (False, 0, False))
        if terms["adjustable"]:
            values = {terms["default"]} if terms["default"] else {found[1], terms["boot"]}
            goes_off = any(story.wiring(each)["initial"] == "off" for each in story.chain(name))
            # A chip that restarts before the daemon has first seen it is found on its divider.
            seen = min([move.time for move in rail.moves[:1]] + [self._next_rest(-inf)])
            if not terms["default"] and (
                goes_off or not found[0] or rail.on.ever(rail.output.times[1] + 1e-9, seen, False)
            ):
                values |= story.starts(name)
            chip, is_blind = rail.decoder.map, any(move.blind for move in rail.moves[:1])
            if chip and is_blind and not terms["default"]:  # it has hidden its strap's voltage
                values.add(chip.grid()[chip.unsure_code])
            if not terms["divider"]:  # a PWM may be found between two voltages of its grid
                values |= {up(terms, value) for value in values}
            for value in values:
                self._add(name, "voltage", Wish(value, -inf, -inf))
        was_on = any(
            story.rails[mate].output.values[1:2] and story.rails[mate].output.values[1][0]
            for mate in story.line(name)
        )
        enabled = {"keep": bool(was_on), "on": True, "off": False}[terms["initial"]]
        self._add(name, "enabled", Wish(enabled, -inf, -inf))
        for span in rail.faults:
            if span.what == "pull-down":  # a new daemon finds it off, and leaves it so
                self._add(name, "enabled", Wish(False, span.begin, inf))
        faults = [span for each in story.chain(name) for span in story.rails[each].faults]
        if terms["switch"] == "bit" and any(span.begin <= rail.first_seen for span in faults):
            self._add(name, "enabled", Wish(False, -inf, -inf))  # it may have been found reset
        if terms["switch"] == "bit" and terms["family"] == "register":
            self._allow_for_resets(name, [span.end for span in faults if span.what in RESTARTS])
        if terms["initial"] == "on":
            uppers = story.reach([name], rail.first_seen, rail.first_seen, "up")
            done = self._next_rest(rail.first_seen)
            for upper in uppers[1:]:
                self._add(upper, "enabled", Wish(True, -inf, done))
            if any(span.begin < done for each in uppers for span in story.rails[each].faults):
                self._add(name, "enabled", Wish(False, -inf, -inf))  # its start may have failed

    def _allow_for_resets(self, name, resets):
        """A reset sets the enable bit. A new daemon cannot tell that from someone's wish."""
        written = [
            e["time"] for e in self._story.rails[name].transfers if is_write(e) and e["taken"]
        ]
        for away in self._story.downtime:
            last = max((when for when in written if when < away.begin), default=-inf)
            if any(last < when <= away.end for when in resets):
                self._add(name, "enabled", Wish(True, away.begin, away.end))

    def _on_SetVoltage(self, call):
        later = self._story.terms(call.rail, call.begin, inf)
        voltage = up(later[0], call.args[0])
        self._wish(call.rail, "voltage", voltage, call)
        for other in {up(terms, voltage) for terms in later} - {voltage}:  # on a restart's new grid
            self._wish(call.rail, "voltage", other, call, sure=False)

    def _mode(self, name, mode, call):
        terms = self._story.wiring(name)
        if not terms["adjustable"] or (mode == "external" and not terms["divider"]):
            return
        if mode == "external":
            self._wish(name, "voltage", terms["divider"], call)
            return
        for value in self.possible(name, "voltage", call.begin, call.end):
            for each in self._story.terms(name, call.begin, call.end):
                code = min(max(nearest(each, value), each["min"]), each["max"])
                self._wish(name, "voltage", code, call, sure=False)

    def _on_Enable(self, call):
        self._switch(call.rail, True, call)

    def _on_Disable(self, call):
        self._switch(call.rail, False, call)

    def _switch(self, name, on, call):
        for mate in self._story.line(name):
            self._wish(mate, "enabled", on, call)
        for upper in self._story.reach([name], call.begin, call.end, "up")[1:] if on else ():
            self._wish(upper, "enabled", True, call, sure=False)
        if on and call.error == "NoDaemon":  # the next daemon finishes the start
            for each in self._story.reach([name], call.begin, inf, "up"):
                self._add(each, "enabled", Wish(True, call.begin, self._next_rest(call.end)))

    def _next_rest(self, when):
        return next((rest["time"] for rest in self._story.rests if rest["time"] > when), inf)

    def settings(self, call):
        """What a profile or a sleep may ask of each rail: one table for each configuration."""
        return [
            board["profiles"].get(
                call.args[0] if call.member == "ApplyProfile" else board["sleep_profile"], {}
            )
            for board in self._story.boards(call.begin, call.end)
        ]

    def _on_ApplyProfile(self, call):
        tables = self.settings(call)
        for table in tables:
            for name, setting in table.items():
                sure = all(each.get(name) == setting for each in tables)
                if "voltage" in setting:
                    self._wish(name, "voltage", setting["voltage"], call, sure)
                elif "regulation_mode" in setting:
                    self._mode(name, setting["regulation_mode"], call)
                if "enabled" in setting:
                    self._switch(name, setting["enabled"], call)

    def _sleep(self, call):
        """A sleep that fails has still done what it could."""
        if call.error == "Busy":
            return
        for table in self.settings(call):
            for name, setting in table.items():
                asked = [
                    (name, key, setting[key]) for key in ("voltage", "enabled") if key in setting
                ]
                if "enabled" in setting:
                    mates = self._story.line(name)[1:]
                    asked += [(mate, "enabled", setting["enabled"]) for mate in mates]
                if setting.get("enabled"):
                    uppers = self._story.reach([name], call.begin, call.end, "up")[1:]
                    asked += [(upper, "enabled", True) for upper in uppers]
                for rail, key, value in asked:
                    before = self.possible(rail, key, call.begin, call.end)
                    sure = call.succeeded and rail in self._story.line(name)
                    wish = Wish(value, call.begin, call.end, sure, inf, call)
                    self._add(rail, key, wish)
                    self._sleeps.append((rail, key, wish, before))

    def _resume(self, call):
        remaining = []
        for sleep in self._sleeps:
            name, key, wish, before = sleep
            # What a client has asked for since the sleep stays.
            newer = [
                w
                for w in self.wishes[name, key]
                if w.sure and w.begin > wish.end and w.call.member != "PrepareForSleep"
            ]
            if not any(w.end < call.begin for w in newer):
                until = min((w.end for w in newer), default=inf)
                for value in before:
                    self._add(name, key, Wish(value, call.begin, call.end, False, until))
            if call.error in ("NoDaemon", "NotPermitted") or wish.end >= call.begin:
                remaining.append(sleep)
            else:
                wish.until = min(wish.until, call.end)
        self._sleeps = remaining

    def _shut_down(self, call):
        """on_shutdown = "off" takes a rail's dependants with it, and ends their holds."""
        story, span = self._story, (call.begin, min(call.end, self._story.end))
        rails = [item for board in story.boards(*span) for item in board["rails"].items()]
        named = [name for name, terms in rails if terms["on_shutdown"] == "off"]
        sure = call.error != "NoDaemon" and len(story.boards(*span)) == 1
        for name in story.reach(named, *span, "down"):
            self.off_for_boot[name] = sure or self.off_for_boot.get(name, False)
            self._add(name, "enabled", Wish(False, call.begin, call.end, sure, inf, call))
            for window in self.windows[name]:
                window.sure_until = min(window.sure_until, call.begin)
                window.until = min(window.until, call.end if sure else inf)

    def _on_Hold(self, call):
        if self._was_refused(call):
            return
        window = self._window(call, *call.args[:2])
        if call.succeeded:
            window.hold_id, window.sure_from = call.result[0], call.end
        elif call.error == "NoDaemon":
            window.hold_id = -1  # it may have been granted just before the end

    def _window(self, call, floor, ceiling):
        terms = self._story.terms(call.rail, call.begin)[0]
        floor, ceiling = up(terms, floor), down(terms, ceiling)
        until = call.end if call.failed else inf
        window = Window(floor, ceiling or inf, call.begin, until, client=call.client)
        self.windows[call.rail].append(window)
        return window

    def _own_windows(self, call):
        return [
            w
            for w in self.windows[call.rail]
            if w.hold_id == call.args[0] and w.client == call.client
        ]

    def _on_UpdateHold(self, call):
        olds = self._own_windows(call)
        if not olds or self._was_refused(call):
            return
        if all(old.until < call.begin for old in olds):
            return
        new = self._window(call, *call.args[1:])
        new.hold_id = call.args[0]
        if call.succeeded:
            new.sure_from = call.end
        for old in olds:
            was_sure, old.sure_until = old.sure_until, min(old.sure_until, call.begin)
            if call.succeeded:
                old.until = min(old.until, call.end)
            elif call.failed and was_sure == inf and old.sure_from < inf:
                # The old window is back, and the rail is on its way into it.
                self.windows[call.rail].append(
                    Window(
                        old.floor,
                        old.ceiling,
                        call.end,
                        inf,
                        max(call.end, old.sure_from),
                        inf,
                        old.hold_id,
                        old.client,
                    )
                )

    def _on_Release(self, call):
        if self._was_refused(call, "Conflict"):
            return
        for window in self._own_windows(call):
            window.sure_until = min(window.sure_until, call.begin)
            if call.error not in ("NoDaemon", "NotPermitted"):
                window.until = min(window.until, call.end)

    def _end_holds(self):
        """A client that leaves loses its holds, once its earlier calls have had their turn."""
        story = self._story
        for name, windows in self.windows.items():
            for window in windows:
                left = story.departures.get(window.client, inf)
                if left > window.until or left == inf:
                    continue
                gone = self._next_rest(left)
                gone = gone - 1e-9 if gone < self.shutdown_begun else inf
                window.sure_until, window.until = (
                    min(window.sure_until, left),
                    min(window.until, gone),
                )
                if story.wiring(name)["always_on"] and window.floor:
                    for terms in story.terms(name, window.begin, gone):
                        floor = min(window.floor, terms.get("max", inf))
                        self._add(name, "voltage", Wish(floor, left, gone))

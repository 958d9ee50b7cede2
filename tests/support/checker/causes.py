"""An error must be explained by something in the log."""

from math import inf

from tests.support.checker.parts import Decoder
from tests.support.checker.subject import Subject, each_call
from tests.support.checker.terms import down, up


def check(story, wishes, excuses):
    for call, error in each_call(Error, story, wishes, excuses):
        if call.failed and wishes.is_known(call.end) and not error.has_cause():
            yield call.end, "a reply is true", f"nothing in the log explains this error: {call}"


class Error(Subject):
    def has_cause(self):
        story, wishes, call, span = self._story, self._wishes, self._call, self._span
        # Turning a rail off takes with it those that it feeds or enables.
        stops = call.member not in ("SetVoltage", "UpdateHold", "Enable", "Hold")
        fed = [n for name in self._rails for m in story.line(name) for n in story.followers(m)]
        # Turning one on needs room for them among their partners, and their clocks must be down.
        starts = call.member in ("Enable", "Hold")
        bound = [n for n in fed if any(t["coupled"] or t["clocks"] for t in story.terms(n, *span))]
        kin = story.reach(
            [*self._rails, *fed * stops, *bound * starts], -inf, span[1], "up", "coupled"
        )
        terms = [t for name in self._rails for t in story.terms(name, *span)]
        reloaded = len(story.boards(*span)) > 1
        match call.error:
            case "RailFault":
                # A rail that waits for one that has been turned off is not in regulation either.
                starved = any(not story.is_live(name, span[1]) for name in kin)
                waits = starved and call.member in ("PrepareForSleep", "ClearFault")
                # A start fails too if the chip that must witness it cannot be asked.
                by_status = [name for name in kin if story.wiring(name)["witness"] == "status"]
                return self._has_failed(kin) or waits or self._is_unreachable(by_status)
            case "IO" | "Unavailable":
                mute = any(self._excuses.is_mute(name, span[1]) for name in kin)
                silent = self._excuses.has_failed(kin, *span)
                return self._is_unreachable(kin) or silent or mute or self._waits_for_clock(kin)
            case "Timeout":
                troubled = self._has_failed(kin) or self._is_unreachable(kin)
                return troubled or self._waits_for_clock(kin)
            case "Conflict":
                return self._has_rival(kin) or self._has_no_way(kin)
            case "OutOfRange":
                return any(self._is_out_of_range(t) for t in terms)
            case "NotPermitted":
                return (
                    span[1] >= wishes.shutdown_begun
                    or any(t["always_on"] for t in terms)
                    or story.is_stopping(*span)
                )
            case "NotSupported":
                return any(self._is_unsupported(t) for t in terms)
            case "NotFound" | "UnknownObject":
                removed = any(not story.exists(name, *span) for name in kin)
                ended = call.rail in wishes.off_for_boot and span[1] >= wishes.shutdown_begun
                return removed or ended or self._names_nothing() or call.client in story.departures
            case "Busy":
                crowd = len(story.calls_during(*span))
                return (
                    reloaded or crowd >= 64 or len(wishes.possible_windows(call.rail, *span)) >= 64
                )
            case "InvalidArgs" | "AccessDenied" | "InvalidConfig":
                return True  # the log has neither rights nor refused files
        return False

    def _waits_for_clock(self, kin):
        """A clock can only be in the way of a call that lowers a rail, if only on a detour."""
        story, call = self._story, self._call
        if call.member == "SetVoltage" and kin == story.reach([call.rail], -inf, call.end, "up"):
            voltages = [v for _, _, (_, v, _) in story.rails[call.rail].output.pieces(*self._span)]
            in_doubt = self._excuses.is_in_doubt(call.rail, call.end)
            rises = self._wishes.bounds(call.rail, *self._span)[0] >= max(voltages)
            if rises and not in_doubt and not story.wiring(call.rail)["detours"]:
                return False
        raised = any(self._excuses.is_unreachable(n, *self._span, {"clock-raised"}) for n in kin)
        return raised or self._has_clock_fault(kin)

    def _has_no_way(self, kin):
        return self._wishes.may_find_no_way(self._call.rail, *self._span) or any(
            self._excuses.is_hemmed_in(name, *self._span) for name in kin
        )

    def _has_rival(self, kin):
        story, span, call = self._story, self._span, self._call
        if (call.member, call.args) == ("SetRegulationMode", ["external"]):
            divider, (_, high) = (
                story.wiring(call.rail)["divider"],
                self._wishes.bounds(call.rail, *span),
            )
            if high > divider and any(t["coupled"] for t in story.terms(call.rail, *span)):
                return True
        if call.member == "ClearFault" and any(
            self._wishes.possible_windows(name, *span) or self._wishes.may_be_on(name, *span)
            for name in story.line(call.rail)[1:]
        ):
            return True
        starting = [*kin, *(n for name in kin for n in story.followers(name))]
        stops = call.member in ("Disable", "ApplyProfile", "PrepareForSleep")
        lowers = story.reach(self._rails, *span, "down") if stops else self._rails
        if any(self._wishes.possible_windows(name, *span) for name in lowers):
            return True
        if self._couplings_clash(story.reach(starting, -inf, span[1], "coupled")):
            return True
        running = any(
            story.is_live(name, span[1])
            or story.rails[name].on.ever(*span)
            or self._wishes.may_be_on(name, *span)
            for name in lowers
            if story.reach([name], *span, "up")[1:]
        )
        resumed = any(
            (c.member, c.args) == ("PrepareForSleep", [False])
            for c in story.calls_during(call.begin, call.end)
        )
        return stops and (running or resumed)

    def _couplings_clash(self, kin):
        """Whether a rail may be asked, or may start, too far above a coupled one's ceiling."""
        story, wishes, span = self._story, self._wishes, self._span
        own = story.wiring(self._call.rail) if self._call.rail else {}
        asked = [
            up(own, a) for a in self._call.args if own and isinstance(a, int) and a < 2_000_000
        ]
        tables = [] if self._call.rail else wishes.settings(self._call)
        roofs, spreads = [min([a for a in asked if a] or [inf]) - own.get("gap", 0)], []
        asked += [setting.get("voltage", 0) for table in tables for setting in table.values()]
        for name in kin:
            windows = wishes.possible_windows(name, *span)
            for terms in (t for t in story.terms(name, *span) if t["coupled"]):
                spreads += terms["coupled"].values()
                if terms["adjustable"]:
                    roofs += [terms["max"], *(window.ceiling for window in windows)]
                asked += [*story.starts(name, span[1]), wishes.bounds(name, *span)[1]]
                if (
                    terms["switch"] == "bit" or terms["keeps_code"]
                ):  # it will start at the code that it has kept
                    asked += story.rails[name].last_set(span[1])
        # An offset adds up along a chain of rails.
        least = sum(s for s in spreads if s < 0) or min(spreads, default=inf)
        return bool(spreads) and max(asked) - min(roofs) > least

    def _is_out_of_range(self, terms):
        call = self._call
        if not terms["adjustable"]:
            return call.member in ("Hold", "UpdateHold")
        low, high = terms["min"], terms["max"]
        if call.member == "SetRegulationMode":
            return not low <= terms["divider"] <= high
        if call.member in ("SetVoltage", "PlanVoltage"):
            return not low <= call.args[0] <= high
        floor, ceiling = call.args[:2] if call.member == "Hold" else call.args[1:]
        return up(terms, max(floor, low)) > down(terms, min(ceiling or high, high))

    def _is_unsupported(self, terms):
        if terms["family"] == "kernel":
            return True
        chip = Decoder(terms).map
        has_all = terms["family"] == "tps56x20"
        return not {
            "Disable": terms["switch"],
            "ClearFault": terms["switch"],
            "SetEcoMode": has_all or (chip and chip.pwm_mode),
            "SetFaultResponse": has_all,
            "SetRegulationMode": terms["adjustable"] and terms["divider"],
        }.get(self._call.member, terms["adjustable"])

    def _names_nothing(self):
        call = self._call
        if call.member in ("UpdateHold", "Release"):
            return not any(
                w.hold_id == call.args[0] and w.sure_from < call.begin and w.until == inf
                for w in self._wishes.windows[call.rail]
            ) or any(
                c.args == call.args[:1] and c is not call and c.begin <= call.end
                for c in self._story.calls_to("Release")
            )
        return call.member == "ApplyProfile" and not all(self._wishes.settings(call))

"""The checker's allowances. Each excuses one thing, on the rails concerned, for a bounded time.

`outages` has those for faults. Those here are for a chip whose voltage cannot be known.
"""

from math import inf

from tests.support.checker.outages import BUS_FAULTS, LINE_FAULTS, RESTARTS, SENSOR_FAULTS, Outages
from tests.support.checker.story import CLOCK_ERROR
from tests.support.checker.timelines import Span

SHORTEST_START = 1e-3  # of a write-only chip: no shorter gap in its power-good can be a restart
SHORTEST_DEBOUNCE = 100e-6


class Excuses(Outages):
    def __init__(self, story, wishes):
        super().__init__(story, wishes)
        self._doubts, self._blind_moves = {}, []

    def restarts(self, name):
        """The spans in which a chip was down through a fault of its own or of a supply."""
        story, rail = self._story, self._story.rails[name]
        faults = [s for each in story.chain(name) for s in self.outages(each) if s.what in RESTARTS]
        return [Span(s.begin, rail.on.next_time(s.end)) for s in faults]

    def missed_restart(self, name, when):
        """Whether the chip has restarted since its last write, and nothing has shown it yet."""
        story, rail = self._story, self._story.rails[name]
        terms = story.wiring(name)
        for span in self.restarts(name):
            if span.begin > when:
                continue
            if not terms["write_only"]:
                reads = [e for e in rail.transfers if span.begin < e["time"] < when and e["ack"]]
                telling = [rail.decoder.map.code.register if rail.decoder.map else 0x08]
                if terms["family"] in ("pwm", "select"):
                    return False  # the SoC keeps their voltage
                if not any(entry["write"] == telling and entry["read"] for entry in reads):
                    return True
                continue
            if any(span.end <= move.time < when and move.acked for move in rail.moves):
                continue
            if any(span.end < time < when and not on for _, time, on in rail.switchings):
                continue
            # The edges of the gap may have been fetched by a daemon that died before it noted them.
            died = any(span.begin <= s.begin <= span.end + story.reaction for s in story.downtime)
            unwatched = self.is_unreachable(name, span.begin, span.end, LINE_FAULTS)
            unwatched = unwatched or self.is_tied_down(name, span.begin)
            if terms["witness"] != "pin" or died or unwatched or when < span.begin + story.reaction:
                return True
        return False

    def _causes_of_doubt(self, name):
        """When the daemon had reason to be unsure of a write-only chip, and whether that lasts."""
        if name not in self._doubts:
            story, rail = self._story, self._story.rails[name]
            causes = [(Span(when, when), True) for when in (rail.first_seen, *rail.forgot)]
            causes += [(span, False) for span in self.restarts(name)]
            for each in story.chain(name):
                shortest = SHORTEST_START if each == name else SHORTEST_DEBOUNCE
                polled = story.wiring(each)["witness"] != "pin"
                for span in self.outages(each):
                    slept = any(
                        c.member == "PrepareForSleep" and c.begin <= span.end for c in story.calls
                    )
                    died = any(
                        s.begin - story.reaction <= span.end and span.begin <= s.end
                        for s in story.downtime
                    )
                    unknown = polled or slept or died or span.what == "chatter" or story.tied(each)
                    if span.end - span.begin >= shortest * 0.99 or unknown:
                        causes.append((span, False))
            if story.wiring(name)["keeps_code"]:  # or may have lost it, each time that it was off
                offs = [Span(b, e) for b, e, on in rail.on.pieces(-inf, inf) if not on]
                causes += [(span, False) for span in offs]
            for other in story.tied(name):  # its fault lasts until their pin can show its end
                back = story.rails[other].on.next_time
                causes += [(Span(s.begin, back(s.end)), False) for s in self.outages(name)]
            if any(story.tied(each) for each in story.chain(name)):
                # A new daemon cannot tell which of the rails made the gap that it finds.
                causes += [(span, False) for span in story.downtime]
            for call in story.calls:
                if call.member == "PrepareForSleep" and not call.args[0]:
                    causes.append(
                        (Span(call.begin, min(call.end, call.begin + story.reaction)), False)
                    )
            for span in rail.hangs:  # a write that hung through a power cycle
                if span.what == "bus" and rail.on.ever(span.begin, span.end, False):
                    causes.append((Span(span.begin, rail.on.next_time(span.end)), False))
            self._doubts[name] = causes
        return self._doubts[name]

    def is_in_doubt(self, name, when):
        """Whether the daemon may be unsure where a write-only chip is. Its next write ends that."""
        story, rail = self._story, self._story.rails[name]
        if not story.wiring(name)["write_only"]:
            return False
        kin = story.reach([name], when, when, "up", "coupled")
        for span, lasts in self._causes_of_doubt(name):
            ended = any(self._ends(move, span, lasts, when) for move in rail.moves)
            if span.begin <= when and not ended and (lasts or self._is_recent(span, kin, when)):
                return True
        return False

    def can_be_measured(self, name, move):
        """Whether a working sensor could have told where a chip in doubt is, before a write."""
        story, rail = self._story, self._story.rails[name]
        earlier = [m.time for m in rail.moves if m.time < move.time and m.acked]
        since = earlier[-1] if earlier else -inf
        return (
            story.wiring(name)["sensor"]
            and not self.is_unreachable(name, since, move.time, SENSOR_FAULTS | {"droop"})
            and not any(since - story.reaction <= when <= move.time for when in rail.forgot)
            and not self._restarted_unmeasured(name, move)
        )

    def _restarted_unmeasured(self, name, move):
        """The reading behind a write may be older than a restart that nothing else shows."""
        age = max(t["age"] for t in self._story.terms(name, -inf, move.time))
        since = move.began - age - self._story.reaction
        unseen = self.missed_restart(name, move.began)
        return any(
            span.begin <= move.time
            and (span.begin >= move.began - self._story.reaction or (unseen and span.end >= since))
            for span in self.restarts(name)
        )

    def seems_reset(self, name, move):
        """Whether a chip was set to the code that it shows after a reset, and may have had one."""
        story, rail = self._story, self._story.rails[name]
        code = rail.decoder.map and rail.decoder.map.unsure_code
        if code is None or move.old != rail.decoder.map.grid()[code]:
            return False
        since = max((m.time for m in rail.moves if m.time < move.time), default=-inf)
        died = any(since - story.reaction <= s.begin <= move.time for s in story.downtime)
        return died or self.has_failed(story.chain(name), since, move.time)

    def note_blind(self, move):
        self._blind_moves.append(id(move))

    def _ends(self, move, span, lasts, when):
        story = self._story
        if not move.acked or move.began <= span.end or move.time >= when:
            return False
        # Its record may not have been finished, and an ordinary step may only have been on its way.
        if any(move.time <= s.begin <= move.time + story.reaction for s in story.downtime):
            return False
        if lasts or id(move) in self._blind_moves or move.old == move.new:
            return True
        return move.began > span.end + story.reaction

    def moved_unseen(self, name, move):
        """Whether the chip restarted before a write, unseen or too late to stop it."""
        story = self._story
        if self.missed_restart(name, move.began):
            return True
        if any(move.began - story.reaction <= s.begin <= move.time for s in self.restarts(name)):
            return True
        # The daemon cycles no rail while a write is on its way, unless the bus has timed out.
        timeout = min(t["timeout"] for t in story.terms(name, move.began, move.time))
        timed_out = any(
            span.what == "bus" and span.begin + timeout <= move.time and move.began <= span.end
            for _, span in self.hangs([name])
        )
        return timed_out and story.rails[name].on.ever(move.began, move.time, False)

    def ends_a_doubt(self, name, move):
        """After a write with an unknown outcome, the next is that one again, or the one before."""
        story = self._story
        if not story.wiring(name)["write_only"]:
            return False
        sure = [m.time for m in story.rails[name].moves if m.time < move.time and m.acked]
        since = sure[-1] if sure else -inf
        died = any(since <= span.begin <= move.time for span in story.downtime)
        return died or self.is_unreachable(name, since, move.time, BUS_FAULTS)

    def restarted_amid_update(self, name, when):
        """A register is read and then written, and the chip can restart between the two."""
        rail = self._story.rails[name]
        since = rail.transfers_before(when, 5)[0]["time"]
        went_off = not rail.on.before(when) and rail.on.ever(since, when)
        return went_off or any(since <= s.end and s.begin <= when for s in self.restarts(name))

    def was_found_without(self, lower, need, when):
        """Whether a rail has run ever since the boot, at which a rail that it needs was off."""
        rails = self._story.rails
        booted = rails[lower].first_seen + CLOCK_ERROR
        never_started = not any(on and time < when for _, time, on in rails[need].switchings)
        found_so = never_started and not rails[need].on.at(booted)
        return found_so and not rails[lower].on.ever(booted, when - CLOCK_ERROR, False)

    def may_not_bind(self, name, begin, end):
        """A coupled rail binds once it is seen to regulate, and not while it seems to fail."""
        story = self._story
        return (
            story.rails[name].on.ever(begin, end - CLOCK_ERROR, False)  # not by this very write
            or self.has_failed(story.chain(name), begin, end)
            or self.is_misplaced(name, end)
            or any(self.stays_in_fault(each, end) for each in story.chain(name))
        )

    def stays_in_fault(self, name, when):
        """It has seemed to fail, and its tied pin cannot show that it runs."""
        silenced = any(not self._story.rails[other].on.at(when) for other in self._story.tied(name))
        return silenced and self.may_be_latched(name, when)

    def is_squeezed(self, uppers, when):
        """Whether a partner's ceiling leaves one of these no room to start on its divider."""
        story = self._story
        for name in [*uppers, *(n for upper in uppers for n in story.followers(upper))]:
            for other in story.reach([name], when, when, "coupled")[1:]:
                windows = self._wishes.possible_windows(other, when, when)
                roof = min([story.terms(other, when)[-1]["max"], *(w.ceiling for w in windows)])
                highest = max(voltage for _, voltage, _ in story.rails[name].output.values[-2:])
                offset = max(0, *(-s for s in story.terms(other, when)[-1]["coupled"].values()))
                if roof - offset < max(highest, *story.starts(name, when)):
                    return True
        return False

    def is_hemmed_in(self, name, begin, end):
        """Whether select lines need a detour, and a hold, a coupling or a limit may forbid it."""
        voltages = [v for _, _, (_, v, _) in self._story.rails[name].output.pieces(begin, end)]
        return any(
            terms["coupled"]
            or self._wishes.possible_windows(name, begin, end)
            or not terms["min"] <= voltages[-1] <= terms["max"]
            for terms in self._story.terms(name, begin, end)
            if terms["detours"]
        )

    def decided_at(self, name, began):
        """When a switching may first have been decided: a new daemon finishes an old one's."""
        return self.ordered_at(name, began, self._story.downtime)

    def ordered_at(self, name, began, other_delays=()):
        """When an access may have been ordered, if it then queued behind one that hung."""
        story = self._story
        spans = [*other_delays, *(span for _, span in self.hangs([name]))]
        for span in sorted(spans, key=lambda span: -span.end):
            if span.begin <= began <= span.end + story.reaction:
                began = span.begin
        return began - story.reaction

    def is_misplaced(self, name, when):
        """Whether a write-only chip is elsewhere than anyone can know."""
        rail, terms = self._story.rails[name], self._story.wiring(name)
        if not terms["write_only"]:
            return False
        lost = [t for t in rail.forgot if t < when]
        if lost and not any(lost[-1] < move.time < when for move in rail.moves):
            return True
        return self.missed_restart(name, when)

"""Promise 8: the clock never outruns the voltage, and is not held back for nothing."""

from itertools import pairwise
from math import inf

from tests.support.checker.outages import CLOCK_FAULTS, DEVICE_FAULTS
from tests.support.checker.story import CLOCK_ERROR

PROMISE = "the clock"
#: The calls that leave their rail at the voltage that they give back.
WITH_VOLTAGE = ("SetVoltage", "Hold", "UpdateHold")
WITHOUT = ("Enable", "Release", "ClearFault", "SetRegulationMode", "ApplyProfile")


def check(story, wishes, excuses):
    for name, clock in list(story.clocks):
        watch = Watch(story, wishes, excuses, name, clock)
        for part in (
            watch.lowerings,
            watch.overruns,
            watch.written,
            watch.unreachable,
            watch.replies,
            watch.rests,
            watch.dips,
            watch.partings,
        ):
            yield from ((when, PROMISE, f"{clock} on {name} {text}") for when, text in part())


def _carried(points, voltage):
    return max((hertz for hertz, needed in points if needed <= voltage), default=points[0][0])


class Watch:
    """One clock on one rail."""

    def __init__(self, story, wishes, excuses, name, clock):
        self._story, self._wishes, self._excuses = story, wishes, excuses
        self._name, self._clock_name = name, clock
        self._rail, self._clock = story.rails[name], story.clocks[name, clock]
        self._uppers = story.reach([name], -inf, inf, "up")
        self._rises = list(self._find_rises())
        self._surprises = list(self._find_surprises())

    # What the voltage carries

    def _tables(self, begin, end=None):
        """The clock's tables in a span, or none if it may not have been the daemon's."""
        story = self._story
        if not story.exists(self._name, begin, end):
            return []
        tables = [t["clocks"].get(self._clock_name) for t in story.terms(self._name, begin, end)]
        return tables if all(tables) else []

    def _most(self, voltage, begin, end=None):
        return max((_carried(t["points"], voltage) for t in self._tables(begin, end)), default=inf)

    def _least(self, voltage, begin, end=None):
        return min((_carried(t["points"], voltage) for t in self._tables(begin, end)), default=0)

    def _find_rises(self):
        """Each upward write: when it was made, when it was over, and the voltage before it."""
        for move, (time, since, change) in zip(self._rail.moves, self._rail.waits, strict=True):
            if change > 0:
                terms = self._story.terms(self._name, since, time)
                wait = change / min(max(t["slew"][0] for t in terms), move.slew)
                wait += min(t["settling"][0] for t in terms) * (change > terms[0]["slack"])
                yield time, time + wait - CLOCK_ERROR, move.new - change

    def _voltage(self, when):
        """What the rail can be relied on for."""
        on, voltage, _ = self._rail.output.at(when)
        return min([voltage * on, *(old for time, end, old in self._rises if time <= when < end)])

    def _demand(self, when):
        """How fast it runs, or may at any moment."""
        return max(self._clock.frequency.at(when), self._clock.ceiling.at(when))

    # Allowances

    def _bound(self, when):
        """The time in which the daemon notices something, and the clock follows."""
        story = self._story
        terms = [t for name in self._uppers for t in story.terms(name, -inf, when)]
        notice = max(t["poll"] + t["debounce"] + t["age"] for t in terms)
        return 3 * story.reaction + story.lag + notice

    def _has_clock_fault(self, begin, end):
        return self._excuses.is_unreachable(self._name, begin, end, CLOCK_FAULTS)

    def _find_surprises(self):
        """When the rail fell, or may have, and the daemon could not bring the clock down first."""
        excuses, output = self._excuses, self._rail.output
        written = {move.time for move in self._rail.moves}
        for when, (before, after) in zip(output.times[1:], pairwise(output.values), strict=True):
            if when not in written and after[0] * after[1] < before[0] * before[1]:
                in_the_way = self._has_clock_fault(when, when)
                if (
                    in_the_way
                    or self._rail.has("pwm-suspend", when)
                    or excuses.has_failed(self._uppers, when, when)
                ):
                    yield when

    def _is_catching_up(self, moments, when):
        bound = self._bound(when)
        return any(
            moment <= when and self._excuses.free_time(self._uppers, moment, when) <= bound
            for moment in moments
        )

    def _is_hidden(self, when):
        """The rail is down or has restarted, and nothing on the board shows it."""
        if self._rail.on.at(when):
            return self._excuses.is_misplaced(self._name, when + CLOCK_ERROR)
        return self._excuses.is_unseen(self._name, when + CLOCK_ERROR, self._uppers)

    def _may_not_know(self, when):
        return self._is_catching_up(self._surprises, when) or any(
            self._is_hidden(time) for time in (when, when - self._bound(when))
        )

    def _takeovers(self):
        """When a daemon got the clock, or a new table for it."""
        story, last = self._story, None
        for version in story.versions:
            table = version.board["rails"].get(self._name, {}).get("clocks", {})
            if table.get(self._clock_name) != last:
                yield max(version.begin, story.first_start)
                yield from (v.end for v in story.versions if v.begin < version.begin <= v.end < inf)
            last = table.get(self._clock_name)

    def _raises(self):
        return [when for when, _, by in self._clock.writes if by != "daemon"]

    # Checks

    def lowerings(self):
        """The clock is down first. Another program may raise it once the ramp is under way."""
        story, began, last = self._story, -inf, None
        for move, (_, _, change) in zip(self._rail.moves, self._rail.waits, strict=True):
            slew = min(min(t["slew"]) for t in story.terms(self._name, -inf, move.time))
            if (
                not last
                or move.began > last.time + abs(last.old - last.new) / slew + story.reaction
            ):
                began = move.began - story.reaction
            falls = change < 0 and move.new < move.old
            last = move if falls or story.wiring(self._name)["detours"] else None
            most = self._most(move.new, began, move.time) if falls else inf
            raised = [when - 1e-9 for when in self._raises() if began <= when <= move.time]
            seen_down = any(self._was_seen_down(when, most, move.time) for when in raised)
            if self._demand(move.time) > most and not seen_down:
                demand = self._demand(move.time)
                yield move.time, f"may run at {demand} when the rail is lowered to {move.new}"

    def _was_seen_down(self, raised, most, until):
        """The ceiling is read before the frequency, and the raise may fall between the two."""
        pieces = self._clock.frequency.pieces(raised, min(raised + self._story.reaction, until))
        return self._clock.ceiling.at(raised) <= most and any(f <= most for _, _, f in pieces)

    def overruns(self):
        story, clock = self._story, self._clock
        takeovers = list(self._takeovers())
        moments = {*clock.frequency.times, *clock.ceiling.times, *self._rail.output.times}
        moments |= {*takeovers, story.end, *(end for _, end, _ in self._rises)}
        for begin, end in pairwise(sorted(m for m in moments if story.first_start <= m < inf)):
            for when in (begin, max(begin, end - 3 * CLOCK_ERROR)):
                voltage, demand = self._voltage(when), self._demand(when)
                if demand <= self._most(voltage, when):
                    continue
                expected = self._is_catching_up(takeovers + self._raises(), when)
                if not expected and not self._may_not_know(when):
                    yield when, f"may run at {demand} on {voltage}"
                    return

    def written(self):
        for when, hertz, by in self._clock.writes:
            voltage, since = self._voltage(when), self._excuses.decided_at(self._name, when)
            too_high = by == "daemon" and hertz > self._most(voltage, since, when)
            if too_high and not self._may_not_know(when):
                yield when, f"gets a ceiling of {hertz} on {voltage}"

    def unreachable(self):
        """A chip that stays out of reach leaves the voltage in doubt."""
        story, rail = self._story, self._rail
        timeout = max(t["timeout"] for t in story.terms(self._name, -inf, inf))
        spans = [(s.begin + timeout, min(s.end, story.end)) for s in rail.hangs if s.what == "bus"]
        since = None
        for entry in rail.transfers:
            since = None if entry["ack"] else since or entry["time"]
            if since and entry["read"] is not None:
                # A retry that hangs has not failed until its time-out, which has a span of its own.
                hangs = [s.begin for s in rail.hangs if s.what == "bus" and s.begin >= since]
                spans.append((since, min([entry["time"], *hangs])))
        for begin, end in spans:
            due = begin + self._bound(end)
            if due >= end or begin < story.first_start or self._has_clock_fault(begin, due):
                continue
            away = any(span.begin <= due and begin <= span.end for span in story.downtime)
            raised = any(begin <= when <= due for when in self._raises())
            if not away and not raised and self._clock.ceiling.at(due) > self._most(0, begin, due):
                yield due, "keeps its ceiling while the chip cannot be reached"
                return

    def _is_asleep(self, begin, end):
        """Whether a sleep may have begun, and not have been ended by a resume."""
        calls = [c for c in self._story.calls_to("PrepareForSleep") if c.begin <= end]
        woken = [c.begin for c in calls if not c.args[0] and c.succeeded and c.end < begin]
        return any(c.args[0] and c.end >= max(woken, default=-inf) for c in calls)

    def _is_due(self, voltage, begin, end):
        """The ceiling that the daemon owes a healthy rail at this voltage."""
        story, excuses, unknown = self._story, self._excuses, not self._wishes.is_known(end)
        if unknown or self._is_asleep(begin, end):
            voltage = min(voltage, story.forced(self._name, "asleep"))
        if unknown or story.is_stopping(begin, end) or end >= self._wishes.shutdown_begun:
            voltage = min(voltage, story.forced(self._name, "abandoned"))
        last = [by for when, _, by in self._clock.writes if when <= end][-1:]
        kinds = DEVICE_FAULTS | CLOCK_FAULTS
        troubled = excuses.has_failed(self._uppers, begin, end) or any(
            excuses.is_unreachable(name, begin, end, kinds) for name in self._uppers
        )
        if troubled or last == ["other"] or excuses.is_misplaced(self._name, end):
            return 0
        return self._least(voltage, begin - self._story.reaction, end)

    def replies(self):
        story, name = self._story, self._name
        for call in (call for call in story.calls if call.succeeded):
            span = call.begin, call.end
            if call.member in WITH_VOLTAGE and call.rail == name:
                voltage = call.result[-1]
            elif call.member in WITHOUT and self._is_named(call) and self._is_alone(call):
                voltage = self._voltage(call.end)
            else:
                continue
            pieces = self._clock.ceiling.pieces(
                max(call.begin, call.end - story.reaction), call.end
            )
            pieces = pieces if self._is_alone(call) else self._clock.ceiling.pieces(*span)
            ceiling = max(hertz for _, _, hertz in pieces)
            if ceiling < self._least(voltage, *span) and ceiling < self._is_due(voltage, *span):
                yield call.end, f"has a ceiling of only {ceiling} after {call}"

    def partings(self):
        """A PWM stops in a sleep, and select lines float once the daemon has gone."""
        story, calls = self._story, [call for call in self._story.calls if call.succeeded]
        sleeps = [c for c in calls if (c.member, c.args) == ("PrepareForSleep", [True])]
        spans = [("asleep", call.begin, call.end) for call in sleeps if self._is_alone(call)]
        spans += [("abandoned", c.begin, c.end) for c in calls if c.member == "PrepareForShutdown"]
        for begin in story.stops:
            spans += [("abandoned", begin, s.begin) for s in story.downtime if s.begin > begin][:1]
        for key, begin, end in spans:
            voltage, demand = story.forced(self._name, key), self._demand(end)
            if voltage == inf or demand <= self._most(voltage, begin, end):
                continue
            raised = any(begin <= when <= end for when in self._raises())
            if not raised and not self._has_clock_fault(begin, end):
                yield end, f"may run at {demand} on {voltage} once the rail is {key}"

    def _is_named(self, call):
        if call.rail:
            return call.rail == self._name
        return all("voltage" in table.get(self._name, ()) for table in self._wishes.settings(call))

    def _is_alone(self, call):
        """Nothing else can have been moving the rail."""
        story = self._story
        return (
            self._wishes.is_known(call.end)
            and all(other.member == "GetStatus" for other in story.rivals(call))
            and not any(
                self._wishes.possible_windows(name, when, when) and when <= call.end
                for when in story.departures.values()
                for name in story.reach([self._name], when, when, "up", "down", "coupled")
            )
        )

    def dips(self):
        """Neither a new daemon nor a reload lowers the ceiling of a rail that is to stay up."""
        story, wishes, name = self._story, self._wishes, self._name
        spans = [*story.downtime, *(call for call in story.calls if call.member == "Reload")]
        for when, hertz, by in self._clock.writes:
            span = next((s for s in spans if s.begin <= when <= s.end), None)
            if by != "daemon" or not span or hertz >= self._clock.ceiling.before(when):
                continue
            since = self._excuses.decided_at(name, span.begin) - self._excuses.longest_wait(
                name, when
            )
            if self._is_steady(since, when):
                voltage = min(self._voltage(when), wishes.bounds(name, since, when)[0])
                if hertz < self._is_due(voltage, since, when):
                    yield when, f"is brought down to {hertz} by a restart or a reload"

    def _is_steady(self, begin, end):
        """It has been on, wanted and unmoved, and its voltage is known."""
        story, name = self._story, self._name
        switched = [n for n in self._uppers if story.wiring(n)["switch"]]
        # A write that was recorded and never made leaves a write-only chip in doubt until the next.
        ahead = self._excuses.longest_wait(name, end) * story.wiring(name)["write_only"]
        return (
            all(self._wishes.must_be_on(n, begin, end) for n in switched)
            and not any(story.rails[n].on.ever(begin, end, False) for n in self._uppers)
            and not any(story.rails[n].alarmed.at(end) for n in self._uppers)
            and not any(begin <= move.time <= end + ahead for move in self._rail.moves)
            and not any(terms["detours"] for terms in story.terms(name, begin, end))
            and not self._excuses.is_in_doubt(name, end)
        )

    def rests(self):
        for entry in self._story.rests:
            when, status = entry["time"], entry["rails"].get(self._name)
            if not status or not self._tables(when) or self._has_clock_fault(when, when):
                continue
            ceiling, shown = self._clock.ceiling.at(when), status["Clocks"].get(self._clock_name)
            voltage = self._voltage(when) if status["State"] == "on" else 0
            lowered = [by for time, _, by in self._clock.writes if time <= when][-1:] == ["other"]
            if ceiling > self._most(voltage, when) and not self._is_hidden(when):
                yield when, f"rests with a ceiling of {ceiling}, {status['State']} at {voltage}"
            elif ceiling < self._is_due(voltage, when, when):
                yield when, f"rests with a ceiling of only {ceiling} at {voltage}"
            elif shown != ceiling and not lowered:
                yield when, f"rests with a ceiling of {ceiling}, and is said to have {shown}"

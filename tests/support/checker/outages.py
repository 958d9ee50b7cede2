"""The checker's allowances for faults: how long they last, and whether the board shows them.

Time is counted as the daemon has it: spans in which it was dead, or in which a device of those
rails hung or failed, do not count.
"""

import bisect
from math import inf

from tests.support.checker.timelines import Span

RESTARTS = {"short-circuit", "over-temperature", "brown-out", "pull-down", "kernel-off"}
#: These can make a rail that regulates look as if it did not.
ALARMS = {"glitch", "droop", "thermal-warning", "overload", "chatter"}
BUS_FAULTS = {"nack", "lost-ack", "stall", "slow-bus", "contention"}
BUS_FAULTS |= {"pwm-failure", "pwm-stall", "wrong-chip"}
LINE_FAULTS = {"gpio-stall", "gpio-gone", "output-only"}
SENSOR_FAULTS = {"sensor-failure", "sensor-stall"}
DEVICE_FAULTS = BUS_FAULTS | LINE_FAULTS | SENSOR_FAULTS
CLOCK_FAULTS = {"clock-stuck", "clock-failure", "clock-stall"}
TIMEOUTS = {"gpio": 2.0, "clock": 2.0, "sensor": 1.0}


def _covered(spans, begin, end):
    total = 0.0
    for low, high in sorted((max(s.begin, begin), min(s.end, end)) for s in spans):
        if high > max(low, begin):
            total, begin = total + high - max(low, begin), high
    return total


def _width(terms, may_hide):
    voltages = [terms[key] for key in ("min", "max", "divider", "boot") if terms[key]]
    if may_hide:  # it may have been anywhere on its grid
        voltages += terms["grid"][0], terms["grid"][-1]
    return max(voltages) - min(voltages)


def _has_bit(terms):
    """One that keeps the chip on, whatever EN says."""
    return terms["family"] == "tps56x20"


class Outages:
    def __init__(self, story, wishes):
        self._story, self._wishes = story, wishes
        self._outages = {}

    # Time

    def bus_mates(self, names):
        story = self._story
        buses = {story.wiring(name)["bus"] for name in names} - {None}
        return [
            n
            for n, r in story.rails.items()
            if r.first_seen < inf and story.wiring(n)["bus"] in buses
        ]

    def hangs(self, names):
        """The spans in which an access that these rails may wait for hung."""
        rails = self._story.rails
        own = [(n, s) for n in names for s in rails[n].hangs if s.what != "bus"]
        return own + [
            (n, s) for n in self.bus_mates(names) for s in rails[n].hangs if s.what == "bus"
        ]

    def waits(self, names):
        """The same, each cut off at its time-out."""
        story = self._story
        return [
            Span(span.begin, min(span.end, span.begin + TIMEOUTS.get(span.what, timeout)))
            for name, span in self.hangs(names)
            for timeout in [max(t["timeout"] for t in story.terms(name, span.begin, span.end))]
        ]

    def free_time(self, names, begin, end):
        story = self._story
        spans = [*story.downtime, *(span for _, span in self.hangs(names))]
        kinds = DEVICE_FAULTS | CLOCK_FAULTS
        spans += [s for name in names for s in story.rails[name].faults if s.what in kinds]
        return end - begin - _covered(spans, begin, end) if end > begin else 0.0

    def longest_wait(self, name, when):
        """The longest that the rail may rightly leave its wires alone while it is awaited."""
        terms = self._story.terms(name, -inf, when)
        chip = self._story.rails[name].decoder.map
        may_hide = chip and chip.unsure_code is not None
        ramps = [
            _width(t, may_hide) / min(t["slew"]) + 2 * max(t["settling"])
            for t in terms
            if t["adjustable"]
        ]
        keys = ("start", "off_time", "debounce", "age", "start_delay", "discharge")
        clocks = [clock["timeout"] for t in terms for clock in t["clocks"].values()]
        return (
            max(ramps, default=0)
            + max(clocks, default=0)
            + max(sum(t[key] for key in keys) for t in terms)
        )

    def _is_recent(self, span, names, when):
        """Whether the rails can still be catching up with something that ended at `span.end`."""
        if span.begin > when:
            return False
        story = self._story
        bound = story.reaction + sum(
            self.longest_wait(name, when)
            + 3 * max(t["poll"] for t in story.terms(name, -inf, when))
            for name in names
        )
        return when - span.end <= bound or self.free_time(names, span.end, when) <= bound

    # Faults

    def outages(self, name):
        """Its own, and as false alarms those that can pull its tied power-good low."""
        if name not in self._outages:
            story = self._story
            self._outages[name] = self._own_outages(name) + [
                Span(span.begin, max(span.end, self._back_at(other, span.end)), "glitch")
                for other in story.tied(name)
                for each in story.chain(other)
                for span in self._own_outages(each)
            ]
        return self._outages[name]

    def _own_outages(self, name):
        """From each fault or alarm until the rail regulates again, or is off for another reason."""
        faults = [s for s in self._story.rails[name].faults if s.what in RESTARTS | ALARMS]
        spans = [Span(s.begin, self._back_at(name, s.end), s.what) for s in faults]
        return spans + self.standing_alarms(name)

    def standing_alarms(self, name):
        """With no other witness, a flag that does not clear may be that of a lasting fault."""
        story, rail = self._story, self._story.rails[name]
        if story.wiring(name)["witness"] and not story.tied(name):
            return []
        cleared = [c for c in story.calls if (c.rail, c.member) == (name, "ClearFault")]
        faults = [span.begin for span in rail.faults if span.what in RESTARTS]
        return [
            Span(
                begin,
                min([end, *(c.end for c in cleared if c.succeeded and c.begin > begin)]),
                "glitch",
            )
            for first, end, alarmed in rail.alarmed.pieces(-inf, inf)
            if alarmed
            # A later fault may set a second flag beside one that still stands.
            for begin in (first, *(when for when in faults if first < when < end))
        ]

    def _back_at(self, name, since):
        rails = self._story.rails
        offs = [rails[each].switched_on.next_time(since, False) for each in self._story.chain(name)]
        return min(rails[name].on.next_time(since), *offs)

    def has_failed(self, names, begin, end):
        """Whether one of the rails had failed, or seemed to have, in or just before a span."""
        kin = self._story.reach(names, begin, end, "up", "down", "coupled", "tied")
        return any(
            span.begin <= end and self._is_recent(Span(-inf, span.end), kin, begin)
            for name in names
            for span in self.outages(name)
        )

    def may_be_latched(self, name, when):
        """It can latch and has failed, and has not been cleared or seen healthy since."""
        story = self._story
        asked = story.calls_to("SetFaultResponse", "ClearFault")
        asked = [c for c in asked if c.rail in story.line(name) and c.begin <= when]
        told = any(c.member == "SetFaultResponse" for c in asked) or not self._wishes.is_known(when)
        # If its only witness is a tied pin that has been silenced, a fault stays until cleared.
        told = told or (story.tied(name) and not story.wiring(name)["status"])
        if not told and not any(t["latches"] for t in story.terms(name, -inf, when)):
            return False
        healthy = [
            c.begin for c in asked if c.member == "ClearFault" and c.succeeded and c.end < when
        ]
        healthy += [
            rest["time"]
            for rest in story.rests
            if rest["time"] < when and rest["rails"].get(name, {}).get("State") in ("on", "off")
        ]
        chains = [each for mate in story.line(name) for each in story.chain(mate)]
        return self.has_failed(chains, max(healthy, default=-inf), when)

    def is_unreachable(self, name, begin, end, kinds):
        """Whether such a fault has hit the rail's devices in a span, or in the poll before."""
        story = self._story
        since = begin - story.reaction - max(t["poll"] for t in story.terms(name, -inf, end))
        spans = [s for s in story.rails[name].faults if s.what in kinds]
        devices = {"bus"} if kinds & BUS_FAULTS else set()
        devices |= {"gpio"} if kinds & LINE_FAULTS else set()
        devices |= {"clock"} if kinds & CLOCK_FAULTS else set()
        spans += [s for _, s in self.hangs([name]) if s.what in devices]
        return any(s.begin <= end and s.end >= since for s in spans)

    def cannot_be_switched(self, name, when):
        """The one reason to pass over a dependant. A TPS56x20's enable bit is a switch too."""
        terms = self._story.wiring(name)
        by_bit = terms["switch"] == "bit" or not self._story.rails[name].switched_on.before(when)
        kinds = LINE_FAULTS if terms["switch"] == "pin" else set()
        by_bus = terms["switch"] == "bit" or (_has_bit(terms) and by_bit)
        return self.is_unreachable(name, when, when, kinds | BUS_FAULTS if by_bus else kinds)

    def is_mute(self, name, when):
        """A TPS56x20 with no pin, switched off while its bus failed, cannot show that it is off."""
        rail = self._story.rails[name]
        terms, offs = self._story.wiring(name), [t for t in rail.on.times[1:] if t < when]
        has_en = terms["switch"] == "pin" or terms["enabler"]
        unwatched = terms["witness"] == "status" or (terms["status"] and self._story.tied(name))
        if not has_en or not unwatched or not offs or rail.on.at(when):
            return False
        if terms["enabler"]:  # which may have failed in the middle of a ramp, with no warning
            failed = self.has_failed(self._story.chain(name), offs[-1], offs[-1])
            return failed or self.is_unreachable(name, offs[-1], offs[-1], BUS_FAULTS | RESTARTS)
        _, time, on = ([s for s in rail.switchings if s[1] < when] or [(0, 0, True)])[-1]
        return not on and self.is_unreachable(name, time, time, BUS_FAULTS | RESTARTS)

    def only_seems_off(self, name, begin, end):
        """EN is low, the enable bit cannot be cleared, and power-good says "off" wrongly."""
        rail, terms = self._story.rails[name], self._story.wiring(name)
        return (
            _has_bit(terms)
            and (
                terms["enabler"]
                or (terms["switch"] == "pin" and rail.switched_on.ever(begin, end, False))
            )
            and rail.pin_good.ever(begin, end, False)
            and self.is_unreachable(name, begin, end, BUS_FAULTS)
        )

    def is_unseen(self, name, when, asking):
        """Whether a rail is down through a fault that the board does not show, or has only just.

        `asking` are the rails whose devices may have held up the daemon since it asked.
        """
        story = self._story
        chain = story.chain(name)
        if not any(s.begin <= when <= s.end for each in chain for s in self.outages(each)):
            # A rail with no witness is taken to be up after its longest start.
            lagging = [s for each in chain for s in self.outages(each) if s.begin <= when]
            if not any(self._is_recent(span, chain, when) for span in lagging):
                return False
        # A supply whose chip falls silent may be dead, or only out of reach.
        silent = [
            n
            for n in chain[1:]
            if story.wiring(n)["witness"] == "status" and not self._answers(n, when)
        ]
        return not any(self._shows(each, when, asking) for each in chain if each not in silent)

    def _answers(self, name, when):
        earlier = self._story.rails[name].transfers_before(when, 1)
        return not earlier or earlier[-1]["ack"]

    def _shows(self, name, when, asking):
        story = self._story
        rail, terms = story.rails[name], story.terms(name, when)[0]
        if any(s.what == "pull-down" and s.end == inf and s.begin <= when for s in rail.faults):
            return True  # its enable line has read low since it was released
        if terms["flag"] and self._tells(name, "flag", rail.flag_clear, when, asking):
            return True
        witness = terms["witness"]
        if witness and "pin" in witness and self.is_tied_down(name, when):
            witness = "status" if terms["status"] else None
        if witness is None:
            return False
        return self._tells(
            name, witness, rail.pin_good if "pin" in witness else rail.on, when, asking
        )

    def _tells(self, name, witness, line, when, asking):
        """Whether a witness has said "bad" for long enough, and could be asked."""
        story = self._story
        rail, terms = story.rails[name], story.terms(name, when)[0]
        kinds = {"sensor": SENSOR_FAULTS, "status": BUS_FAULTS}.get(witness, LINE_FAULTS)
        if line.before(when) or self.is_unreachable(name, when, when, kinds):
            return False
        since = line.times[bisect.bisect_left(line.times, when) - 1]
        if (terms["flag"] if witness == "flag" else witness) == "pin":
            return when - since > story.reaction
        # A reading from before a start says nothing of that start.
        restarted = any(on and since < time < when for _, time, on in rail.switchings)
        age = terms["age"] if witness == "sensor" and not restarted else 0
        return since == -inf or self.free_time(asking, since + age, when) > story.reaction

    def is_tied_down(self, name, when):
        """Whether another rail may be pulling its power-good low, or was until lately."""
        story = self._story
        since = when - story.reaction
        return any(
            story.rails[other].on.ever(since, when, False)
            or self.has_failed(story.chain(other), when, when)
            or any(self.is_unreachable(n, since, when, DEVICE_FAULTS) for n in story.chain(other))
            or self._is_being_switched(other, since, when)
            for other in story.tied(name)
        )

    def _is_being_switched(self, name, begin, end):
        """To the daemon, a start or stop begins earlier and ends later than on the wires."""
        story = self._story
        slack = self.longest_wait(name, end)
        return story.rails[name].on.ever(begin - slack, end + slack, False) or any(
            span.begin <= end and begin - slack <= span.end for span in story.downtime
        )

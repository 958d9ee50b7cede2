"""No call waits for a rail that it does not need, or for a device past its time-out."""

from tests.support.checker.outages import ALARMS, RESTARTS
from tests.support.checker.subject import Subject, each_call
from tests.support.checker.timelines import Span

SWITCHING = {
    "Enable",
    "Disable",
    "Hold",
    "Release",
    "ClearFault",
    "ApplyProfile",
    "PrepareForSleep",
    "PrepareForShutdown",
}


def check(story, wishes, excuses):
    for call, wait in each_call(Wait, story, wishes, excuses):
        if (idle := wait.longest_idle()) and idle > wait.patience():
            yield call.begin, "contained", f"it waits {idle:.3f} s for none of its rails: {call}"


class Wait(Subject):
    def _concerned(self):
        """The rails that the call may wait for: its own, those it needs, and those coupled to it.

        While a rail is being switched, or has failed, its dependants count too.
        """
        story, span = self._story, self._span
        rails = [*self._rails, *self._rails_of_awaited_profiles()]
        kin = story.reach(rails, *span, "up", "coupled", "tied")
        family = story.reach(rails, *span, "up", "down", "coupled", "tied", "ordered")
        if len(family) == len(kin):
            return kin
        switched = any(
            c.member in SWITCHING
            and c.rail in (None, *family)
            and c.begin <= span[1]
            and c.end >= span[0] - 3
            for c in story.calls
        )
        failed = any(
            s.what in RESTARTS | ALARMS and s.begin <= span[1]
            for n in kin
            for s in story.rails[n].faults
        )
        return family if switched or failed or story.departures or story.downtime else kin

    def _rails_of_awaited_profiles(self):
        """Sleep saves what its rails are set to, so a profile on one of them must have ended."""
        call = self._call
        if (call.member, call.args) != ("PrepareForSleep", [True]):
            return []
        tables = [
            table
            for other in self._story.calls
            if other.member == "ApplyProfile" and other.begin <= call.begin <= other.end
            for table in self._wishes.settings(other)
        ]
        return [name for table in tables if table.keys() & set(self._rails) for name in table]

    def patience(self):
        waits = [self._excuses.longest_wait(name, self._span[1]) for name in self._concerned()]
        return self._story.patience + max(waits, default=0)

    def longest_idle(self):
        """The longest span of the call in which none of its rails did anything, or hung."""
        story, (begin, end) = self._story, self._span
        if end - begin <= story.patience or self._call.client in story.departures:
            return 0.0
        rails = self._concerned()
        spans = self._excuses.waits(rails) + story.downtime
        spans += [
            Span(t, t) for name in rails for t in story.rails[name].activity if begin < t < end
        ]
        longest = 0.0
        for span in sorted(spans, key=lambda span: span.begin):
            if span.begin < end:
                longest, begin = max(longest, span.begin - begin), max(begin, span.end)
        return max(longest, end - begin)

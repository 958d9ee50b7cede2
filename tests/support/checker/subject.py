"""One call, as the checks of its reply, its error and its duration all see it."""

from math import inf

from tests.support.checker.outages import BUS_FAULTS, CLOCK_FAULTS, LINE_FAULTS


def each_call(kind, story, wishes, excuses):
    """Each call that names no rail or a known one, with the `Subject` of this kind for it."""
    for call in story.calls:
        if not call.rail or story.rails[call.rail].first_seen <= call.end:
            yield call, kind(story, wishes, excuses, call)


class Subject:
    def __init__(self, story, wishes, excuses, call):
        self._story, self._wishes, self._excuses, self._call = story, wishes, excuses, call
        self._span = call.begin, min(call.end, story.end)
        if call.rail:
            self._rails = [call.rail]
        elif call.member == "ApplyProfile" or (call.member == "PrepareForSleep" and call.args[0]):
            self._rails = list({name: None for table in wishes.settings(call) for name in table})
            if call.member == "PrepareForSleep":  # a PWM stops, so its clocks must slow down
                rails = [item for b in story.boards(*self._span) for item in b["rails"].items()]
                self._rails += [
                    n for n, t in rails if t["clocks"] and story.forced(n, "asleep") < inf
                ]
        else:
            self._rails = list({n: None for b in story.boards(*self._span) for n in b["rails"]})

    def _is_troubled(self, names):
        """Whether the rails, or those that they need, had failed or could not be reached."""
        uppers = self._story.reach(names, *self._span, "up", "tied")
        held_up = self._has_clock_fault(self._story.reach(names, *self._span, "coupled"))
        return self._has_failed(uppers) or self._is_unreachable(uppers) or held_up

    def _has_clock_fault(self, names):
        return any(self._excuses.is_unreachable(n, *self._span, CLOCK_FAULTS) for n in names)

    def _has_failed(self, names):
        excuses = self._excuses
        return excuses.has_failed(names, *self._span) or any(
            (self._was_down(name) or self._is_being_cleared(name) or self._is_stuck_on(name))
            and excuses.may_be_latched(name, self._span[1])
            for name in names
        )

    def _was_down(self, name):
        """It was, or a rail was that keeps its tied pin from showing a recovery."""
        story = self._story
        return any(story.rails[n].on.ever(*self._span, False) for n in (name, *story.tied(name)))

    def _is_stuck_on(self, name):
        """A latch cannot be carried out while the rail's line is out of reach."""
        return self._excuses.is_unreachable(name, *self._span, LINE_FAULTS)

    def _is_being_cleared(self, name):
        calls, line = self._story.calls_during(*self._span), self._story.line(name)
        return any(call.member == "ClearFault" and call.rail in line for call in calls)

    def _is_unreachable(self, names):
        kinds = BUS_FAULTS | LINE_FAULTS
        return any(self._excuses.is_unreachable(name, *self._span, kinds) for name in names)

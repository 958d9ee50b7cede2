"""The times and the order of switching that a board asks for, beyond what a rail needs."""

from math import inf

from tests.support.checker.outages import DEVICE_FAULTS
from tests.support.checker.story import CLOCK_ERROR


def check(story, wishes, excuses):
    for name, rail in list(story.rails.items()):
        for index, (began, when, on) in enumerate(rail.switchings if rail.first_seen < inf else ()):
            switching = Switching(story, excuses, name, began, when)
            if on:
                earlier = rail.switchings[index - 1][1] if index else None
                found = [
                    *switching.off_time(earlier),
                    *switching.start_delay(),
                    *switching.leaders(),
                ]
            else:
                found = switching.discharges()
            yield from ((when, "in order", text) for text in found)
    for call in story.calls:
        if call.member == "ApplyProfile" and call.succeeded and _is_undisturbed(story, call):
            yield from ((call.end, "in order", text) for text in _profile_order(story, call))


def counts_as_off(story, name, when):
    """From when a rail does that is off at this time. A fault's own outages do not count."""
    on = story.rails[name].on
    offs = [
        time
        for each in story.chain(name)
        for _, time, is_on in story.rails[each].switchings
        if not is_on and time <= when and on.before(time)
    ]
    if not offs or on.ever(max(offs) + CLOCK_ERROR, when):
        return -inf
    return max(offs) + min(
        t["discharge"] for t in story.terms(name, max(offs) - story.reaction, when)
    )


class Switching:
    def __init__(self, story, excuses, name, began, when):
        self._story, self._excuses = story, excuses
        self._name, self._began, self._when = name, began, when

    def off_time(self, switched_off):
        story, when = self._story, self._when
        for name in (self._name, *story.followers(self._name)) if switched_off else ():
            comes_on = story.is_live(name, when + CLOCK_ERROR)
            if comes_on and story.exists(name, switched_off, when):
                least = min(t["least_off_time"] for t in story.terms(name, switched_off, when))
                early = counts_as_off(story, name, when - CLOCK_ERROR) + least - when
                if early > CLOCK_ERROR:
                    yield f"{self._name} is switched on {early:.6f} s before {name} has rested"

    def start_delay(self):
        story, began, when = self._story, self._began, self._when
        span = began - story.reaction, when
        delay = min(terms["start_delay"] for terms in story.terms(self._name, *span))
        for need in story.sure_needs(self._name, *span) if delay else ():
            chain = story.chain(need)
            inside = set(chain) & set(story.line(self._name))
            if inside or self._excuses.has_failed(chain, when - delay, when):
                continue
            if story.rails[need].on.ever(when - delay + CLOCK_ERROR, when, False):
                yield f"{self._name} is switched on before {need} has been good for start_delay"

    def leaders(self):
        """It does not start while one that it starts after is in the middle of a sound start."""
        story, when = self._story, self._when
        began = self._excuses.decided_at(self._name, self._began)
        first, *others = story.terms(self._name, began, when)
        for leader in (n for n in first["leaders"] if all(n in t["leaders"] for t in others)):
            rail, kin = story.rails[leader], story.reach([leader], began, when, "up", "tied")
            starts = [time for _, time, on in rail.switchings if on and time < self._began]
            if not starts or rail.on.ever(starts[-1], when) or not story.is_live(leader, when):
                continue
            troubled = any(
                self._excuses.is_unreachable(n, starts[-1], when, DEVICE_FAULTS) for n in kin
            )
            if not troubled and not self._excuses.has_failed(kin, starts[-1], when):
                yield f"{self._name} is switched on before {leader} is good"

    def discharges(self):
        story, name, when = self._story, self._name, self._when
        span = self._excuses.decided_at(name, self._began), when
        goes_with_it = {n for mate in story.line(name) for n in (mate, *story.followers(mate))}
        for lower in (
            story.sure_dependants(name, *span) if story.rails[name].on.before(when) else ()
        ):
            passed_over = self._excuses.is_unreachable(lower, *span, DEVICE_FAULTS)
            early = counts_as_off(story, lower, when - CLOCK_ERROR) > when + CLOCK_ERROR
            if early and lower not in goes_with_it and not passed_over:
                yield f"{name} is switched off while {lower} discharges"


def _is_undisturbed(story, call):
    """Nothing else was being asked, and nothing had gone wrong."""
    alone = not story.rivals(call)
    healthy = not any(s.begin <= call.end for rail in story.rails.values() for s in rail.faults)
    return alone and healthy and not any(span.begin <= call.end for span in story.downtime)


def _profile_order(story, call):
    def switchings(name, on):
        times = [time for _, time, is_on in story.rails[name].switchings if is_on == on]
        return [time for time in times if call.begin <= time <= call.end]

    (board, *_) = story.boards(call.begin)
    for name, terms in board["rails"].items():
        for leader in terms["leaders"]:
            rose = story.rails[leader].on.next_time(call.begin)
            if switchings(leader, True) and any(time < rose for time in switchings(name, True)):
                yield f"{name} is switched on before {leader} is good"
            if any(a < b for a in switchings(leader, False) for b in switchings(name, False)):
                yield f"{leader} is switched off before {name}"

"""The promises that show on the wires: range, steps, order, couplings, and no glitch."""

from math import inf

from tests.support.checker.story import CLOCK_ERROR
from tests.support.checker.terms import FOR_BOOT, for_boot, nearest


def check(story, wishes, excuses):
    for name, rail in list(story.rails.items()):
        if rail.first_seen < inf:
            yield from _moves(story, wishes, excuses, name, rail)
            for began, when, on in rail.switchings:
                yield from (_start if on else _stop)(story, wishes, excuses, name, began, when)
    for quiet in story.quiets:
        if moved := [
            what for when, what in story.changes if quiet["since"] <= when <= quiet["time"]
        ]:
            yield quiet["time"], quiet["promise"], f"{moved[:3]} in a quiet span"


def _outside(voltage, low, high):
    return max(low - voltage, voltage - high, 0)


def _moves(story, wishes, excuses, name, rail):
    since, last, change, own_slew = -inf, -inf, 0, inf
    for move in rail.moves:
        write = Write(story, wishes, excuses, name, move)
        slew = max(t["slew"][change < 0] for t in story.terms(name, since, move.time))
        if (early := last + abs(change) / min(slew, own_slew) - move.time) > CLOCK_ERROR:
            text = f"the wait is {early * 1e6:.0f} µs short before {name} gets {move.new}"
            yield move.time, "in steps", text
        complaints, old = list(write.check(move.old)), move.old
        # If the chip can have moved unseen, a write may be right for where the daemon had left it.
        believed = write.terms[0]["boot"] if move.commanded is None else move.commanded
        if believed != old and write.is_step(believed) and excuses.moved_unseen(name, move):
            complaints = complaints and list(write.check(believed))
            old = min(old, believed, key=write.wait_from)
        yield from ((move.time, *complaint) for complaint in complaints)
        since, last, change = move.began - story.reaction, move.time, move.new - old
        own_slew = move.slew
        rail.waits.append((last, since, change))


class Write:
    """One write of a voltage."""

    def __init__(self, story, wishes, excuses, name, move):
        self._story, self._wishes, self._excuses = story, wishes, excuses
        self._name, self._move = name, move
        self._span = move.began - story.reaction, move.time
        self.terms = story.terms(name, *self._span)

    def is_step(self, old):
        new = self._move.new
        terms = self.terms
        if self._move.commanded is not None and self._excuses.ends_a_doubt(self._name, self._move):
            terms = self._story.terms(self._name, -inf, self._move.time)  # it was planned earlier
        small = abs(new - old) <= max(t["step"] for t in terms)
        window = terms[0].get("window")
        return small and (not window or window[0] * new <= 100 * old <= window[1] * new)

    def wait_from(self, old):
        change = self._move.new - old
        return abs(change) / max(t["slew"][change < 0] for t in self.terms)

    def check(self, old):
        story, name, move = self._story, self._name, self._move
        what = f"{name} from {old} to {move.new}"
        wiring, slack = story.wiring(name), story.wiring(name)["slack"]
        by_pin = wiring["switch"] == "pin" and wiring["family"] in ("tps56921", "tps56x20")
        if by_pin and not story.rails[name].switched_on.ever(*self._span):
            yield "protocol", f"{name} is written while it should be off"
        # Entering internal mode rounds the divider's voltage to a code, and leaving it undoes that.
        if abs(move.new - old) <= (
            slack if move.from_divider or move.new not in wiring["grid"] else 0
        ):
            return
        blind = move.blind or self._excuses.seems_reset(name, move)
        guess = blind or self._excuses.is_in_doubt(name, move.time)
        if not self.is_step(old):
            if blind or (guess and not self._excuses.can_be_measured(name, move)):
                self._excuses.note_blind(move)
                if move.new < old and not blind and self._is_needlessly_low():
                    yield "in range", f"{what} is a guess that undervolts"
            else:
                yield "in steps", f"{what} is too far, or leaves the good window"
        for which, window in self._windows():
            if not self._keeps(window, old, guess):
                yield "in range", f"{what} ends outside its {which} {window}"
        if guess:
            return
        low, high = self._wishes.bounds(name, *self._span)
        unasked = move.new > high + slack if move.new > old else move.new < low - slack
        if len(wiring.get("states", ())) > 2:  # the way from one state to another may be a detour
            unasked = unasked and low == old == high
        if unasked and not self._excuses.ends_a_doubt(name, move):
            yield "no glitch", f"{what}; wanted: {low} to {high}"
        yield from self._couplings(old)

    def _is_needlessly_low(self):
        """Of the places where a chip may be, the higher is taken, unless something cuts that."""
        story, name, move = self._story, self._name, self._move
        if (
            move.commanded is None
            or story.rails[name].forgot
            or any(t["coupled"] for t in self.terms)
        ):
            return False
        since = max(m.time for m in story.rails[name].moves if m.time < move.time)
        ceilings = [w.ceiling for w in self._wishes.possible_windows(name, since, move.time)]
        limits = [t["max"] for t in story.terms(name, since, move.time)]
        return move.new < min(
            move.commanded, *ceilings, *limits
        ) and not self._excuses.ends_a_doubt(name, move)

    def _windows(self):
        terms = self.terms
        limits = [t[key] for t in terms for key in ("min", "max")]
        if self._move.time >= self._wishes.shutdown_begun:
            limits += [nearest(t, for_boot(t)) for t in terms if t["on_shutdown"] in FOR_BOOT]
        yield "limits", (min(limits), max(limits))
        yield "holds", self._wishes.sure_window(self._name, *self._span) or (0, inf)

    def _keeps(self, window, old, guess):
        move = self._move
        if self.is_step(old) and _outside(move.new, *window) <= _outside(old, *window):
            return True  # inside, or on the way in
        if not guess:
            inward = _outside(move.new, *window) <= _outside(old, *window)
            return inward or self._excuses.ends_a_doubt(self._name, move)
        # The first write since the boot is to where the chip is taken to have been found.
        if move.commanded is None and move.new == nearest(self.terms[0], self.terms[0]["boot"]):
            return True
        # A guess is no lower than the last code, which may have been on its way up to a floor.
        return min(window[0], move.commanded or old) <= move.new <= window[1]

    def _couplings(self, old):
        story, new, when = self._story, self._move.new, self._move.time
        for other in self.terms[0]["coupled"]:
            below = max(each["coupled"].get(other, inf) for each in self.terms)
            above = max(t["coupled"].get(self._name, inf) for t in story.terms(other, *self._span))
            above = above if all(other in each["coupled"] for each in self.terms) else inf
            on, voltage, _ = story.rails[other].output.before(when)
            window = voltage - below, voltage + above
            widens = _outside(new, *window) > _outside(old, *window) + self.terms[0]["slack"]
            if on and widens and not self._excuses.may_not_bind(other, *self._span):
                yield "coupled", f"{self._name} at {new} is too far from {other} at {voltage}"


def _start(story, wishes, excuses, name, began, when):
    if not wishes.may_be_on(name, excuses.ordered_at(name, began), when):
        yield when, "no glitch", f"{name} is switched on, and nothing has asked for that"
    if story.rails[name].on.before(when):
        return  # it had not gone off
    asking = story.reach([name], began, when, "up")
    for need in story.sure_needs(name, began - story.reaction, when):
        if set(story.line(name)) & set(story.chain(need)):
            continue  # the same line switches it
        if not story.rails[need].on.ever(began, when) and not excuses.is_unseen(
            need, began, asking
        ):
            yield when, "in order", f"{name} is switched on before {need} is good"


def _stop(story, wishes, excuses, name, began, when):
    span = began - story.reaction, when
    if all(terms["always_on"] for terms in story.terms(name, *span)):
        yield when, "in order", f"{name}, which is always on, is turned off"
    if not story.is_live(name, when):
        return  # it has no input, and is held back for when that returns
    if wishes.must_be_on(name, excuses.decided_at(name, began), when):
        uppers = story.reach([name], -inf, when, "up")
        latched = any(excuses.may_be_latched(upper, when) for upper in uppers)
        if not latched and not excuses.has_failed(uppers, when, when):
            yield when, "no glitch", f"{name} is switched off, although it is wanted"
    for lower in story.sure_dependants(name, *span):
        switch = lower not in story.line(name) and story.wiring(lower)["switch"]
        if switch and not any(t["always_on"] for t in story.terms(lower, *span)):
            runs = story.rails[lower].on.before(when) or (
                switch == "pin" and story.is_live(lower, when)
            )
            runs = runs and not excuses.was_found_without(lower, name, when)
            if runs and not excuses.cannot_be_switched(lower, when):
                yield when, "in order", f"{name} is switched off while {lower} runs"

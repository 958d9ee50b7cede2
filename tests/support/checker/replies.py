"""Each reply that reports success makes a claim, which the wires must bear out."""

import bisect
from math import inf

from tests.support.checker.protocol import OPTIONS, option_bit
from tests.support.checker.sequence import counts_as_off
from tests.support.checker.story import CLOCK_ERROR
from tests.support.checker.subject import Subject, each_call
from tests.support.checker.terms import FOR_BOOT, down, for_boot, up

RESPONSES = {
    "hiccup": (0x10, 0x30),
    "latchoff": (0, 0),
    "latchoff-overvoltage": (0, 0x10),
    "latchoff-undervoltage": (0, 0x20),
}


def check(story, wishes, excuses):
    for call, reply in each_call(Reply, story, wishes, excuses):
        if call.succeeded and (claim := getattr(reply, f"claim_{call.member}", None)):
            for text in claim(*call.args):
                yield call.end, "a reply is true", f"{text}: {call}"


class Reply(Subject):
    # What was so at some moment between the call and its reply

    def _was(self, name, low=0, high=inf):
        """On, between these voltages, and with the last wait over."""
        story, rail = self._story, self._story.rails[name]
        for _, end, (on, voltage, _) in rail.output.pieces(*self._span):
            if on and low <= voltage <= high and self._has_settled(name, end):
                break
        else:
            return self._cannot_know(name)
        # A pin tells at once, so for a rail that has one the claim is about the reply's moment.
        end = self._span[1]
        failing = not rail.pin_good.ever(end - story.reaction, end) and not rail.on.before(end)
        is_live = story.is_live(name, end) and story.wiring(name)["witness"] == "pin"
        is_live = is_live and not self._excuses.is_tied_down(name, end)
        return not (failing and is_live) or self._is_overtaken(name) or self._cannot_know(name)

    def _has_settled(self, name, when):
        waits = self._story.rails[name].waits
        if (last := bisect.bisect_left(waits, (when,)) - 1) < 0:
            return True
        time, since, change = waits[last]
        terms, way = self._story.terms(name, since, when), change < 0
        settling = min(t["settling"][way] for t in terms) if abs(change) > terms[0]["slack"] else 0
        slewing = abs(change) / max(t["slew"][way] for t in terms)
        return time + slewing + settling <= when + CLOCK_ERROR

    def _is_overtaken(self, name):
        """A later call has had its turn on the rail, while this one went on with others."""
        call = self._call
        return call.rail is None and any(c.rail in (name, None) for c in self._story.rivals(call))

    def _cannot_know(self, name):
        excuses, kin = self._excuses, self._story.reach([name], *self._span, "up")
        for when in self._span:
            if self._story.rails[name].on.before(when):
                if excuses.is_misplaced(name, when):
                    return True
            elif excuses.is_unseen(name, when, kin):
                return True
        return False

    def _was_off(self, name):
        was_off = self._story.rails[name].on.ever(*self._span, False)
        return was_off or self._excuses.only_seems_off(name, *self._span)

    def _at(self, name, voltage):
        rounding = self._story.wiring(name)["family"] == "pwm"  # one that was found off its grid
        if not self._was(name, voltage - rounding, voltage + rounding):
            yield f"{name} was not settled at {voltage}, but {self._history(name)}"

    def _history(self, name):
        pieces = list(self._story.rails[name].output.pieces(*self._span))
        return [value[:2] for _, _, value in pieces[-4:]]

    def _bounds(self, name):
        """Where the rail belongs, given that this call has been made."""
        low, high = self._wishes.bounds(name, *self._span, reply=self._call)
        slack = self._story.wiring(name)["slack"]
        return low - slack, high + slack

    def _as_wanted(self, name, may_be_off):
        if may_be_off and self._was_off(name):
            return
        adjustable = self._story.wiring(name)["adjustable"] and self._has_been_asked(name)
        bounds = self._bounds(name) if adjustable else (0, inf)
        if not self._was(name, *bounds):
            yield f"{name} was not settled within {bounds}, but {self._history(name)}"

    def _has_been_asked(self, name):
        """A rail that nobody has asked anything of stays as it was found."""
        story, call = self._story, self._call
        terms = story.terms(name, -inf, call.end)
        unchanged = all(
            (t["min"], t["max"], t["coupled"])
            == (terms[0]["min"], terms[0]["max"], terms[0]["coupled"])
            for t in terms
        )
        asks = call.member in ("SetVoltage", "SetRegulationMode", "Hold", "UpdateHold", "Release")
        return asks or (unchanged and not story.rails[name].forgot)

    # Claims

    def claim_SetVoltage(self, voltage):
        name, (reached,) = self._call.rail, self._call.result
        low, high = self._bounds(name)
        if not reached:
            if not self._was_off(name):
                yield f"{name} was on"
        elif not low <= reached <= high:
            yield f"{name} belongs between {low} and {high}"
        else:
            yield from self._at(name, reached)

    def claim_SetRegulationMode(self, mode):
        name = self._call.rail
        yield from self._as_wanted(name, may_be_off=True)
        modes = {
            on and internal
            for _, _, (on, _, internal) in self._story.rails[name].output.pieces(*self._span)
        }
        dragged = any(t["coupled"] for t in self._story.terms(name, *self._span))
        excused = self._was_off(name) or dragged or self._cannot_know(name)
        if (mode.lower() == "internal") not in modes and not excused:
            yield f"{name} was not in {mode} mode"

    def claim_Hold(self, floor, ceiling, reason=""):
        name, voltage = self._call.rail, self._call.result[-1]
        terms = self._story.terms(name, self._call.begin)[0]
        if not terms["adjustable"]:
            yield from self._as_wanted(name, may_be_off=False)
        elif not up(terms, floor) <= voltage <= (down(terms, ceiling) or inf):
            yield f"{voltage} is outside the window"
        else:
            yield from self._at(name, voltage)

    def claim_UpdateHold(self, hold_id, floor, ceiling):
        return self.claim_Hold(floor, ceiling)

    def claim_Release(self, hold_id):
        name, story, wishes = self._call.rail, self._story, self._wishes
        if self._is_troubled([name]):
            return
        yield from self._as_wanted(name, may_be_off=True)
        terms, lowers = (
            story.terms(name, *self._span)[-1],
            story.reach([name], -inf, self._span[1], "down"),
        )
        windows = wishes.possible_windows(name, *self._span)
        on_loan = terms["switch"] and not terms["always_on"] and len(lowers) == 1
        wanted = True in wishes.possible(name, "enabled", *self._span)
        held = any(window.hold_id != hold_id for window in windows)
        if (
            on_loan
            and wishes.is_known(self._span[1])
            and not (wanted or held or self._was_off(name))
        ):
            yield f"{name} was on only for that hold, and is still on"

    def claim_Enable(self):
        return self._as_wanted(self._call.rail, may_be_off=False)

    def claim_Disable(self):
        story = self._story
        if not self._was_off(self._call.rail):
            yield "it was on"
        elif not self._has_rival():
            for name in story.line(self._call.rail):
                for each in (name, *story.followers(name)):
                    yield from self._discharged(each)

    def _has_rival(self):
        """Another call may have turned the rails on again."""
        return any(other.member != "GetStatus" for other in self._story.rivals(self._call))

    def _discharged(self, name):
        end = self._span[1]
        if not self._story.exists(name, *self._span):
            return
        if not self._was_off(name):
            yield f"{name} was on"
        elif counts_as_off(self._story, name, end) > end + CLOCK_ERROR:
            yield f"{name} had not discharged"

    def claim_ClearFault(self):
        name, story = self._call.rail, self._story
        uppers = story.reach([name], *self._span, "up")
        wanted = all(
            self._wishes.must_be_on(n, *self._span) for n in uppers if story.wiring(n)["switch"]
        )
        wanted = wanted and not self._excuses.is_squeezed(uppers, self._span[1])
        return self._as_wanted(name, may_be_off=not wanted)

    def _registers(self, name):
        """What the chip's control registers held, unless it gets its options only later."""
        rail = self._story.rails[name]
        if rail.on.ever(*self._span, False) or self._is_troubled([name]):
            return None
        return [value for _, _, value in rail.registers.pieces(*self._span)]

    def _lacks_option(self, name, key, value):
        """Of a register chip that has such a bit."""
        bits = getattr(self._story.rails[name].decoder.map, OPTIONS[key][0], None)
        held = [r.get(bits.register) for r in self._registers(name) or ()] if bits else []
        return held and option_bit(key, value) not in [bits.of(v) for v in held if v is not None]

    def _controls(self, name):
        """Of a TPS56x20."""
        held = self._story.wiring(name)["family"] == "tps56x20" and self._registers(name)
        return [(each.get(0x08, 0x73), each.get(0x09, 0x37)) for each in held or ()]

    def claim_SetEcoMode(self, on, name=None):
        name = name or self._call.rail
        modes = [bool(a & 0x04) for a, _ in self._controls(name)]
        if (modes and on not in modes) or self._lacks_option(name, "eco_mode", on):
            yield "the chip had the other eco mode"

    def claim_SetFaultResponse(self, response):
        name = self._call.rail
        held = [(a & 0x10, b & 0x30) for a, b in self._controls(name)]
        wrong = held and RESPONSES[response.lower()] not in held
        chip = self._story.rails[name].decoder.map
        by_chip = chip and response.lower() in ("hiccup", chip.without_hiccup)
        if wrong or (by_chip and self._lacks_option(name, "fault_response", response)):
            yield "the chip had another response"

    def claim_GetStatus(self):
        name, (status,) = self._call.rail, self._call.result
        (begin, end), rail = self._span, self._story.rails[name]
        claims = {"on": True, "off": False, "latched": False}
        on = claims.get(status["State"])
        if on is None or rail.on.ever(begin - self._story.reaction, end, on):
            return
        if status["State"] == "latched" and self._excuses.has_failed(
            self._story.line(name), begin, end
        ):
            return  # it is being switched off, or its pin has only seemed to say that it is
        enabler = self._story.wiring(name)["enabler"]
        if not on and enabler and self._excuses.has_failed(self._story.chain(enabler), begin, end):
            return  # its enabler seems to have failed, and nothing says that it runs on
        # A victim is called on until it has been switched off, although it may have no input.
        uppers = self._story.reach([name], begin, end, "up")[1:]
        if not self._cannot_know(name) and not (on and self._is_in_debounce(name, uppers)):
            yield f"{name} was {'off' if on else 'on'}"

    def _is_in_debounce(self, name, uppers):
        """Or a sensor that alone can show its stop may still be giving an older reading."""
        story, end = self._story, self._span[1]
        lags = [t["debounce"] for n in (name, *uppers) for t in story.terms(n, end)]
        ages = [
            t["age"]
            for n in (name, *uppers)
            for t in story.terms(n, end)
            if t["witness"] == "sensor" or t["tied"]
        ]
        debounce = max(lags + ages)
        recently = story.rails[name].on.ever(end - debounce - story.reaction, end)
        return recently or self._is_troubled(uppers) or self._is_unreachable([name])

    def claim_ApplyProfile(self, name=None):
        story, wishes, after = self._story, self._wishes, self._span[1] + 1e-9
        first, *others = wishes.settings(self._call)
        for rail, setting in first.items():
            changed = any(each.get(rail) != setting for each in others)
            if changed or not story.exists(rail, *self._span):
                continue
            enabled = setting.get("enabled")
            if enabled is False:
                lowers = story.reach([rail], *self._span, "down")
                kept = any(wishes.possible_windows(lower, *self._span) for lower in lowers)
                later = True in wishes.possible(rail, "enabled", after) or not wishes.is_known(
                    after
                )
                if not (self._was_off(rail) or kept or later):
                    yield f"{rail} was on"
                continue
            if enabled or "voltage" in setting:
                uppers = [
                    n for n in story.reach([rail], *self._span, "up") if story.wiring(n)["switch"]
                ]
                surely_on = enabled and not any(self._is_overtaken(n) for n in uppers)
                yield from self._as_wanted(rail, may_be_off=not surely_on)
            if "eco_mode" in setting and not self._is_overtaken(rail):
                yield from self.claim_SetEcoMode(setting["eco_mode"], rail)

    def claim_PrepareForSleep(self, start):
        if start:
            yield from self.claim_ApplyProfile()
            return
        story, after = self._story, self._span[1] + 1e-9
        for name in self._rails:
            if story.exists(name, *self._span) and not self._is_troubled([name]):
                uppers = [
                    n for n in story.reach([name], *self._span, "up") if story.wiring(n)["switch"]
                ]
                wanted = all(self._wishes.must_be_on(n, after, after) for n in uppers)
                wanted = wanted and not self._excuses.is_squeezed(uppers, after)
                yield from self._as_wanted(name, may_be_off=not wanted or self._is_overtaken(name))

    def claim_PrepareForShutdown(self):
        story = self._story
        for name, sure in self._wishes.off_for_boot.items():
            if sure and story.wiring(name)["switch"]:
                yield from self._discharged(name)
        for name in self._rails:
            terms = story.terms(name, *self._span)
            if not terms[0]["adjustable"] or not story.exists(name, *self._span):
                continue
            if any(t["on_shutdown"] not in FOR_BOOT for t in terms) or self._was_off(name):
                continue
            boot, high = terms[0]["boot"], inf
            if all(t["on_shutdown"] == "restore" and not t["coupled"] for t in terms):
                floors = [w.floor for w in self._wishes.possible_windows(name, *self._span)]
                high = (
                    max([*map(for_boot, terms), *floors])
                    if self._wishes.is_known(self._span[1])
                    else inf
                )
            if not self._was(name, boot, high):
                yield f"{name} was not left at its boot voltage, but {self._history(name)}"

"""Liveness: once faults end, every call has its answer, and the board rests where it is wanted."""

from math import inf

from tests.support.checker.outages import CLOCK_FAULTS
from tests.support.checker.terms import FOR_BOOT, down

HELD_OFF = ("pull-down", "kernel-off")


def check(story, wishes, excuses):
    for entry in story.rests:
        when, reported = entry["time"], entry["rails"]
        for call in story.calls:
            if call.begin < when <= call.end and call.client not in story.departures:
                yield when, "at rest", f"there is no answer to {call}"
        for name in reported:
            rail = Rest(story, wishes, excuses, name, when, reported)
            yield from ((when, "at rest", f"{name} {text}: {rail}") for text in rail.check())
        yield from _whole_profiles(story, wishes, when, reported)


class Rest:
    def __init__(self, story, wishes, excuses, name, when, reported):
        self._story, self._wishes, self._excuses = story, wishes, excuses
        self._name, self._when, self._reported = name, when, reported
        self._terms = story.terms(name, when)[-1]
        self._on, self._voltage, _ = story.rails[name].output.at(when)
        self.status = reported[name]

    def __str__(self):
        return ", ".join(
            str(self.status[key]) for key in ("State", "StateReason", "RequestedVoltage")
        )

    def check(self):
        name, when, state = self._name, self._when, self.status["State"]
        uppers = self._story.reach([name], when, when, "up")
        latched = [n for n in uppers if self._reported[n]["State"] in ("latched", "unavailable")]
        unseen = [n for n in uppers if self._cannot_be_seen_to_recover(n)]
        latched += unseen
        pulled_down = any(self._story.rails[n].has(f, when) for n in uppers for f in HELD_OFF)
        if (
            self._is_mute(name)
            or (pulled_down and not self._on and state != "on")
            or (unseen and state == "fault")
            or (state == "on" and not self._on and any(map(self._has_latched_unseen, uppers)))
            or (
                state in ("fault", "unavailable")
                and any(map(self._has_latched_unseen, self._story.chain(name)[1:]))
            )
        ):
            pass
        elif state not in ("on", "off", "latched") and not (state == "fault" and latched):
            yield "is not at rest"
        elif (state == "on") != self._on:
            yield f"is reported {state}, and puts out {self._voltage * self._on}"
        elif state == "latched" and not self._excuses.may_be_latched(name, when):
            yield "is latched for no fault"
        elif self._on:
            yield from self._while_on()
        elif not latched and self._is_wanted(uppers):
            yield "is wanted, and off"
        yield from self._holds()

    def _is_wanted(self, uppers):
        story, wishes, when = self._story, self._wishes, self._when
        if self._excuses.is_squeezed(uppers, when):
            return False
        if wishes.sure_window(self._name, when, when):
            return True
        switched = [upper for upper in uppers if story.wiring(upper)["switch"]]
        if not self._terms["switch"]:
            return all(
                self._reported[upper]["State"] == "on" for upper in story.chain(self._name)[1:]
            )
        return wishes.must_be_on(self._name, when, when) and all(
            self._reported[upper]["State"] == "on" for upper in switched if upper != self._name
        )

    def _while_on(self):
        story, wishes, name, when = self._story, self._wishes, self._name, self._when
        if self._terms["switch"] and not wishes.may_be_on(name, when, when) and not self._is_kept():
            yield "is on, and nothing wants it"
        if not self._terms["adjustable"] or self._excuses.is_misplaced(name, when):
            return
        if abs(self.status["Voltage"] - self._voltage) > 1:
            yield f"puts out {self._voltage}"
        if any(self._is_mute(other) for other in story.reach([name], when, when, "coupled")):
            return  # that one may be running, and cannot be moved
        kin = story.reach([name], when, when, "coupled")
        if any(self._excuses.is_hemmed_in(each, when, when) for each in kin):
            return
        low, high = wishes.sure_window(name, when, when) or (0, inf)
        for other in self._terms["coupled"]:  # a restart can bring new limits
            its = story.terms(other, when)[-1]
            low = min(low, down(self._terms, its["max"] + its["coupled"][name]))
        if not self._may_stay_as_found():
            least, most = wishes.bounds(name, when, when)
            low, high = (
                max(low, least - self._terms["slack"]),
                min(high, most + self._terms["slack"]),
            )
            for other, spread in self._terms["coupled"].items():
                on, voltage, _ = story.rails[other].output.at(when)
                rival = Rest(story, wishes, self._excuses, other, when, self._reported)
                if (
                    on
                    and not self._excuses.is_misplaced(other, when)
                    and not self._excuses.stays_in_fault(other, when)
                    and not rival._may_stay_as_found()
                ) and any(
                    move.time < when
                    for move in story.rails[other if rival._terms["adjustable"] else name].moves
                ):
                    windows = wishes.possible_windows(name, when, when)
                    roof = min([self._terms["max"], *(w.ceiling for w in windows)])
                    low = max(low, min(voltage - spread - self._terms["slack"], roof))
        if any(story.rails[n].has(fault, when) for n in kin for fault in CLOCK_FAULTS):
            high = inf  # it cannot be lowered
        if self._is_left_for_boot():
            low = max(low, self._terms["boot"])
        if not low <= self._voltage <= high:
            yield f"puts out {self._voltage}, and belongs between {low} and {high}"

    def _cannot_be_seen_to_recover(self, name):
        """It has failed, or seemed to, and its tied pin or its flag has said no more since."""
        when = self._when
        alarmed = any(s.begin <= when <= s.end for s in self._excuses.standing_alarms(name))
        in_fault = self._reported[name]["State"] == "fault"
        return in_fault and (alarmed or self._excuses.stays_in_fault(name, when))

    def _has_latched_unseen(self, name):
        """A TPS6286x can latch itself off with no new flag. Only another witness shows that."""
        rail, when = self._story.rails[name], self._when
        has_alarms = rail.decoder.map and rail.decoder.map.alarms
        return has_alarms and not rail.on.at(when) and self._excuses.is_unseen(name, when, [name])

    def _is_mute(self, name):
        unavailable = self._reported[name]["State"] == "unavailable"
        is_wrong = self._story.rails[name].has("wrong-chip", self._when)
        return unavailable and (is_wrong or self._excuses.is_mute(name, self._when))

    def _is_kept(self):
        """A rail that is not wanted stays on for a dependant that runs or has been unlinked."""
        story, name, when = self._story, self._name, self._when
        lowers = story.reach([name], when, when, "down")[1:]
        others = [n for n in lowers if n not in story.line(name)]
        running = [
            n for n in others if story.rails[n].on.at(when) or story.rails[n].has("pull-down", when)
        ]
        if any(story.wiring(n)["switch"] or story.wiring(n)["family"] == "kernel" for n in running):
            return True
        wishes = self._wishes.wishes[name, "enabled"]
        since = max((w.begin for w in wishes if w.sure and w.end < when), default=-inf)
        unlinked = len(story.reach([name], since, when, "down")[1:]) > len(lowers)
        return unlinked or self._terms["always_on"]

    def _may_stay_as_found(self):
        """New limits or couplings, or a lost record, move no rail until it is asked to move."""
        story, name, when = self._story, self._name, self._when
        asked = [
            call.begin
            for call in story.calls
            if call.rail == name and call.succeeded and call.end < when
            if call.member in ("SetVoltage", "Hold", "UpdateHold", "Release")
        ]
        since = max(asked, default=-inf)
        versions = {
            repr([t[key] for key in ("min", "max", "coupled")])
            for t in story.terms(name, since, when)
        }
        if any(time > since for time in story.rails[name].forgot):
            return True
        changes = [v.begin for v in story.versions if since < v.begin < when]
        return len(versions) > 1 and any(
            len({value[:2] for _, _, value in story.rails[name].output.pieces(change, when)}) == 1
            for change in changes
        )

    def _is_left_for_boot(self):
        story = self._story
        done = [call for call in self._wishes.shutdowns if call.succeeded and call.end < self._when]
        terms = story.terms(self._name, self._wishes.shutdown_begun, self._when)
        plain = all(t["on_shutdown"] in FOR_BOOT and not t["coupled"] for t in terms)
        return done and plain and not story.rails[self._name].forgot

    def _holds(self):
        """The holds that the daemon lists are those that the calls have left."""
        wishes, name, when = self._wishes, self._name, self._when
        if not wishes.is_known(when):
            return
        listed = {h["Id"]: (h["Min"], h["Max"] or inf) for h in self.status["Holds"]}
        windows = wishes.possible_windows(name, when, when)
        limits = {(t.get("min"), t.get("max")) for t in self._story.terms(name, -inf, when)}
        for hold_id, window in listed.items():
            if not any(
                w.hold_id in (hold_id, -1) and ((w.floor, w.ceiling) == window or len(limits) > 1)
                for w in windows
            ):
                yield f"has a hold {window} that no call has left"
        for window in windows:
            if window.sure_from < when < window.sure_until and window.hold_id not in listed:
                yield f"has lost hold {window.hold_id}"


def _whole_profiles(story, wishes, when, reported):
    """A profile that a crash cut short has been applied to all of its rails, or to none."""
    for call in story.calls:
        if call.member != "ApplyProfile" or call.error != "NoDaemon" or call.end > when:
            continue
        (table, *others), applied = wishes.settings(call), {}
        undisturbed = not any(
            rail.faults or wishes.possible_windows(name, call.begin, when)
            for name, rail in story.rails.items()
        )
        for name, setting in table.items():
            for key, value in setting.items():
                rivals = [
                    w for w in wishes.wishes[name, key] if w.call is not call and w.begin < when
                ]
                if name not in reported or others or any(w.end >= call.begin for w in rivals):
                    continue
                if value in {w.value for w in rivals if w.until >= call.begin}:
                    continue
                if key == "voltage":
                    applied[name, key] = reported[name]["RequestedVoltage"] == value
                elif key == "enabled" and undisturbed:
                    applied[name, key] = (reported[name]["State"] == "on") == value
        if len(set(applied.values())) > 1:
            yield when, "no glitch", f"a profile has been applied in part, {applied}: {call}"

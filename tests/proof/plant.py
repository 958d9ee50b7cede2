"""Plants a bug in the daemon, and runs seeds until the checker complains: plant.py BUG

The guard is taken out too, so that it is the checker that finds the bug.
"""

import importlib.machinery
import sys

#: The module of each bug, the text that it replaces, its own text, and what the checker must say.
BUGS = {
    "flipped parity": (
        "chips.tps56921",
        "(code.bit_count() & 1)",
        "(~code.bit_count() & 1)",
        "must be even",
    ),
    "flipped parity, registers": (
        "chips.tps56x20",
        "VOUT, with_parity(",
        "VOUT, 128 ^ with_parity(",
        "must be odd",
    ),
    "skipped wait": ("runtime.chip_work", "step.wait_us / 1e6", "0", "the wait is"),
    "early reply": (
        "core.aims",
        "    if not rail.settled:\n        return False\n",
        "    if not rail.settled:\n        return rail.ramping\n",
        "a reply is true",
    ),
    "record written late": (
        "runtime.chip_work",
        "self._record_step(ahead, done=False)",
        "self._record_step(Step(self._level or step.level, ahead.wait_us), done=True)",
        "is too far",
    ),
    "large step": (
        "core.ramp",
        "max(voltage - max_step",
        "max(voltage - 2 * max_step",
        "is too far",
    ),
    "supply left for last": (
        "core.stopping",
        " and not waits\n",
        "\n",
        "is switched off while",
    ),
    "initial at each start": (
        "core.memory",
        "(saved.initial_due if saved else not found.spoilt)",
        "True",
        "no glitch",
    ),
    "write before a refusal": (
        "core.calls",
        "    checks.level_for_voltage(rail, microvolts)\n    return",
        "    if rail.chip and microvolts > 1_300_000:\n"
        "        rail.want(request=Level(rail.config.max_voltage))\n"
        "    checks.level_for_voltage(rail, microvolts)\n    return",
        "refusal is free",
    ),
    "limit ignored": (
        "config.limits",
        '("max_voltage", grid.down,',
        '("max_voltage", lambda v: v + 10_000,',
        "outside its limits",
    ),
    "no wait after a write to an unknown chip": (
        "core.approach",
        "max(rail.pace.move_us(voltage - place) for place in places)",
        "0",
        "the wait is",
    ),
    "resume undoes a newer request": (
        "core.wanted",
        "saved.without(new)",
        "saved.without(new._replace(request=None))",
        "wanted: ",
    ),
    "failed UpdateHold keeps its window": (
        "core.goals",
        "            if rail.changes.pop(call, None):\n",
        "            if change := rail.changes.pop(call, None):\n"
        "                if change.hold and change.hold.granted:\n"
        "                    rail.standing = changed(rail.standing, change, settled=True)\n",
        "that no call has left",
    ),
    "guess not cut": (
        "core.approach",
        "min(voltage, grid.down(high)) if chip.guessed else voltage",
        "voltage",
        "in range",
    ),
    "no journal": (
        "runtime.archive",
        "self._journal.save(self._unfinished)",
        "pass",
        "applied in part",
    ),
    "profile keeps its turns": (
        "core.goals",
        "        self._give_up_turn(call, rail)\n        if not call.unmet:",
        "        if not call.unmet:",
        "contained",
    ),
    "failed request stands": (
        "core.goals",
        "            if rail.changes.pop(call, None):\n",
        "            if change := rail.changes.pop(call, None):\n"
        "                if change.requests.request:\n"
        "                    rail.standing = changed(rail.standing, change, settled=True)\n",
        "belongs between",
    ),
    "stall never given up": ("runtime.lanes", "lane.stuck = True\n", "continue\n", "contained"),
    "victim never returns": (
        "core.stopping",
        "    rail.victim_of, rail.switched, rail.parked = None, False, False\n",
        "    if rail.victim_of not in (None, rail):\n        rail.want(enabled=False)\n"
        "    rail.victim_of, rail.switched, rail.parked = None, False, False\n",
        "is wanted, and off",
    ),
    "enable line not read back": (
        "core.known",
        "self.on != self.reads_on",
        "False",
        "was not settled",
    ),
    "cached reading trusted": (
        "core.known",
        "self.valued_at - self.age",
        "self.valued_at",
        "is too far",
    ),
    "fault flag ignored": (
        "core.evidence",
        "    pin.good = good\n",
        "    pin.good = good or pin is rail.flag\n    if pin is rail.flag:\n        return\n",
        "was not settled",
    ),
    "tied pin always speaks": (
        "core.ties",
        "all(_lets_go(other, rail) for other in rail.tied)",
        "True",
        "is not at rest",
    ),
    "no discharge": ("core.stopping", "rail.off_at > rail.agenda.now", "False", "discharge"),
    "no start delay": (
        "core.starting",
        "    if config.start_delay:",
        "    if False:",
        "start_delay",
    ),
    "supply does not rest": (
        "core.starting",
        "for each in starting:",
        "for each in (rail,):",
        "has rested",
    ),
    "starts_after ignored": (
        "core.starting",
        "rail.leaders + ahead",
        "ahead",
        "is good",
    ),
    "no dropout": ("core.arbiter", "-config.dropout", "config.dropout", "is too far from"),
    "offset turned round": (
        "core.arbiter",
        "-coupled.min_offset",
        "abs(coupled.min_offset)",
        "is too far from",
    ),
    "no settling": ("core.ramp", "if change else 0", "* 0", "was not settled"),
    "left on at shutdown": ("core.system", 'on_shutdown == "off"]', 'on_shutdown == ""]', "was on"),
    "guess too low": ("core.doubt", "max(places), True", "min(places), True", "undervolts"),
    "lowered before the clock": (
        "runtime.clock_work",
        "clock.read()\n",
        "ClockState(task.hertz, task.hertz)\n",
        "when the rail is lowered",
    ),
    "ceiling before the last wait": (
        "core.clocks",
        "bool(is_still) and not rail.wait_until(chip.ready_at)",
        "True",
        "gets a ceiling",
    ),
    "no drop in a fault": (
        "core.clocks",
        "    if rail.error or _is_going_off(rail):\n",
        "    if rail.phase.name == 'FAULT':\n        return chip.level.voltage\n"
        "    if rail.error or _is_going_off(rail):\n",
        "may run at",
    ),
    "raised ceiling left": (
        "core.clocks",
        "clock.at_most > ceiling and not clock.error",
        "False",
        "may run at",
    ),
    "ceiling dips at each start": (
        "core.clocks",
        "NO_VOLTAGE if rail.adopted else None",
        "NO_VOLTAGE",
        "by a restart",
    ),
    "clobbered bit": (
        "chips.registers",
        "registers(bits.register) & ~bits.mask | bits.value",
        "registers(bits.register) & ~bits.mask & ~0x40 | bits.value",
        "which nothing has named",
    ),
    "duty rounded down": ("chips.pwm", "if self.slope > 0", "if self.slope < 0", "off its grid"),
    "detour out of the limits": ("core.approach", "rail.pace, within)", "rail.pace)", "its limits"),
    "none": ("core.ramp", "import functools", "import functools", None),
}
NO_GUARD = ("core.guard", "    task = order.task\n", '    return ""\n')
MOST_SEEDS = 600
#: Where the search for a rare bug begins, to save time. It still goes through all the seeds of
#: its kind: those from 1000 on have the further parts, and clocks.
FIRST_SEED = {
    "record written late": 178,
    "profile keeps its turns": 102,
    "victim never returns": 80,
    "no discharge": 95,
    "fault flag ignored": 235,
    "supply does not rest": 83,
    "starts_after ignored": 308,
    "no journal": 297,
    "failed UpdateHold keeps its window": 75,
    "lowered before the clock": 1000,
    "ceiling before the last wait": 1000,
    "no drop in a fault": 1000,
    "raised ceiling left": 1000,
    "ceiling dips at each start": 1000,
    "clobbered bit": 1000,
    "duty rounded down": 1000,
    "detour out of the limits": 1040,
}


def plant(*edits):
    original = importlib.machinery.SourceFileLoader.get_code

    def get_code(loader, name):
        source = None
        for module, old, new in edits:
            if name == f"vregd.{module}":
                source = loader.get_source(name)
                assert source.count(old) == 1, "the bug has lost its place"
                source = source.replace(old, new)
        return original(loader, name) if source is None else compile(source, loader.path, "exec")

    importlib.machinery.SourceFileLoader.get_code = get_code


def main(bug):
    *edit, expected = BUGS[bug]
    plant(edit, NO_GUARD)
    from tests.proof.run import play
    from tests.proof.scenario import REFITTED, storm

    first = FIRST_SEED.get(bug, 0)
    base = first - first % REFITTED
    seeds = [*range(first, base + MOST_SEEDS), *range(base, first)]
    for seed in seeds if expected else [*range(10), *range(REFITTED, REFITTED + 10)]:
        for complaint in play(seed, *storm(seed)):
            if expected is None or expected in complaint:
                print(f"seed {seed}: {complaint}")
                return


if __name__ == "__main__":
    main(sys.argv[1])

"""Plays a scenario in the virtual world, and cuts a failing one down to a few steps."""

import contextlib
import itertools
from collections import Counter
from math import inf

from tests.proof import scenario
from tests.support import boards
from tests.support.world import Livelock, World
from vregd import names
from vregd.errors import InvalidConfig
from vregd.service import interfaces

LONGEST_REST = 60.0  # seconds after which a board that has not come to rest never will
STILL = 0.6  # seconds without a change that count as rest: longer than any poll or start


class Run:
    def __init__(self, seed, board):
        self.world = world = World(seed)
        self.tally = Counter()
        self._board, self._pause = board, 0.001
        self._clients = {name: name for name in (*scenario.CLIENTS, "refused")}
        self._generation = itertools.count()
        self._holds = {}  # by client and rail
        self._faults_end = 0.0
        self._at_once = inf  # how many calls may be under way together
        world.on_death = lambda: world.clock.at(world.clock.now + self._pause, world.start)

    def play(self, steps):
        """Gives the complaints."""
        world = self.world
        world.describe(self._board)
        if steps and steps[0][1] == "preset":
            world.circuit.presets, steps = steps[0][2], steps[1:]
        if steps and steps[0][1] == "at-once":
            self._at_once, steps = steps[0][2], steps[1:]
        if steps and steps[0][1] == "start":
            world.accept(world.load())
            self._fault(*steps[0][2:])
            steps = steps[1:]
        world.start()
        try:
            world.clock.run(0.3)
            for pause, verb, *arguments in steps:
                world.clock.run(pause)
                self._wait_for_room()
                self.tally[verb] += 1
                getattr(self, f"_{verb}")(*arguments)
            self._rest("")
        except Livelock as error:
            return [f"livelock: {error}"]
        return world.complaints()

    def _wait_for_room(self):
        world = self.world
        until = world.clock.now + LONGEST_REST
        while len(world._pending) >= self._at_once and world.clock.step(until):
            pass

    def _call(self, who, rail, member, *arguments):
        while not self.world.ready and self.world.clock.step():
            pass
        client = self._clients[who]
        key = client, rail
        if member == "Hold" and key in self._holds:
            member, arguments = "UpdateHold", (self._holds[key], *arguments)
        elif member == "Hold":
            arguments = (*arguments, "at random")
        elif member == "Release":
            arguments = (self._holds.pop(key, 1),)

        def done(result, error, message):
            self.tally[error or "succeeded"] += 1
            if member == "Hold" and result:
                self._holds.setdefault(key, result[0])

        interface = interfaces.RAIL if rail else interfaces.MANAGER
        where = (names.rail_path(rail), names.RAIL) if rail else (names.MANAGER_PATH, names.MANAGER)
        signature = interface.methods[member].in_signature
        self.world.call(client, *where, member, signature, arguments, done)

    def _leave(self, who):
        self.world.leave(self._clients[who])
        self._clients[who] = f"{who}{next(self._generation)}"

    def _fault(self, rail, fault, arguments):
        if fault.startswith("clock") and not self.world.circuit.nodes[rail].clocks:
            return  # the reload that would have added its clock has not been made
        self.world.inject(rail, fault, arguments)
        ends = self.world.clock.now + arguments["duration_us"] / 1e6
        self._faults_end = max(self._faults_end, ends)

    def _crash(self, at_write, pause, *call):
        self._pause = pause
        if call:
            self._call("c", *call)
        if at_write:
            self.world.crash_in = at_write
        else:
            self.world.kill()

    def _describe(self, board):
        """False if the loader refuses the board, which is then not used."""
        self.world.describe(board)
        try:
            self.world.load()
        except InvalidConfig:
            self.world.describe(self._board)
            return False
        return True

    def _restart(self, board):
        """With new limits, rates or couplings, but with the same rails in the same order."""
        same = all(
            name in self._board["rail"]
            and rail.get("after") == self._board["rail"][name].get("after")
            for name, rail in board["rail"].items()
        )
        if same and len(board["rail"]) == len(self._board["rail"]) and self._describe(board):
            self._board = board
        self.world.kill()

    def _reload(self, board):
        world = self.world
        if world.ready and self._describe(board):
            versions = len(world.log.entries(kind="board"))
            self._call("a", None, "Reload")
            world.clock.run(0.0025)
            if len(world.log.entries(kind="board")) > versions:
                self._board = board
            world.describe(self._board)

    def _rest(self, then):
        """Let the board come to rest. Then do something that must move nothing."""
        world = self.world
        self._settle()
        if not then:
            return
        since = world.clock.now
        if then == "refusals":
            for rail in self._board["rail"]:
                self._call("a", rail, "SetVoltage", 1_400_000)
                self._call("refused", rail, "Hold", 9_000_000, 0)
        elif then == "reload":
            self._call("a", None, "Reload")
        else:
            getattr(world, then)()
        self._settle()
        world.log.note(
            "quiet", since=since, promise="refusal is free" if then == "refusals" else "no glitch"
        )

    def _settle(self):
        world, entries = self.world, self.world.log.everything()
        world.crash_in = inf
        world.clock.run(max(self._faults_end - world.clock.now, 0))
        for _ in range(int(LONGEST_REST / STILL)):
            before = len(entries)
            world.clock.run(STILL)
            still = not any(e["kind"] != "i2c" or e["read"] is None for e in entries[before:])
            busy = (
                any(rail["State"] == "starting" for rail in world.report().values())
                if world.ready
                else True
            )
            if still and not busy and not world._pending:
                break
        if world.ready:
            world.log.note("rest", rails=world.report())
            world.clock.run(1e-6)
        else:
            world.errors.append("the daemon does not become ready")


@contextlib.contextmanager
def running(seed, board):
    run = Run(seed, board)
    try:
        yield run
    finally:
        run.world.close()


def play(seed, board, steps):
    with running(seed, board) as run:
        return run.play(steps)


def shrink(seed, board, steps, complaint):
    """Drop steps for as long as the same promise is still broken."""
    promise = complaint.partition(":")[0]

    def fails(fewer):
        return any(each.startswith(promise) for each in play(seed, board, fewer))

    size = len(steps) // 2
    while size:
        start, before = 0, len(steps)
        while start < len(steps):
            head, dropped, tail = steps[:start], steps[start : start + size], steps[start + size :]
            # Without its pauses if that still fails; else with them, to keep the timing.
            pause = round(sum(step[0] for step in dropped + tail[:1]), 6)
            timed = [(pause, *step[1:]) for step in tail[:1]] + tail[1:]
            fewer = next((head + rest for rest in (tail, timed) if fails(head + rest)), None)
            steps, start = (steps, start + size) if fewer is None else (fewer, start)
        size = size // 2 if size > 1 or len(steps) == before else 1
    return steps


def describe(seed, board, steps):
    """A failing run, for people."""
    lines = [f"seed {seed}; replay it with: python -m tests.proof.soak --seed {seed}"]
    lines += [boards.toml(board), *map(repr, steps), "", *play(seed, board, steps)[:5]]
    return "\n".join(lines)

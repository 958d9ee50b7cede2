"""A dry run: what would follow on the board if some changes were made now. It changes nothing."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from vregd.core import arbiter, report, tree, voltage
from vregd.core.known import OFF
from vregd.core.rail import Rail
from vregd.core.ramp import Level
from vregd.core.wanted import Change, Wanted, changed


class Move(NamedTuple):
    rail: str
    action: str  # see PlanProfile in dbus/io.vregd1.Manager.xml
    before: int = 0
    after: int = 0


def moves(changes: Mapping[Rail, Change]) -> list[Move]:
    """List the changes' effects: first the rails that go off, leaves first, then the rest."""
    rails = tree.connected(changes)
    wanted = {rail: rail.wanted for rail in rails}
    wanted |= {
        rail: changed(rail.wanted, change, settled=False) for rail, change in changes.items()
    }
    running = _running(rails, wanted)
    goals = _goals(running, wanted, changes)
    shown = [rail for rail in rails if not rail.members]
    going = [rail for rail in reversed(shown) if rail.phase is not OFF and rail not in running]
    found = [Move(rail.name, "off", report.voltage(rail)) for rail in going]
    for rail in shown:
        found += _moves_of(rail, wanted[rail], rail in running, goals.get(rail))
    return found


def _moves_of(rail: Rail, wanted: Wanted, runs: bool, goal: Level | None) -> Iterator[Move]:
    chip, eco_mode = rail.output, (wanted.options or {}).get("eco_mode")
    if not runs:
        if wanted.request and wanted.request != rail.wanted.request:
            yield Move(rail.name, "request", 0, wanted.request.voltage)
    elif rail.phase is OFF:
        yield Move(rail.name, "on", 0, (goal or chip.level).voltage)
    elif goal and (goal != chip.level or chip.assumed):
        yield Move(rail.name, "ramp", report.voltage(rail), goal.voltage)
    if eco_mode is not None and eco_mode != rail.options.get("eco_mode"):
        yield Move(rail.name, "eco-on" if eco_mode else "eco-off")


def _running(rails: Sequence[Rail], wanted: Mapping[Rail, Wanted]) -> set[Rail]:
    """Return the rails that would be on at the end."""
    asked: set[Rail] = set()  # needed by a hold or a start, its own or a dependant's
    kept: set[Rail] = set()  # asked, or needed by a dependant that stays on
    for rail in reversed(rails):
        its = wanted[rail]
        if its.holds or its.starting:
            asked.add(rail)
        stays = rail.watch or (rail.can_switch_off and its.enabled is not False)
        if rail in asked:
            asked.update(rail.needs)
        if rail in asked or rail in kept or (stays and rail.phase is not OFF):
            kept.update((rail, *rail.needs))

    running: set[Rail] = set()
    for rail in rails:
        if not rail.can_switch_off:
            runs = running.issuperset(rail.feeders) and (rail.switch_on or rail.phase is not OFF)
        elif rail.phase is not OFF:
            runs = rail in kept
        else:
            should_run = rail in asked or wanted[rail].enabled is not False
            is_blocked = rail.latch or rail.above.culprit or rail.error
            runs = should_run and not is_blocked and running.issuperset(rail.needs)
        if runs:
            running.add(rail)
    return running


def _goals(
    running: set[Rail], wanted: Mapping[Rail, Wanted], changes: Mapping[Rail, Change]
) -> dict[Rail, Level]:
    """Return the targets of the adjustable rails, except those that would stay parked."""
    goals: dict[Rail, Level] = {}
    for first in {rail.group[0] for rail in running}:
        group = [rail for rail in first.group if rail in running]
        demands = {r.name: voltage.demand(r, r.output, wanted[r]) for r in group}
        levels = arbiter.targets(arbiter.attainable(demands, first.links), first.links)[0]
        free = [r for r in group if not r.parked or (r in changes and changes[r].requests.request)]
        # A rail that moves or starts unparks the rails that are linked to it.
        moving = [
            rail
            for rail in group
            if rail.phase is OFF
            or (rail in free and (levels[rail.name] != rail.output.level or rail.output.assumed))
        ]
        for rail in moving:
            moving += [r for r in rail.linked if r in running and r not in moving]
        goals |= {rail: levels[rail.name] for rail in (*free, *moving) if rail.chip}
    return goals

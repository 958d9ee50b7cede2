"""Profiles: standing requests on several rails, made as one operation."""

from collections.abc import Mapping, Sequence

from vregd.config.model import BoardConfig, Setting
from vregd.core import aims, approach, checks, faults, switching, tree, voltage
from vregd.core.agenda import Agenda, News
from vregd.core.aims import Aim
from vregd.core.calls import ask_for_voltage
from vregd.core.goals import Call, Plan
from vregd.core.known import OFF
from vregd.core.preview import Move, moves
from vregd.core.rail import Rail
from vregd.core.ramp import Level
from vregd.core.wanted import Caller, Change, Requests, changed
from vregd.errors import Busy, NotFound, VregError
from vregd.text import quoted, suggest

#: In power-up order.
Asked = Mapping[Rail, Requests]


class Profiles:
    """A board's profiles, and which of them is in force."""

    def __init__(self, agenda: Agenda, last: str) -> None:
        self.last = last  # the one that was applied last
        self._last_serial = 0
        self.under_way: dict[Call, str] = {}
        self._agenda = agenda
        self._settings: Mapping[str, Mapping[str, Setting]] = {}
        self._rails: Mapping[str, Rail] = {}
        self._deviating: set[str] = set()  # the rails whose standing requests do not match `last`

    def configure(self, config: BoardConfig, rails: Mapping[str, Rail]) -> None:
        self._settings, self._rails = config.profiles, rails
        self.applied(self.last, self._last_serial)

    def rails(self, name: str) -> list[Rail]:
        """Return the profile's rails, and the shared lines that it switches, in power-up order."""
        if name not in self._settings:
            raise NotFound(f"there is no profile {quoted(name)}; {suggest(name, self._settings)}")
        return list(self._asked(self._settings[name]))

    def _asked(self, settings: Mapping[str, Setting]) -> Asked:
        asked = {}
        for name, setting in settings.items():
            rail = self._rails[name]
            if setting.enabled is not None:
                asked[rail.switcher] = Requests(enabled=setting.enabled)
            asked[rail] = _requests(rail, setting)
        return {rail: asked[rail] for rail in sorted(asked, key=lambda rail: rail.position)}

    @property
    def active(self) -> str:
        return self.last if self.last in self._settings and not self._deviating else ""

    @property
    def recorded(self) -> str:
        """The profile under way, which a new daemon would finish, or else the last one."""
        return next(reversed(self.under_way.values()), self.last)

    def applied(self, name: str, serial: int) -> None:
        """Note that the call `serial` applied a profile, unless a later call has finished first."""
        if serial >= self._last_serial:
            self.last, self._last_serial = name, serial
        self._deviating.clear()
        for rail in self._settings.get(self.last, ()):
            self.compare(self._rails[rail])
        self._agenda.out.board_changed = True

    def compare(self, rail: Rail) -> None:
        """Check again whether the rail's standing requests match the last profile."""
        if setting := self._settings.get(self.last, {}).get(rail.name):
            asked = _requests(rail, setting)
            if (standing(rail, asked) != asked) != (rail.name in self._deviating):
                self._deviating ^= {rail.name}
                self._agenda.out.board_changed = True

    def asked(self, name: str, call: Call, settings: Mapping[str, Setting]) -> Asked:
        """Return the requests for a call's profile. Raise Busy if a reload changed the profile."""
        if self._settings.get(name) != settings:
            raise Busy(f"a reload changed profile {name} while the call waited; try again")
        return {rail: call.unsuperseded(rail, each) for rail, each in self._asked(settings).items()}

    def settings(self, name: str) -> Mapping[str, Setting]:
        return self._settings[name]

    def apply(self, name: str, caller: Caller) -> Call:
        """Apply a profile, or roll all of it back if any part fails."""
        rails, who = self.rails(name), f"profile {name} ({caller})"
        settings = self._settings[name]

        def plan(call: Call) -> Plan:
            whole = plan_for(self.asked(name, call, settings), who)

            def commit() -> None:
                self.under_way[call] = name
                whole.commit()

            def conclude() -> None:
                del self.under_way[call]
                self.applied(name, call.serial)
                news = News("", "profile", f"profile {name}, by {caller}", {"Profile": name})
                self._agenda.out.news.append(news)

            def explain(errors: Sequence[VregError], undoing: Sequence[VregError]) -> VregError:
                self.under_way.pop(call, None)
                return whole.explain(errors, undoing)

            return whole._replace(commit=commit, conclude=conclude, explain=explain)

        return Call(rails, plan)

    def preview(self, name: str) -> list[Move]:
        """Return what `apply` would do now, or raise the error that it would be refused with."""
        self.rails(name)
        plan = plan_for(self._asked(self._settings[name]), "")
        for rail in plan.requires:
            if error := faults.trouble(rail):
                raise error
        return moves(plan.changes)


def disable_branch(rail: Rail, caller: Caller) -> Call:
    """Turn off a rail and all its dependants, as a profile that names them all would."""
    switching.check_switch(rail)
    rails = tree.branch(rail)

    def plan(call: Call) -> Plan:
        if tree.branch(rail) != rails:  # access was checked for the old list
            raise Busy(f"{rail.name}: a reload changed its dependants meanwhile; try again")
        switching.check_switch(rail)
        off = Requests(enabled=False)
        asked = {r: call.unsuperseded(r, off) for r in rails if r.switcher.config.has_switch}
        running = [r.name for r in reversed(rails) if r.phase is not OFF and not r.members]
        plan = plan_for(asked, f"DisableWithDependants by {caller}", actor=str(caller))
        return plan._replace(conclude=lambda: running)

    return Call(rails, plan)


def plan_for(asked: Asked, who: str, actor: str = "") -> Plan:
    """Plan the requests as one all-or-nothing call. Switch events name `actor`, or else `who`."""
    changes = {rail: Change(who, requests) for rail, requests in asked.items()}
    chain = _check(changes)
    staying = [rail for rail, requests in asked.items() if requests.enabled is not False]
    unreachable = [r for r in asked if (part := r.switch_part) and part.lost]
    required = [*chain, *staying, *(r for r in unreachable if r.phase is not OFF)]
    has_begun = False

    def commit() -> None:
        nonlocal has_begun
        has_begun = True
        begin(asked, actor or who)

    def explain(errors: Sequence[VregError], undoing: Sequence[VregError]) -> VregError:
        outcome = f"the rollback failed too: {undoing[0]}" if undoing else "it was rolled back"
        return errors[0].reworded(f"{errors[0]}; {outcome}") if has_begun else errors[0]

    return Plan(
        aims_for(asked, chain),
        changes,
        commit,
        recheck=[member for rail in required for member in (rail, *voltage.neighbours(rail))],
        requires=required,
        restores=[
            *asked,
            *tree.followers(asked),
            *(r for r in tree.with_followers(chain) if r.phase is OFF),
        ],
        explain=explain,
    )


def _requests(rail: Rail, setting: Setting) -> Requests:
    request = None
    if setting.voltage is not None:
        request = Level(setting.voltage)
    elif setting.regulation_mode is not None:
        request = checks.level_for_mode(rail, setting.regulation_mode)
    return Requests(request, setting.enabled, setting.eco_mode)


def standing(rail: Rail, like: Requests) -> Requests:
    """Return the rail's standing requests, but only the fields that are set in `like`."""
    own, switch = rail.standing, rail.switcher.standing
    options = {**(rail.found_options or {}), **rail.config.options, **(own.options or {})}
    eco_mode = options.get("eco_mode")
    return Requests(
        (own.request or rail.chip.level) if like.request and rail.chip else None,
        None if like.enabled is None else switch.enabled is not False or switch.starting,
        None if like.eco_mode is None or eco_mode is None else bool(eco_mode),
    )


def _check(changes: Mapping[Rail, Change]) -> list[Rail]:
    """Raise if the changes are not allowed. Otherwise return the rails that must come on."""
    leaving = frozenset(rail.switcher for rail, c in changes.items() if c.requests.enabled is False)
    for rail, change in changes.items():
        if change.requests.enabled is False and not rail.members:
            switching.check_stop(rail, leaving)
        if change.requests.request:
            checks.check_request(rail, change.requests.request)
            approach.check_way(rail, change)
    chain = switching.to_start([rail for rail, c in changes.items() if c.requests.enabled])
    switching.check_start(chain)
    proposed = {rail: changed(rail.wanted, c, settled=False) for rail, c in changes.items()}
    voltage.check_coupling(proposed, tree.with_followers(chain))
    return chain


def begin(asked: Asked, who: str) -> None:
    for rail, requests in asked.items():
        if requests.request:
            ask_for_voltage(rail)
        if requests.enabled is not None:
            switching.name_actor(rail, who, requests.enabled)


def aims_for(asked: Asked, chain: Sequence[Rail]) -> dict[Rail, Aim]:
    wanted = switching.stop_aims([rail for rail, r in asked.items() if r.enabled is False])
    wanted |= switching.start_aims(chain)
    for rail, requests in asked.items():
        if requests.enabled is not None:
            wanted[rail] = aims.regulating if requests.enabled else aims.off
        elif requests.request and rail in wanted:  # it goes off or comes on with another
            wanted[rail] = aims.both(wanted[rail], aims.at_voltage)
        elif requests.request:
            wanted[rail] = aims.at_voltage
        if requests.eco_mode is not None and requests.enabled is not False:
            wanted[rail] = aims.both(wanted.get(rail, aims.nothing), aims.configured)
    return wanted

"""Checks the rails against one another: their order, their dependencies and their devices."""

from collections.abc import Mapping
from typing import NamedTuple

from vregd.config import lines
from vregd.config.rail import has_switch, is_kernel_rail
from vregd.config.section import Section
from vregd.text import quoted, suggest

Rails = Mapping[str, Section]
#: Maps each rail, in power-up order, to all the rails that it needs, directly or indirectly.
Ancestry = Mapping[str, set[str]]

_VERBS = {
    "supply": "is fed by",
    "after": "needs",
    "enabled_by": "is enabled by",
    "starts_after": "starts after",
    "enable_gpio": "shares its enable line with a rail that waits for",
}


class Tree(NamedTuple):
    rails: Rails
    shared: Mapping[str, lines.Shared]
    above: Ancestry

    def on_line(self, name: str) -> tuple[str, ...]:
        """The rail, and those that share its enable line."""
        return self.shared[name].rails if name in self.shared else (name,)

    def with_value(self, name: str, key: str, value: object) -> str | None:
        """Returns this rail if it has the setting, or else a rail on its enable line that does."""
        candidates = (name, *self.on_line(name))
        return next((n for n in candidates if self.rails[n].values.get(key) == value), None)

    def can_switch_off(self, name: str) -> bool:
        return has_switch(self.rails[name]) and not self.with_value(name, "always_on", True)

    def feeders(self, name: str) -> list[str]:
        """The rail's enabler and its supply, in that order. It goes off when either does."""
        values = self.rails[name].values
        return [values[key] for key in ("enabled_by", "supply") if values.get(key) in self.rails]

    def nearest_switch(self, name: str) -> str | None:
        """The nearest rail that can be switched off to turn this rail off. It may be this rail."""
        candidates = [name]
        for candidate in candidates:
            if self.can_switch_off(candidate):
                return candidate
            if not is_kernel_rail(self.rails[candidate]):  # a kernel rail keeps its supply on
                candidates += [u for u in self.feeders(candidate) if u not in candidates]
        return None


def order(rails: Rails, shared: Mapping[str, lines.Shared]) -> Ancestry:
    """Sorts the rails in file order, but each after the rails that it waits for. Reports cycles."""

    def earlier(name: str) -> list[tuple[str, str]]:
        """The rails that must come on before this rail, as (key, rail name) pairs."""
        rail = rails[name]
        own = lines.needs(rail) + [("starts_after", n) for n in rail.values.get("starts_after", ())]
        outer = (*shared[name].needs, *shared[name].starts_after) if name in shared else ()
        named = {other for _, other in own}
        return own + [("enable_gpio", n) for n in dict.fromkeys(outer) if n not in named]

    above: dict[str, set[str]] = {}
    for first in rails:
        trail = [] if first in above else [(first, iter(earlier(first)))]
        keys: dict[str, str] = {}  # for each rail on the trail, the key that names the next rail
        while trail:
            name, needs = trail[-1]
            key, need = next(needs, ("", ""))
            keys[name] = key
            if not key:
                direct = [n for _, n in lines.needs(rails[name])]
                direct += shared[name].needs if name in shared else ()
                known = [n for n in direct if n in above]
                above[name] = {*known}.union(*(above[n] for n in known))
                trail.pop()
                del keys[name]
            elif need not in rails:
                rails[name].error(key, f"there is no rail {quoted(need)}", suggest(need, rails))
            elif need in keys:
                rails[name].error(key, _cycle(keys, need), "remove one of the links")
            elif need not in above:
                trail.append((need, iter(earlier(need))))
    return above


def _cycle(keys: Mapping[str, str], start: str) -> str:
    names = list(keys)
    loop = names[names.index(start) :]
    links = (f"{_VERBS[keys[a]]} {b}" for a, b in zip(loop, [*loop[1:], start], strict=True))
    return f"this makes a cycle: {start} {', which '.join(links)}"


def check(tree: Tree) -> None:
    _check_addresses(tree.rails)
    _check_devices(tree.rails)
    switchable = {name for name in tree.rails if tree.can_switch_off(name)}
    off = {name: tree.with_value(name, "initial", "off") for name in tree.rails}
    for name, rail in tree.rails.items():
        for upper in sorted(tree.above[name]):
            if rail.values.get("always_on") and upper in switchable:
                cause = f"it depends on {upper}, which can be turned off"
                rail.error("always_on", cause, f"make {upper} always_on too")
            # lines.check has already reported a conflict between rails on the same line.
            if rail.values.get("initial") == "on" and off[upper] not in (None, *tree.on_line(name)):
                how = (
                    ""
                    if off[upper] == upper
                    else f"shares its enable line with {off[upper]}, which "
                )
                cause = f'it needs {upper}, which {how}has initial = "off"'
                rail.error("initial", cause, "change one of the two")


def _check_addresses(rails: Rails) -> None:
    users: dict[str, str] = {}
    for name, rail in rails.items():
        values = rail.values
        if "part" in values and values.get("bus") and "address" in values:
            what = f"{values['address']:#04x} on {values['bus'].identity}"
            if (user := users.setdefault(what, name)) != name:
                cause = f"{what} is the address of {user} already"
                rail.error("address", cause, "check the schematic")


def _check_devices(rails: Rails) -> None:
    users: dict[tuple[str, str], str] = {}
    for name, rail in rails.items():
        pwm, regulator = rail.values.get("pwm"), rail.values.get("regulator")
        for key, what in (("pwm", pwm and pwm.identity), ("regulator", regulator)):
            if what and (user := users.setdefault((key, what), name)) != name:
                cause = f"{what} is the {key} of {user} already"
                rail.error(key, cause, "check the schematic, or describe both as one rail")

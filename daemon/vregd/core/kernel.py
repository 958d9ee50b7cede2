"""Rails that a kernel driver owns. The daemon reads them at each poll, and changes nothing.

Such a rail is on or off as the kernel says. When it goes off, its dependants treat that as a supply
fault, because the daemon had no chance to turn them off first.
"""

from vregd.core.known import OFF, ON, Feed, Watch
from vregd.core.rail import Rail
from vregd.errors import NotSupported
from vregd.hardware import RegulatorState
from vregd.text import quoted

#: The kernel's flags that mean that the output is not what it should be. The others only warn.
FAULTS = ("over_temp", "over_current", "under_voltage", "regulation_out", "fail")


def refuse_change(rail: Rail) -> None:
    if name := rail.config.regulator:
        raise NotSupported(
            f"{rail.name}: a kernel driver owns the regulator {quoted(name)}, so the daemon only "
            "watches it; change it through the devices that it feeds"
        )


def allow_stop(rail: Rail, switcher: Rail) -> bool:
    """Whether a fresh reading shows the kernel rail still off, so its supply may go off."""
    if not rail.watch or rail.phase is not OFF or rail.cut_off:
        return True
    if switcher.phase is not ON or switcher.victim_of:
        return True
    switcher.wait_for(rail)
    since = switcher.query_since = (
        rail.agenda.now if switcher.query_since is None else switcher.query_since
    )
    is_coming_on = rail.switch_on and rail.above.feed is Feed.UP
    return rail.has_read(rail.watch, since) and not is_coming_on


def take_state(rail: Rail, watch: Watch, state: RegulatorState) -> None:
    before, watch.state = watch.state, state
    for flag in _flags(state):
        if flag not in _flags(before):
            rail.event("flag", f"the kernel reports {flag}", Flag=flag)


def _flags(state: RegulatorState | None) -> list[str]:
    """Return the flags that are set.

    Ignore them while the output is off: under-voltage is normal.
    """
    return [flag for flag, is_set in state.flags.items() if is_set] if state and state.on else []


def fault(watch: Watch) -> str:
    flags = [flag for flag in _flags(watch.state) if flag in FAULTS]
    return f"the kernel reports {', '.join(flags)}" if flags else ""


def thermal(watch: Watch) -> str | None:
    """Return the thermal alarm level from the kernel's flags, or None if the driver has none."""
    flags = watch.state.flags if watch.state and not watch.lost else {}
    if not flags.keys() & {"over_temp", "over_temp_warn"}:
        return None
    return (
        "shutdown" if flags.get("over_temp") else "warning" if flags.get("over_temp_warn") else "ok"
    )

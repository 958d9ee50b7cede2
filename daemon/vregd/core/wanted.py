"""What has been asked of a rail. Nothing here describes the state of the hardware."""

from collections.abc import Mapping
from typing import NamedTuple

from vregd.core.ramp import Level


class Caller:
    """A client of the daemon. `owner` is unique to its connection, even across message buses."""

    def __init__(self, owner: str, uid: int, pid: int) -> None:
        self.owner = owner
        self.uid = uid
        self.pid = pid
        self.gone = False

    def __str__(self) -> str:
        return f"uid {self.uid}, pid {self.pid}"


class Hold(NamedTuple):
    id: int
    floor: int  # on the grid; 0 is no bound
    ceiling: int
    reason: str
    owner: str
    uid: int
    pid: int
    granted: bool  # False until the caller can know the id; such a hold dies with the daemon
    key: str = ""  # by which its process can find it again, on any connection


class Requests(NamedTuple):
    """The standing requests that a profile can make. None leaves one as it is."""

    request: Level | None = None
    enabled: bool | None = None
    eco_mode: bool | None = None

    def without(self, other: "Requests") -> "Requests":
        """Return these requests without the fields that `other` sets."""
        return Requests._make(a if b is None else None for a, b in zip(self, other, strict=True))

    def filled_from(self, other: "Requests") -> "Requests":
        return Requests._make(b if a is None else a for a, b in zip(self, other, strict=True))

    def or_none(self) -> "Requests | None":
        return None if self == Requests() else self


class Wanted(NamedTuple):
    request: Level | None = None  # None until the rail has been seen: then it is what was found
    holds: tuple[Hold, ...] = ()
    enabled: bool | None = None  # None until the rail has been seen, as for `request`
    starting: bool = False  # becomes `enabled` if the start succeeds, and is dropped if it fails
    latch: str = ""  # why the daemon keeps it off
    options: dict[str, str | int | bool] | None = None  # the options that a client has set
    before_sleep: Requests | None = None  # what a resume brings back
    for_boot: bool = False  # `on_shutdown` decides the voltage
    last_change: str = ""
    requested_by: str = ""  # empty if `request` is what was found
    unseen: Requests | None = None  # the requests of a sleep that replaced nothing known


class Change(NamedTuple):
    """What one call asks of one rail."""

    who: str  # for LastChange
    requests: Requests = Requests()
    hold: Hold | None = None  # a new one, or a new window for the one with this id
    fault_response: str | None = None
    clears_latch: bool = False


def changed(wanted: Wanted, change: Change, settled: bool) -> Wanted:
    """Return `wanted` with a change applied.

    `settled` means that it can no longer be rolled back.
    """
    request, holds, enabled, starting, latch, options, saved, for_boot, _, asker, unseen = wanted
    new = change.requests
    if new.request is not None:
        request, for_boot, asker = new.request, False, change.who
    if new.enabled is not None:
        starting = new.enabled and not settled
        enabled = enabled if starting else new.enabled
    if new.eco_mode is not None:
        options = _with(options, "eco_mode", new.eco_mode)
    if change.fault_response is not None:
        options = _with(options, "fault_response", change.fault_response)
    if hold := change.hold:
        hold = hold._replace(granted=True) if settled else hold
        holds, for_boot = tuple(sorted((*(h for h in holds if h.id != hold.id), hold))), False
    if change.clears_latch:
        latch = ""
    if saved is not None:  # a resume must not undo what was asked after the sleep began
        saved, unseen = saved.without(new), unseen and unseen.without(new).or_none()
    who = change.who
    return Wanted(
        request, holds, enabled, starting, latch, options, saved, for_boot, who, asker, unseen
    )


def seen(wanted: Wanted, found: Requests) -> Wanted:
    """Return `wanted` with what has been found saved for the resume, if a sleep had not seen it."""
    if not wanted.unseen or not wanted.before_sleep:
        return wanted
    missing = found.without(found.without(wanted.unseen))
    saved = wanted.before_sleep.filled_from(missing)
    return wanted._replace(before_sleep=saved, unseen=wanted.unseen.without(found).or_none())


def without_unseen(wanted: Wanted) -> Wanted:
    """Withdraw the `unseen` requests, so that the rail is taken over as it is found."""
    request, enabled, eco_mode = wanted.unseen or Requests()
    if request is not None:
        wanted = wanted._replace(request=None, requested_by="")
    if enabled is not None:
        wanted = wanted._replace(enabled=None)
    if eco_mode is not None:
        options = {key: v for key, v in (wanted.options or {}).items() if key != "eco_mode"}
        wanted = wanted._replace(options=options)
    return wanted._replace(unseen=None)


def _with(
    options: Mapping[str, str | int | bool] | None, key: str, value: str | bool
) -> dict[str, str | int | bool]:
    return {**(options or {}), key: value}

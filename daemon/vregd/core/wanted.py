"""What has been asked of a rail. Nothing here describes the state of the hardware."""

from collections.abc import Mapping
from typing import NamedTuple

from vregd.core.ramp import Level

#: In `before_sleep`, stands for the voltage of a rail that has not yet been seen to regulate.
AS_FOUND = Level(0, internal=False)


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
    request, holds, enabled, starting, latch, options, before_sleep, for_boot, _, asker = wanted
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
    if before_sleep is not None:  # a resume must not undo what was asked after the sleep began
        before_sleep = before_sleep.without(new)
    return Wanted(
        request, holds, enabled, starting, latch, options, before_sleep, for_boot, change.who, asker
    )


def _with(
    options: Mapping[str, str | int | bool] | None, key: str, value: str | bool
) -> dict[str, str | int | bool]:
    return {**(options or {}), key: value}

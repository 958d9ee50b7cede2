"""Reads rail records of format 1. Board and step records only gained fields, so need no upgrade."""

from typing import NamedTuple

from vregd.core.memory import RailRecord
from vregd.core.ramp import Level
from vregd.core.wanted import Hold, Requests, Wanted


class Intent(NamedTuple):
    """A rail's record in format 1."""

    request: Level | None = None
    holds: tuple[Hold, ...] = ()
    enabled: bool = False  # should run, whether or not it can just now
    on_loan: bool = False  # ... but only for as long as a hold or a dependant needs it
    waiting: bool = False  # ... and was turned off by the daemon, to return with what it needs
    switched_at: float = 0.0
    latch: str = ""
    found_options: dict[str, str | int | bool] | None = None
    asked_options: dict[str, str | int | bool] | None = None
    default_due: bool = False
    initial_due: bool = False
    before_sleep: Requests | None = None
    fault_count: int = 0
    last_change: str = ""

    def upgraded(self) -> RailRecord:
        wanted = Wanted(
            request=self.request,
            holds=self.holds,
            enabled=self.enabled and not self.on_loan,
            latch=self.latch,
            options=self.asked_options,
            before_sleep=self.before_sleep,
            last_change=self.last_change,
        )
        return RailRecord(
            wanted,
            switched=self.enabled and not self.waiting and not self.latch,
            switched_at=self.switched_at,
            parked=not self.default_due,
            terms="",
            found_options=self.found_options,
            fault_count=self.fault_count,
            initial_due=self.initial_due,
        )


#: Maps each record type whose layout has changed to its format 1 type.
UPGRADES: dict[type, type[Intent]] = {RailRecord: Intent}

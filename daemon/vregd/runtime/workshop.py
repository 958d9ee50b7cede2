"""What the devices of all rails share."""

from collections.abc import Callable
from typing import Any

from vregd.errors import VregError
from vregd.hardware import EnableLine, Platform, SenseLine
from vregd.runtime.lanes import Errand, Lane, Lanes, once
from vregd.runtime.scheduler import Scheduler

# Seconds for which an access may hang before its device counts as stuck.
GPIO_TIMEOUT = SYSFS_TIMEOUT = 2.0
DISCOVERY_TIMEOUT = 10.0


class Workshop:
    def __init__(self, platform: Platform, scheduler: Scheduler, lanes: Lanes) -> None:
        self.platform = platform
        self.scheduler = scheduler
        self.lanes = lanes

    def gpio_lane(self, line: EnableLine | SenseLine) -> Lane:
        return self.lanes.lane(line.device, GPIO_TIMEOUT)

    def chore(self, lane: Lane, function: Callable[[], None]) -> None:
        """Work whose outcome nobody waits for."""
        self.lanes.run(lane, Errand(None, lambda value, error: None), once(function))

    def find(self, find: Callable[[], object], errand: Errand, then: Callable[[Any], None]) -> None:
        """Look for a line, as the first part of an errand."""
        done = errand.done

        def found(line: object, error: VregError | None) -> None:
            errand.done = done
            if error:
                done(None, error)
            else:
                then(line)

        errand.done = found
        self.lanes.run(self.lanes.lane("discovery", DISCOVERY_TIMEOUT), errand, once(find))

"""The platform, scheduler and lanes that the devices of all rails share."""

from collections.abc import Callable
from typing import Any

from vregd.errors import VregError
from vregd.hardware import EnableLine, Platform, SenseLine
from vregd.runtime.lanes import Lane, Lanes, WorkItem, once
from vregd.runtime.scheduler import Scheduler

# Seconds for which an access may hang before its device counts as stuck.
GPIO_TIMEOUT = SYSFS_TIMEOUT = 2.0
DISCOVERY_TIMEOUT = 10.0


class DeviceContext:
    def __init__(self, platform: Platform, scheduler: Scheduler, lanes: Lanes) -> None:
        self.platform = platform
        self.scheduler = scheduler
        self.lanes = lanes

    def gpio_lane(self, line: EnableLine | SenseLine) -> Lane:
        return self.lanes.lane(line.device, GPIO_TIMEOUT)

    def run_detached(self, lane: Lane, function: Callable[[], None]) -> None:
        """Run a function on a lane, and ignore its result."""
        self.lanes.run(lane, WorkItem(None, lambda value, error: None), once(function))

    def find(self, find: Callable[[], object], item: WorkItem, then: Callable[[Any], None]) -> None:
        """Look up a GPIO line on the discovery lane, and pass it to `then`.

        An error fails `item`.
        """
        done = item.done

        def found(line: object, error: VregError | None) -> None:
            item.done = done
            if error:
                done(None, error)
            else:
                then(line)

        item.done = found
        self.lanes.run(self.lanes.lane("discovery", DISCOVERY_TIMEOUT), item, once(find))

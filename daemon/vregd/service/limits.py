"""How much one client may ask for. Each limit lies well above real use."""

from collections import defaultdict
from time import monotonic

from vregd.errors import Busy

CALLS_OF_A_CLIENT_ON_A_RAIL = 64
CALLS_OF_A_CLIENT = 256
CALLS_ON_A_RAIL = 256
STATUS_READS = 20  # per second and rail, shared by all clients that may not change the rail
BULK_ENTRIES = 50_000  # per second and client, in replies with events, traces or objects


class Bucket:
    """A token bucket that refills at `rate` per second, and holds one second's worth.

    One large draw may take it below zero.
    """

    def __init__(self, rate: float) -> None:
        self._rate = self._level = rate
        self._time = monotonic()

    def has_room(self) -> bool:
        now = monotonic()
        self._level = min(self._level + (now - self._time) * self._rate, self._rate)
        self._time = now
        return self._level >= 1

    def draw(self, amount: float) -> None:
        self._level -= amount


def buckets(rate: float) -> defaultdict[str, Bucket]:
    return defaultdict(lambda: Bucket(rate))


class Queues:
    """Counts the calls that have arrived and are not yet answered."""

    def __init__(self) -> None:
        # Both count by (sender, path). The first also has a total for each sender, and the second
        # for each path. A Counter would be slower.
        self._of_clients: dict[str | tuple[str, str], int] = {}
        self._on_objects: dict[str | tuple[str, str], int] = {}

    def enter(self, sender: str, path: str) -> None:
        """Count a call against its sender, even before the sender has been identified."""
        counts = self._of_clients
        in_all, here = counts.get(sender, 0), counts.get((sender, path), 0)
        if here >= CALLS_OF_A_CLIENT_ON_A_RAIL or in_all >= CALLS_OF_A_CLIENT:
            raise Busy("too many of this client's calls are waiting; wait for their replies")
        counts[sender], counts[sender, path] = in_all + 1, here + 1

    def leave(self, sender: str, path: str) -> None:
        _count_down(self._of_clients, sender, (sender, path))

    def enter_rail(self, sender: str, path: str) -> None:
        """Count a call against its rail. This is only for clients that may change the rail."""
        counts = self._on_objects
        in_all, own = counts.get(path, 0), counts.get((sender, path), 0)
        # A client's first call always gets in, so that no flood can lock the governor out.
        if own and in_all >= CALLS_ON_A_RAIL:
            raise Busy("too many calls are waiting on this rail; make one at a time")
        counts[path], counts[sender, path] = in_all + 1, own + 1

    def leave_rail(self, sender: str, path: str) -> None:
        _count_down(self._on_objects, path, (sender, path))


def _count_down(counts: dict[str | tuple[str, str], int], *keys: str | tuple[str, str]) -> None:
    for key in keys:
        if (count := counts.pop(key)) > 1:
            counts[key] = count - 1

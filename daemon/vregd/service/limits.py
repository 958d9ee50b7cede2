"""How much one client may ask for. Each limit lies well above real use."""

from collections import defaultdict
from time import monotonic

from vregd.errors import Busy

CALLS_OF_A_CLIENT_ON_A_RAIL = 64
CALLS_OF_A_CLIENT = 256
CALLS_ON_A_RAIL = 256
STATUS_READS = 20  # a second, of one rail, by all who may not change it together
BULK_ENTRIES = 50_000  # a second, in the events, traces and object lists sent to one client


class Bucket:
    """Refills at `rate` a second and holds a second's worth. One large draw may overdraw it."""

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
        # Each counts by a name, and by sender and path. A Counter would be slower.
        self._of_clients: dict[str | tuple[str, str], int] = {}
        self._on_objects: dict[str | tuple[str, str], int] = {}

    def enter(self, sender: str, path: str) -> None:
        """Every call counts against its sender, from before the bus has said who that is."""
        counts = self._of_clients
        in_all, here = counts.get(sender, 0), counts.get((sender, path), 0)
        if here >= CALLS_OF_A_CLIENT_ON_A_RAIL or in_all >= CALLS_OF_A_CLIENT:
            raise Busy("too many of this client's calls are waiting; wait for their replies")
        counts[sender], counts[sender, path] = in_all + 1, here + 1

    def leave(self, sender: str, path: str) -> None:
        _count_down(self._of_clients, sender, (sender, path))

    def join(self, sender: str, path: str) -> None:
        """Only the calls of those who may change a rail count against the rail."""
        counts = self._on_objects
        in_all, own = counts.get(path, 0), counts.get((sender, path), 0)
        # A client's first call always gets in, so that no flood can lock the governor out.
        if own and in_all >= CALLS_ON_A_RAIL:
            raise Busy("too many calls are waiting on this rail; make one at a time")
        counts[path], counts[sender, path] = in_all + 1, own + 1

    def part(self, sender: str, path: str) -> None:
        _count_down(self._on_objects, path, (sender, path))


def _count_down(counts: dict[str | tuple[str, str], int], *keys: str | tuple[str, str]) -> None:
    for key in keys:
        if (count := counts.pop(key)) > 1:
            counts[key] = count - 1

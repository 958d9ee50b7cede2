"""How much one client may ask for. Each limit lies well above real use."""

from collections import Counter, defaultdict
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
        self._of_clients: Counter[str | tuple[str, str]] = Counter()
        self._on_objects: Counter[str | tuple[str, str]] = Counter()

    def enter(self, sender: str, path: str) -> None:
        """Every call counts against its sender, from before the bus has said who that is."""
        counts = self._of_clients
        if (
            counts[sender, path] >= CALLS_OF_A_CLIENT_ON_A_RAIL
            or counts[sender] >= CALLS_OF_A_CLIENT
        ):
            raise Busy("too many of this client's calls are waiting; wait for their replies")
        counts[sender] += 1
        counts[sender, path] += 1

    def leave(self, sender: str, path: str) -> None:
        _count_down(self._of_clients, sender, (sender, path))

    def join(self, sender: str, path: str) -> None:
        """Only the calls of those who may change a rail count against the rail."""
        counts = self._on_objects
        # A client's first call always gets in, so that no flood can lock the governor out.
        if counts[sender, path] and counts[path] >= CALLS_ON_A_RAIL:
            raise Busy("too many calls are waiting on this rail; make one at a time")
        counts[path] += 1
        counts[sender, path] += 1

    def part(self, sender: str, path: str) -> None:
        _count_down(self._on_objects, path, (sender, path))


def _count_down(counts: Counter[str | tuple[str, str]], *keys: str | tuple[str, str]) -> None:
    for key in keys:
        if counts[key] > 1:
            counts[key] -= 1
        else:
            del counts[key]

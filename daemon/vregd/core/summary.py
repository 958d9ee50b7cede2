"""What a rail knows of the rails above and below it. `tree` keeps this up to date."""

from typing import TYPE_CHECKING, NamedTuple

from vregd.core.known import Feed

if TYPE_CHECKING:
    from vregd.core.rail import Rail


class Above(NamedTuple):
    """The state of the rails that a rail needs. Its feeders are its supply and its enabler."""

    feed: Feed = Feed.UP  # the worse of `input` and `gate`
    culprit: "Rail | None" = None  # a needed rail that has failed
    leaving: "Rail | None" = None  # a needed rail that goes off once its dependants are off
    suspect: bool = False  # a feeder's power-good is bad, and that may or may not be a fault
    polled: "tuple[Rail, ...]" = ()  # the closest feeders whose faults show only when polled
    input: Feed = Feed.UP  # from its supply
    gate: Feed = Feed.UP  # from its enabler


class Below:
    """A rail's direct dependants, grouped by how they, or rails below them, constrain it."""

    def __init__(self) -> None:
        self.holding: dict[Rail, None] = {}  # has a hold, or is being started
        self.staying: dict[Rail, None] = {}  # runs, and is to go on running
        self.running: dict[Rail, None] = {}  # must be off first, and can be
        self.trailing: dict[Rail, None] = {}  # starts after it, and is going off as well
        self.exposed: dict[Rail, None] = {}  # would be harmed, or start out of turn, if it were fed

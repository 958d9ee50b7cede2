"""A rail's recent past, for timing diagrams."""

from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vregd.core.agenda import Agenda

VOLTAGE_SAMPLES_KEPT = 512
LOGIC_SAMPLES_KEPT = 64  # for each other signal
UNKNOWN = -1

#: Microseconds, signal and value.
Sample = tuple[int, str, int]


class Trace:
    """Each signal has its own ring, so that a busy one cannot flush the rest."""

    def __init__(self, name: str, agenda: "Agenda") -> None:
        self._name, self._agenda = name, agenda
        self._rings: dict[str, deque[tuple[int, int]]] = {}

    def note(self, signal: str, value: int, when: float) -> None:
        if sample := self._add(int(when * 1e6), signal, int(value)):
            self._agenda.out.samples.append((self._name, sample))

    def resume(self, earlier: Iterable[Sample]) -> None:
        """Load an earlier daemon's samples. Each signal is then unknown until it is seen again."""
        now = self._agenda.now
        for sample in earlier:
            if sample[0] <= now * 1e6:
                self._add(*sample)
        for signal in self._rings:
            self.note(signal, UNKNOWN, now)

    def samples(self) -> list[Sample]:
        return [(when, signal, v) for signal, ring in self._rings.items() for when, v in ring]

    def _add(self, when: int, signal: str, value: int) -> Sample | None:
        ring = self._rings.get(signal)
        if ring is None:
            kept = VOLTAGE_SAMPLES_KEPT if signal == "voltage" else LOGIC_SAMPLES_KEPT
            ring = self._rings[signal] = deque(maxlen=kept)
        elif ring[-1][1] == value:
            return None
        else:
            when = max(when, ring[-1][0])
        ring.append((when, value))
        return when, signal, value

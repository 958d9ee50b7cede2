"""A rail's recent past, for timing diagrams."""

from collections import deque

VOLTAGE_SAMPLES_KEPT = 512
LOGIC_SAMPLES_KEPT = 64  # for each other signal
UNKNOWN = -1


class Trace:
    """Each signal has its own ring, so that a busy one cannot flush the rest."""

    def __init__(self) -> None:
        self._rings: dict[str, deque[tuple[float, int]]] = {}

    def note(self, signal: str, value: int, when: float) -> None:
        ring = self._rings.get(signal)
        if ring is None:
            kept = VOLTAGE_SAMPLES_KEPT if signal == "voltage" else LOGIC_SAMPLES_KEPT
            self._rings[signal] = deque([(when, int(value))], maxlen=kept)
        elif ring[-1][1] != value:
            ring.append((max(when, ring[-1][0]), int(value)))

    def samples(self) -> list[tuple[int, str, int]]:
        return [
            (int(when * 1e6), signal, value)
            for signal, ring in self._rings.items()
            for when, value in ring
        ]

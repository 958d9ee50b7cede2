"""A simulated clock. Its governor always wants the top frequency, and obeys its ceiling late.

As in cpufreq, a write only queues a request. The request takes effect between two changes of
frequency, so a change in progress completes first, even an upward one.
"""

import contextlib
import os
import struct
from typing import TYPE_CHECKING

from vregd.config.model import ClockConfig

if TYPE_CHECKING:
    from vregd.sim.circuit import Circuit
    from vregd.sim.node import Node

REQUEST_TIME = 2e-3  # seconds until a request is looked at
CHANGE_TIME = 1e-3
_STATE = struct.Struct("<QQQ")


class Governor:
    """The caller of each method holds the circuit's lock."""

    def __init__(self, circuit: "Circuit", node: "Node", config: ClockConfig) -> None:
        self._circuit, self.node, self.config = circuit, node, config
        self._request = 0  # until the first one, the clock stays where the bootloader left it
        self.ceiling = self.frequency = self.top
        self._busy = False
        self._state_fd: int | None = None

    @property
    def top(self) -> int:
        return self.config.points[-1][0]

    def boot(self, now: float, state_fd: int | None, at_top: bool) -> None:
        """Start the clock, and restore its state from the file if the file has any."""
        self._state_fd, chip = state_fd, self.node.chip
        state = b"" if state_fd is None else os.pread(state_fd, _STATE.size + 1, 0)
        if len(state) == _STATE.size:
            self._request, self.ceiling, self.frequency = _STATE.unpack(state)
        elif not at_top:
            self.frequency = self.config.ceiling(chip.setpoint if chip.regulating else 0)
        self._show(now)
        self.wake(now)

    def request(self, now: float, hertz: int, by: str) -> None:
        self._request = max(hertz, 1)
        self._circuit.log(now, self.node, "ceiling", clock=self.config.name, frequency=hertz, by=by)
        self._save()
        self.wake(now)

    def lift(self) -> None:
        """Simulate another program that raises the ceiling to the top frequency."""
        self.request(self._circuit.catch_up(), self.top, by="other")

    def wake(self, now: float) -> None:
        if self._request and not self._busy:
            self._busy = True
            self._circuit.at(now + self._circuit.lag(REQUEST_TIME), self._govern)

    def _govern(self, now: float) -> None:
        table = [hertz for hertz, _ in self.config.points]
        self.ceiling = max((hertz for hertz in table if hertz <= self._request), default=table[0])
        self._save()
        self._busy = self.frequency != self.ceiling and not self.node.clock_stuck
        if self._busy:
            self._circuit.at(now + self._circuit.lag(CHANGE_TIME), self._arrive)

    def _arrive(self, now: float) -> None:
        self.frequency = self.ceiling
        self._show(now)
        self._govern(now)

    def _show(self, now: float) -> None:
        self._circuit.log(now, self.node, "clock", clock=self.config.name, frequency=self.frequency)
        self._save()

    def _save(self) -> None:
        if self._state_fd is not None:
            with contextlib.suppress(OSError):
                state = _STATE.pack(self._request, self.ceiling, self.frequency)
                os.pwrite(self._state_fd, state, 0)

"""One simulated rail, and the lines that run from rails to the SoC."""

import math
import threading
from collections.abc import Callable

from vregd.config.model import RailConfig
from vregd.hardware import Edge, LineSpec
from vregd.sim.converter import I2cConverter
from vregd.sim.governor import Governor
from vregd.sim.models import model
from vregd.sim.unbussed import Unbussed

#: What the SoC does to an enable line. It may release the line with its own pull-down on.
LOW, HIGH, FLOATING, PULLED_DOWN = range(4)
LOAD = 1_500_000  # microamperes that each rail draws


class Node:
    """A rail's converter, its pins, and its injected faults."""

    def __init__(self, config: RailConfig) -> None:
        self.name = config.name
        self.config = config
        self.chip = model(config)
        self.port = self.chip if isinstance(self.chip, I2cConverter) and config.bus else None
        self.supply: Node | None = None
        self.enabler: Node | None = None
        self.fed: list[Node] = []  # the nodes whose input or EN this one drives
        self.same_enable = [self]
        self.inputs: list[Input] = []
        self.clocks: list[Governor] = []
        self.driven = FLOATING
        self.gap_unseen = False  # it has stopped since its edges were last fetched
        self.stopped: tuple[float, int] = -math.inf, 0  # when, and at which voltage
        self.shown: tuple[bool, int, bool] | None = None
        self.scheduled_at = math.inf
        self.state_fd: int | None = None

        self.browned_out = False
        self.glitching = False
        self.pulses = 0  # zero-length pulses that power-good is about to make
        self.pulled_down = False  # by a resistor on its enable line
        self.output_only = False  # its enable line cannot be released
        self.nacks = 0.0  # how many transfers are still to fail, or to lose their ACK
        self.lost_acks = 0.0
        self.nack_errno = 0
        self.flowing = threading.Event()  # clear while transfers stall
        self.flowing.set()
        self.transfer_time = 0.0
        self.crash: tuple[int, bool] | None = None  # at which write, and whether after it
        self.sensors_fail = False
        self.measured: int | None = None
        self.load = LOAD
        self.gates = {"pwm": threading.Event(), "clock": threading.Event()}  # like `flowing`
        for gate in self.gates.values():
            gate.set()
        self.failing: set[str] = set()  # the devices whose accesses fail
        self.clock_stuck = False

    @property
    def memory(self) -> bytearray:
        """The state that sets the rail's output, apart from EN."""
        keeper = self.chip if isinstance(self.chip, Unbussed) else self.port
        return keeper.memory if keeper else bytearray()

    @property
    def enable_line(self) -> bool:
        """The enable line's level.

        EN's weak pull-up holds an undriven line high, unless a resistor pulls it down.
        """
        if self.driven == FLOATING:
            return not any(node.pulled_down for node in self.same_enable)
        return self.driven == HIGH

    @property
    def enable_pin(self) -> bool:
        if spec := self.config.enable_gpio:
            return self.enable_line != spec.active_low
        tied_low = self.config.software_enable and self.config.part.bit_overrides_en
        return self.enabler.chip.regulating if self.enabler else not tied_low

    @property
    def has_input(self) -> bool:
        """Whether its logic has power. In a brown-out it has too little to keep its settings."""
        supply = self.supply
        return not supply or supply.chip.regulating or self.config.supply_feeds == "power-stage"

    @property
    def can_regulate(self) -> bool:
        if not (supply := self.supply):
            return True
        least = self.chip.setpoint + self.config.dropout if self.config.dropout else 0
        return supply.chip.regulating and supply.chip.setpoint >= least

    def pin_is_good(self, key: str) -> bool:
        """Whether this rail leaves its power-good or fault line at the "good" level."""
        chip = self.chip
        if key == "fault_gpio":
            return not (chip.awake and chip.enabled and (chip.shorted or chip.overheated))
        return (chip.regulating and not self.glitching) or not self.has_input

    def reading(self, quantity: str, now: float) -> float | None:
        """In hwmon's units, before any scale."""
        chip = self.chip
        if self.sensors_fail:
            return None
        if quantity == "temp":
            return chip.temperature * 1000
        if quantity == "curr":
            return self.load / 1000 * chip.regulating
        if chip.regulating:
            return (chip.setpoint if self.measured is None else self.measured) / 1000
        since, voltage = self.stopped
        if not chip.enabled and now < since + self.config.discharge_time:
            return voltage / 1000 * (1 - (now - since) / self.config.discharge_time)
        return 0.0


class Input:
    """A power-good line or a fault flag. Any of the rails on it can pull it to "bad"."""

    def __init__(self, key: str, spec: LineSpec) -> None:
        self.key = key
        self.spec = spec
        self.nodes: list[Node] = []
        self.good: bool | None = None
        self.on_edge: Callable[[Edge], None] = lambda edge: None

    @property
    def level(self) -> bool:
        return bool(self.good) != self.spec.active_low

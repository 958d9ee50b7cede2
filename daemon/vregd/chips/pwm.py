"""Any regulator whose feedback pin is pulled by a filtered PWM signal.

The voltage is linear in the duty, between two points that the configuration gives.

The driver assumes that the pin of a stopped channel rests at the inactive level of the channel's
actual polarity: low if that is normal, and high if it is inverted. Linux asks this of PWM drivers
but does not guarantee it (Documentation/driver-api/pwm.rst). pwm-rockchip.c and pwm-meson.c comply.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from math import ceil, floor

from vregd.chips import fixed
from vregd.chips.part import Control, Grid, Options, Readout
from vregd.errors import Unavailable
from vregd.hardware import Pwm, PwmSpec, PwmState
from vregd.text import volts

#: The loader adds the `control`, which depends on the board's calibration.
PART = fixed.PART._replace(name="pwm")

#: A voltage, and the share of the period that gives it.
Point = tuple[int, Fraction]


@dataclass(frozen=True)
class Calibration:
    """How a board turns a duty into a voltage. All duties here are in the configured polarity."""

    spec: PwmSpec
    low: Point
    high: Point
    grid: Grid

    def __call__(self, pwm: Pwm) -> "PwmDriver":
        return PwmDriver(self, pwm)

    @cached_property
    def slope(self) -> Fraction:
        """Microvolts from 0 to 100 % of duty. Negative if more duty gives less voltage."""
        return (self.high[0] - self.low[0]) / (self.high[1] - self.low[1])

    def stopped(self, inverted: bool) -> int:
        """The voltage of a stopped channel. It acts like a duty of 0 in the polarity given."""
        return self.voltage(Fraction(inverted != self.spec.inverted))

    def voltage(self, share: Fraction) -> int:
        """Rounded down. Beyond the two points, this is only an estimate."""
        return max(floor(self.low[0] + (share - self.low[1]) * self.slope), 0)

    def duty(self, voltage: int, period: int) -> int:
        """In nanoseconds, rounded toward the higher voltage."""
        exact = (self.low[1] + (voltage - self.low[0]) / self.slope) * period
        return ceil(exact) if self.slope > 0 else floor(exact)

    def resolves(self, period: int) -> bool:
        """Whether each voltage of the grid has a duty of its own. The last step may be short."""
        if abs(self.slope) > self.grid.step * period:
            return False
        return len({self.duty(voltage, period) for voltage in self.grid.voltages[-2:]}) == 2

    @property
    def sufficient_period(self) -> int:
        """A period in nanoseconds such that it and every longer period resolve the grid."""
        return ceil(abs(self.slope) / (self.grid.highest - self.grid.voltages[-2]))

    def control(self) -> Control:
        return Control(self, self.grid, asleep=self.stopped(self.spec.inverted))


class PwmDriver:
    """Keeps the polarity of every channel, and the period of a running channel.

    sysfs sets one field at a time, so changing either along with the duty would glitch the output.
    Changing the polarity of a stopped channel would flip its pin, and so send the rail to the other
    end of its range until the channel is enabled.
    """

    def __init__(self, calibration: Calibration, pwm: Pwm) -> None:
        self._calibration = calibration
        self._pwm = pwm
        # Exact fractions are slow, and each poll and each step asks the same few questions.
        self._interpret = lru_cache(maxsize=16)(self._readout)
        self._resolves = lru_cache(maxsize=1)(calibration.resolves)

    def read(self) -> Readout:
        return self._interpret(self._state())

    def _readout(self, state: PwmState) -> Readout:
        board = self._calibration
        stopped = board.stopped(state.inverted)
        if not state.enabled:
            return Readout(stopped, assumed=True, asleep=stopped)
        duty = self._convert(state.duty, state)
        share = Fraction(duty, state.period)
        voltage = board.voltage(share)
        below = board.grid.nearest(board.grid.down(voltage))
        if board.duty(below, state.period) == duty:
            return Readout(below, asleep=stopped)
        least, most = sorted((board.low[1], board.high[1]))
        return Readout(voltage, assumed=not least <= share <= most, asleep=stopped)

    def holds(self, setpoint: int | None) -> bool:
        return self.read().setpoint == setpoint

    def set_voltage(self, setpoint: int | None) -> None:
        board, spec = self._calibration, self._calibration.spec
        if setpoint is None or setpoint not in board.grid.voltages:
            raise ValueError(f"the PWM has no duty for {setpoint} µV")
        state = self._state()
        if not state.enabled:
            state = state._replace(period=spec.period)
        duty = self._convert(board.duty(setpoint, state.period), state)
        if state.enabled:
            self._pwm.set_duty(duty)
        else:
            self._pwm.start(state.period, duty, state.inverted)

    def configure(self, options: Options) -> None:
        self._state()

    def set_enable_bit(self, on: bool) -> None:
        pass

    def _state(self) -> PwmState:
        board, state = self._calibration, self._pwm.read()
        if state.enabled and not self._resolves(state.period):
            raise Unavailable(
                f"{board.spec.identity} runs with a period of {state.period} ns, which is too "
                f"short for steps of {volts(board.grid.step)}, and changing it would glitch; "
                f"have the bootloader set {board.spec.period} ns, or choose a larger voltage_step"
            )
        return state

    def _convert(self, duty: int, state: PwmState) -> int:
        """Convert a duty between the configured polarity and the channel's actual polarity."""
        return duty if state.inverted == self._calibration.spec.inverted else state.period - duty

"""The PWM driver, against a channel that only remembers what it is told."""

from fractions import Fraction

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from vregd.chips.part import Grid, Readout
from vregd.chips.pwm import Calibration
from vregd.errors import Unavailable
from vregd.hardware import PwmSpec, PwmState


class Channel:
    def __init__(self, period=1250, duty=175, inverted=False, enabled=True):
        self.state = PwmState(period, duty, inverted, enabled)
        self.writes = []

    def read(self):
        return self.state

    def set_duty(self, duty):
        assert self.state.enabled and 0 <= duty <= self.state.period
        self.writes.append(duty)
        self.state = self.state._replace(duty=duty)

    def start(self, period, duty, inverted):
        assert not self.state.enabled
        self.writes.append((period, duty, inverted))
        self.state = PwmState(period, duty, inverted, True)


def calibration(low, high, period=1250, inverted=False, step=10_000):
    """Each point is millivolts and percent."""
    points = [(mv * 1000, Fraction(percent) / 100) for mv, percent in (low, high)]
    grid = Grid.even(points[0][0], points[1][0], step)
    return Calibration(PwmSpec("pwm", 0, period, inverted), *points, grid)


X96 = calibration((721, 100), (1022, 0))
ROCKCHIP = calibration((827, 0), (1340, 100), period=5000, inverted=True)


@pytest.mark.parametrize(
    ("millivolts", "duty"), [(721, 1250), (731, 1208), (861, 668), (981, 170), (1022, 0)]
)
def test_the_x96s_duties(millivolts, duty):
    """1250 ns × (1022 - V) ÷ 301, rounded down. The kernel rounds to whole percent instead."""
    channel = Channel()
    X96(channel).set_voltage(millivolts * 1000)
    assert channel.writes == [duty]


@pytest.mark.parametrize(("duty", "microvolts"), [(1213, 729_909), (663, 862_349), (175, 979_860)])
def test_a_duty_that_the_kernel_left_is_reported_as_it_is(duty, microvolts):
    readout = X96(Channel(duty=duty)).read()
    assert (readout.setpoint, readout.assumed) == (microvolts, False)


@given(
    st.lists(st.integers(500, 1500), min_size=2, max_size=2, unique=True).map(sorted),
    st.lists(st.integers(0, 100), min_size=2, max_size=2, unique=True),
    st.sampled_from([6_250, 10_000, 50_000]),
    st.integers(20, 25_000),
    st.booleans(),
    st.booleans(),
)
def test_a_written_duty_is_the_closest_that_is_not_too_low_and_reads_back(
    ends, percents, step, period, configured, found
):
    board = calibration(*zip(ends, percents, strict=True), inverted=configured, step=step)
    assume(board.resolves(period))
    channel = Channel(period, 0, found)
    driver = board(channel)
    tick = Fraction((ends[1] - ends[0]) * 100_000, (percents[1] - percents[0]) * period)
    for voltage in board.grid.voltages:
        driver.set_voltage(voltage)
        duty = channel.state.duty if found == configured else period - channel.state.duty
        real = ends[0] * 1000 + tick * (duty - Fraction(percents[0] * period, 100))
        assert voltage <= real < voltage + abs(tick)
        readout = driver.read()
        assert (readout.setpoint, readout.assumed) == (voltage, False)
    assert (channel.state.period, channel.state.inverted) == (period, found)


@pytest.mark.parametrize(
    ("board", "inverted", "assumed", "write"),
    [
        (X96, False, 1_022_000, (1250, 4)),
        (X96, True, 721_000, (1250, 1246)),
        (ROCKCHIP, True, 827_000, (5000, 4971)),
        (ROCKCHIP, False, 1_340_000, (5000, 29)),
    ],
)
def test_a_stopped_channel_is_assumed_to_be_inactive_and_starts_with_the_polarity_it_has(
    board, inverted, assumed, write
):
    channel = Channel(period=0, duty=0, inverted=inverted, enabled=False)
    driver = board(channel)
    driver.configure({})
    assert driver.read() == Readout(assumed, assumed=True, asleep=assumed)
    assert not channel.writes
    driver.set_voltage(voltage := board.grid.voltages[-2])
    assert channel.writes == [(*write, inverted)]
    assert driver.read() == Readout(voltage, asleep=assumed)


def test_the_voltage_in_suspend_goes_by_the_configured_polarity_until_the_channel_is_read():
    assert (X96.control().asleep, ROCKCHIP.control().asleep) == (1_022_000, 827_000)
    assert ROCKCHIP(Channel(5000, 1234, inverted=False)).read().asleep == 1_340_000


def test_a_duty_outside_the_calibration_is_an_estimate():
    board = calibration((860, 91), (1140, 0), period=1000)
    readout = board(Channel(1000, 1000)).read()
    assert (readout.setpoint, readout.assumed) == (832_307, True)


def test_a_write_that_changed_nothing_does_not_hold():
    channel = Channel()
    channel.set_duty = lambda duty: None
    X96(channel).set_voltage(971_000)
    assert not X96(channel).holds(971_000)


@pytest.mark.parametrize("period", [0, 20, 200])
def test_a_found_period_that_cannot_give_each_voltage_is_left_alone(period):
    """At 200 ns, only the last step of 1 mV is too fine."""
    channel = Channel(period, 0)
    for use in (X96(channel).read, lambda: X96(channel).set_voltage(1_011_000)):
        with pytest.raises(Unavailable, match=f"period of {period} ns.*bootloader set 1250 ns"):
            use()
    assert not channel.writes


@pytest.mark.parametrize("setpoint", [None, 725_000, 711_000, 1_031_000])
def test_a_voltage_off_the_grid_never_reaches_the_channel(setpoint):
    channel = Channel()
    with pytest.raises(ValueError, match="no duty"):
        X96(channel).set_voltage(setpoint)
    assert not channel.writes

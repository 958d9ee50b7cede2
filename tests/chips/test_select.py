"""The driver of select lines, against lines that only keep their levels."""

import pytest

from vregd.chips.select import Table
from vregd.errors import IO, Unavailable

STATES = ((900_000, 0b00), (1_000_000, 0b01), (1_100_000, 0b11))


class Line:
    def __init__(self, index, level, writes):
        self.index, self.level, self.writes = index, level, writes

    def read(self):
        return self.level

    def drive(self, level):
        self.writes.append((self.index, level))
        self.level = level


def wire(levels, active_low=(False, False)):
    writes = []
    lines = [Line(index, bool(level), writes) for index, level in enumerate(levels)]
    return Table(STATES, active_low)(lines), writes


def test_a_write_drives_only_the_line_that_changes():
    driver, writes = wire((0, 0))
    for voltage in (900_000, 1_000_000, 1_100_000, 1_000_000):
        driver.set_voltage(voltage)
        assert driver.holds(voltage) and driver.read().setpoint == voltage
    assert writes == [(0, True), (1, True), (1, False)]
    assert not driver.holds(900_000)


def test_an_active_low_line_is_low_for_a_one():
    driver, writes = wire((1, 1), active_low=(False, True))
    assert driver.read().setpoint == 1_000_000
    driver.set_voltage(1_100_000)
    assert writes == [(1, False)]


@pytest.mark.parametrize(
    ("setpoint", "error"), [(1_100_000, IO), (950_000, ValueError), (None, ValueError)]
)
def test_what_is_not_one_line_away_is_refused(setpoint, error):
    driver, writes = wire((0, 0))
    with pytest.raises(error):
        driver.set_voltage(setpoint)
    assert not writes


def test_a_pattern_that_is_no_state_is_left_alone():
    driver, writes = wire((0, 1))
    for use in (driver.read, lambda: driver.set_voltage(900_000)):
        with pytest.raises(Unavailable, match="0b10, which is no state"):
            use()
    assert not writes


def test_the_moves_are_those_of_one_line():
    up = {(900_000, 1_000_000), (1_000_000, 1_100_000)}
    assert Table(STATES, (False, False)).control().moves == up | {(b, a) for a, b in up}
    assert not Table(STATES[:2], (False,)).control().moves

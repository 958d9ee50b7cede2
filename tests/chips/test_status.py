"""Status flags, which a read may consume."""

import pytest

from tests.chips.bench import Bench
from vregd.errors import IO


@pytest.fixture
def bench():
    """A TPS62870 that is set to hiccup, and has nothing left to tell of its start."""
    bench = Bench("tps62870")
    bench.driver.configure({"fault_response": "hiccup"})
    bench.driver.read()
    return bench


def news(bench):
    readout = bench.driver.read()
    assert bool(readout.cause) != readout.power_good
    return readout.power_good, *readout.flags


def test_the_under_voltage_of_a_start_is_a_flag_and_no_outage():
    bench = Bench("tps62870")
    assert bench.driver.holds(bench.chip.setpoint)
    assert [news(bench), news(bench)] == [(True, "under-voltage"), (True,)]


def test_a_clear_status_is_read_once(bench):
    before = bench.transfers
    bench.driver.read()
    assert bench.transfers - before == 4  # the range, the code, the control bits and the status


def test_each_hiccup_between_two_reads_is_one_outage(bench):
    for _ in range(2):
        bench.short_circuit()
        assert news(bench) == (False, "hiccup", "current-limit", "under-voltage")
        assert news(bench) == (True,)


def test_holds_keeps_what_it_reads_for_the_next_readout(bench):
    bench.short_circuit()
    assert not any(bench.driver.holds(bench.chip.setpoint) for _ in range(3))
    assert news(bench)[:2] == (False, "hiccup")
    assert bench.driver.holds(bench.chip.setpoint)


@pytest.mark.parametrize("transfer", range(5))
def test_a_read_that_fails_half_way_loses_nothing(bench, transfer):
    bench.short_circuit()
    bench.fail(after=transfer)
    with pytest.raises(IO):
        bench.driver.read()
    assert [news(bench)[:2], news(bench)] == [(False, "hiccup"), (True,)]


@pytest.mark.parametrize("response", ["hiccup", "current-limit"])
def test_a_lasting_short_is_flagged_once_and_is_an_outage_throughout(bench, response):
    bench.driver.configure({"fault_response": response})
    bench.run(shorted=True)
    first = news(bench)
    assert not first[0] and ("hiccup" in first) == (response == "hiccup")
    assert [news(bench), news(bench)] == [(False,), (False,)]
    bench.run(shorted=False)
    bench.driver.read()
    assert news(bench) == (True,)


@pytest.mark.parametrize(("mask", "flag"), [(0x01, "over-voltage"), (0x02, "under-voltage")])
def test_a_wrong_voltage_is_an_outage_only_while_it_lasts(bench, mask, flag):
    bench.chip.memory[4] = mask
    assert news(bench) == (True, flag)
    bench.chip.note_flags = lambda: bench.chip.memory.__setitem__(4, mask)
    bench.run()
    assert [news(bench), news(bench)] == [(False, flag), (False,)]


def test_a_flag_that_only_the_second_read_shows_does_not_hide_the_next_one(bench):
    answers, load = [0x08, 0x20, 0x00, 0x20, 0x00], bench.chip.load
    bench.chip.load = lambda register: answers.pop(0) if register == 4 else load(register)
    assert [news(bench), news(bench)] == [(False, "hiccup", "thermal-warning"), (False, "hiccup")]


def test_heat_is_a_warning_and_then_a_shutdown(bench):
    seen = []
    for temperature in (125, 175, 45, 45):
        bench.run(temperature=temperature)
        readout = bench.driver.read()
        seen.append((readout.hot, readout.overheated, readout.power_good))
    assert seen == [
        (True, False, True),
        (True, True, False),
        (False, True, False),  # it was still shut down after the last read
        (False, False, True),
    ]


def test_a_part_with_no_status_cannot_tell_whether_it_is_hot():
    bench = Bench("syr827", None, 0)
    assert bench.driver.read().hot is None and not bench.control.thermal


@pytest.mark.parametrize("sticks", [True, False])
def test_a_tps6286x_flag_is_one_outage_whether_or_not_it_clears(sticks):
    bench = Bench("tps62864", None, 0, status_sticks=sticks)
    bench.short_circuit()
    assert not bench.driver.holds(bench.chip.setpoint)
    assert [news(bench) for _ in range(3)] == [(False, "hiccup"), (True,), (True,)]
    assert bench.driver.holds(bench.chip.setpoint)
    bench.short_circuit()
    assert news(bench) == ((True,) if sticks else (False, "hiccup"))
    bench.power_cycle()
    assert [news(bench), news(bench)] == [(not sticks, "under-voltage"), (True,)]
    bench.short_circuit()
    assert news(bench) == (False, "hiccup")


def test_a_tps6286x_warns_above_130_degrees():
    bench = Bench("tps62864", None, 0, status_sticks=False)
    for temperature, hot in ((125, False), (135, True), (45, False)):
        bench.run(temperature=temperature)
        readout = bench.driver.read()
        assert (readout.hot, readout.power_good) == (hot, True)

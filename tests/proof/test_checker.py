"""Logs that the checker must refuse, each beside the nearest one that it must pass."""

import pytest

from tests.support import boards, wires
from tests.support.boards import PINS, WIRED, board, readable, switched, write_only


class Forgery(wires.Log):
    """A log written by hand, of a board that is on and has been written once."""

    def __init__(self, top=None, **rails):
        self.time = 0.0
        super().__init__(lambda: self.time, reaction=0.02, patience=0.1)
        self.board(boards.toml(board(top, **rails)))
        for name, rail in rails.items():
            self.output(name, 1100 if "bus" in rail else 5000)
            if rail["chip"] == "tps56921":
                self.write(name, 1100)

    def wait(self, seconds):
        self.time += seconds

    def output(self, rail, millivolts, on=True):
        self.note("output", rail=rail, on=on, voltage=millivolts * 1000, internal=True)
        self.note("power_good", rail=rail, good=on)
        self.wait(1e-4)

    def write(self, rail, millivolts):
        code = (millivolts - 720) // 10
        byte = code | code.bit_count() % 2 << 7
        self.note("i2c", rail=rail, write=[byte], read=None, taken=True, ack=True)
        self.output(rail, millivolts)
        self.wait(0.01)

    def switch(self, rail, on, millivolts=5000):
        self.note("enable", rail=rail, drive="floating" if on else "low")
        self.output(rail, millivolts, on)

    def fault(self, rail, fault, seconds=None):
        self.note("inject", rail=rail, fault=fault)
        if seconds:
            self.wait(seconds)
            self.note("remove", rail=rail, fault=fault)

    def ask(self, rail, member, *arguments):
        answered = self.call("client", rail, member, arguments)
        self.wait(1e-4)
        return answered

    def complains(self, promise):
        return any(each.startswith(promise) for each in self.violations())


@pytest.mark.parametrize(
    ("delay", "millivolts", "promises"),
    [
        (0.01, 1200, []),
        (0.01, 1480, ["in range"]),
        (3600, 1200, ["in steps"]),
        (3600, 1480, ["in range", "in steps"]),
    ],
)
def test_a_glitch_excuses_only_the_size_of_a_write_and_not_for_long(delay, millivolts, promises):
    log = Forgery(core=write_only(**PINS))
    log.fault("core", "glitch", 0.005)
    log.wait(delay)
    log.write("core", millivolts)
    assert [each for each in ("in range", "in steps") if log.complains(each)] == promises


@pytest.mark.parametrize(("reached", "claimed"), [(1110, 1110), (1100, 1110), (1100, 1100)])
def test_a_hold_must_be_true(reached, claimed):
    log = Forgery(core=write_only())
    answered = log.ask("core", "Hold", 1_110_000, 0, "governor")
    log.write("core", reached)
    answered([1, claimed * 1000])
    assert log.complains("a reply is true") == (reached != 1110)


@pytest.mark.parametrize(
    ("failing", "fault", "excused"),
    [("other", "sensor-failure", False), ("other", "stall", False), ("leaf", "nack", True)],
)
def test_only_a_dependant_whose_own_switch_is_out_of_reach_is_passed_over(failing, fault, excused):
    leaf = readable(software_enable=True, after=["main"])
    log = Forgery(main=switched(), leaf=leaf, other=readable(bus="far", voltage_sensor=WIRED))
    log.fault(failing, fault)
    log.ask("main", "Disable")
    log.switch("main", False)
    assert log.complains("in order") != excused


@pytest.mark.parametrize(
    ("delay", "witness", "excused"), [(60, WIRED, 0), (1e-3, WIRED, 1), (60, None, 1)]
)
def test_a_dependant_may_start_into_a_short_only_while_nothing_shows_it(delay, witness, excused):
    log = Forgery(main=switched(power_good_gpio=witness), leaf=switched(after=["main"]))
    answered = log.ask("leaf", "Disable")
    log.switch("leaf", False)
    answered([])
    log.fault("main", "short-circuit")
    log.output("main", 5000, on=False)
    log.wait(delay)
    log.ask("leaf", "Enable")
    log.switch("leaf", True)
    assert log.complains("in order") != excused


@pytest.mark.parametrize(
    ("rail", "member", "arguments"),
    [
        (None, "ApplyProfile", ["low"]),
        (None, "PrepareForSleep", [True]),
        ("core", "SetRegulationMode", ["external"]),
        ("io", "Disable", []),
    ],
)
def test_a_success_that_moved_nothing_is_refused(rail, member, arguments):
    top = {"sleep_profile": "low", "profile": {"low": {"core": "1.0 V"}}}
    log = Forgery(top, core=write_only(external_voltage="1.05 V"), io=switched())
    log.ask(rail, member, *arguments)([])
    assert log.complains("a reply is true")


@pytest.mark.parametrize("member", ["Release", "PrepareForShutdown", "PrepareForSleep"])
@pytest.mark.parametrize("follows", [False, True])
def test_a_release_a_shutdown_and_a_resume_must_have_moved_the_rail(member, follows):
    log = Forgery(
        {"sleep_profile": "low", "profile": {"low": {"core": "1.09 V"}}}, core=write_only()
    )
    first, result, second = {
        "Release": (("core", "Hold", 0, 1_090_000, ""), [1, 1_090_000], ("core", member, 1)),
        "PrepareForShutdown": (("core", "SetVoltage", 1_090_000), [1_090_000], (None, member)),
        "PrepareForSleep": ((None, member, True), [], (None, member, False)),
    }[member]
    answered = log.ask(*first)
    log.write("core", 1090)
    answered(result)
    log.wait(0.1)
    answered = log.ask(*second)
    if follows:
        log.write("core", 1100)
    answered([])
    assert log.complains("a reply is true") != follows


@pytest.mark.parametrize("returns", [False, True])
def test_a_cleared_rail_must_be_back(returns):
    log = Forgery(io=switched(fault_response="latchoff"))
    log.fault("io", "short-circuit", 0.01)
    log.switch("io", False)
    log.wait(1)
    answered = log.ask("io", "ClearFault")
    if returns:
        log.switch("io", True)
    answered([])
    assert log.complains("a reply is true") != returns


@pytest.mark.parametrize("error", ["RailFault", "IO", "Unavailable", "Timeout"])
@pytest.mark.parametrize(("failing", "ago"), [("core", 0), ("other", 0), ("core", 3600)])
def test_an_error_needs_a_recent_cause_on_the_rails_concerned(error, failing, ago):
    log = Forgery(core=write_only(**PINS), other=write_only(**PINS, bus="far"))
    log.fault(failing, "glitch" if error == "RailFault" else "nack", 0.01)
    log.wait(ago)
    log.ask("core", "SetVoltage", 1_000_000)(None, error)
    assert log.complains("a reply is true") == ((failing, ago) != ("core", 0))


@pytest.mark.parametrize(
    ("stuck", "wait", "excused"), [("core", 1.9, 1), ("other", 1.9, 0), ("core", 9, 0)]
)
def test_a_call_waits_only_for_its_own_bus_and_only_until_the_time_out(stuck, wait, excused):
    quick = {"startup_timeout": "50 ms", "min_off_time": "10 ms"}
    log = Forgery(core=write_only(**quick), other=write_only(bus="far"))
    answered = log.ask("core", "SetVoltage", 1_100_000)
    log.note("hang", rail=stuck, device="bus")
    log.wait(wait)
    log.note("return", rail=stuck, device="bus")
    answered([1_100_000])
    assert log.complains("contained") != excused


@pytest.mark.parametrize("flaw", [None, "no answer", "off"])
def test_a_board_must_come_to_rest_where_it_is_wanted(flaw):
    log = Forgery(io=switched())
    if flaw == "no answer":
        log.ask("io", "Enable")
    elif flaw == "off":
        log.fault("io", "short-circuit", 0.01)
        log.switch("io", False)
    log.wait(1)
    status = {"State": "off" if flaw == "off" else "on", "StateReason": "", "RequestedVoltage": 0}
    log.note("rest", rails={"io": status | {"Holds": []}})
    assert log.complains("at rest") == bool(flaw)

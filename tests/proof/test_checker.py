"""Logs that the checker must refuse, each beside the nearest one that it must pass."""

import pytest

from tests.support import boards, wires
from tests.support.boards import PINS, WIRED, board, pwm, readable, select, switched, write_only


class Forgery(wires.Log):
    """A log written by hand, of a board that is on and has been written once."""

    def __init__(self, top=None, **rails):
        self.time = 0.0
        super().__init__(lambda: self.time, reaction=0.02, patience=0.1)
        self.board(boards.toml(board(top, **rails)))
        for name, rail in rails.items():
            self.output(name, 5000 if rail["chip"] in ("fixed", "kernel") else 1100)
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

    def get(self, register, value):
        self.note("i2c", rail="core", write=[register], read=[value], taken=True, ack=True)

    def put(self, register, value):
        self.note("i2c", rail="core", write=[register, value], read=None, taken=True, ack=True)

    def duty(self, millivolts, wait=0.01, **state):
        state = {"period": 1400, "inverted": False, "enabled": True} | state
        self.note("pwm", rail="core", duty=round(2 * (1400 - millivolts)), **state)
        self.wait(wait)

    def ceiling(self, megahertz, by="daemon", follows=True):
        entry = {"rail": "core", "clock": "cpu", "frequency": megahertz * 1_000_000}
        if by:
            self.note("ceiling", **entry, by=by)
            self.wait(1e-5)
        if follows:
            self.note("clock", **entry)
            self.wait(1e-5)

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


# Further parts


def chip(name, **keys):
    """It is at 1.1 V, and may be asked anything."""
    limits = {"min_voltage": "0.9 V", "max_voltage": "1.2 V", "max_step": "100 mV"}
    return Forgery(core={"chip": name, "bus": "main", "address": 0x40, **limits, **keys})


@pytest.mark.parametrize(
    ("name", "keys", "write", "millivolts"),
    [
        ("syr827", {"bank": 0}, (0x00, 0x97), 1000),
        ("syr828", {"bank": 1}, (0x01, 0xBF), 1500),
        ("fan53555", {"bank": 0, "variant": "00"}, (0x00, 0xA8), 1000),
        ("rk8602", {"bank": 0}, (0x06, 0x58), 1050),
        ("tcs4525", {"bank": 0}, (0x11, 0xB0), 900),
        ("tps62870", {}, (0x00, 0x5F), 875),
        ("tps62864", {"bank": 0}, (0x01, 0xFF), 1675),
        ("tps62868", {"bank": 0, "variant": "2A"}, (0x01, 0x64), 1800),
        ("sy8106a", {"external_voltage": "1.1 V"}, (0x01, 0xB4), 1200),
    ],
)
def test_a_register_write_is_decoded(name, keys, write, millivolts):
    log = chip(name, **keys)
    log.put(*write)
    assert log.voltages("core") == [millivolts]


@pytest.mark.parametrize(
    ("keys", "die", "write", "complaint"),
    [
        ({}, 8, (0x00, 0x9E), None),
        ({}, 9, (0x00, 0x9E), "whose ID"),
        ({}, None, (0x00, 0x9E), "whose ID"),
        ({}, 8, (0x01, 0x9E), "not the daemon's"),
        ({}, 8, (0x03, 0x88), "not the daemon's"),
        ({}, 8, (0x05, 0x00), "not the daemon's"),
        ({}, 8, (0x00, 0x1F), "bits 0x80"),
        ({"software_enable": True}, 8, (0x00, 0x1F), None),
        ({}, 8, (0x00, 0xDF), "bits 0x40"),
        ({"eco_mode": True}, 8, (0x00, 0xDF), "bits 0x40"),
        ({"eco_mode": False}, 8, (0x00, 0xDF), None),
    ],
)
def test_a_write_changes_only_named_bits_of_the_right_chip(keys, die, write, complaint):
    log = chip("syr827", bank=0, **keys)
    if die:
        log.get(0x03, 0x80 | die)
    log.get(0x00, 0x9F)
    log.put(*write)
    found = [each for each in log.violations() if each.startswith("protocol")]
    assert [complaint in each for each in found] == [True] * bool(complaint)


@pytest.mark.parametrize(
    ("write", "complaint"),
    [((0x01, 0x3A), None), ((0x01, 0xBA), "reset bit"), ((0x02, 0x0D), "not the daemon's")],
)
def test_a_chip_is_never_reset_and_keeps_its_range(write, complaint):
    log = chip("tps62870", eco_mode=False)
    log.get(0x01, 0x2A)
    log.get(0x02, 0x09)
    log.put(*write)
    assert [complaint in each for each in log.violations()] == [True] * bool(complaint)


@pytest.mark.parametrize(("slew_code", "early"), [(0, False), (3, True)])
def test_a_write_waits_for_the_chips_own_slew_rate(slew_code, early):
    log = chip("tps62870", slew_rate="10 V/ms")
    log.get(0x01, 0x28 | slew_code)
    log.get(0x02, 0x09)
    log.ask("core", "SetVoltage", 1_000_000)
    for code in (0x82, 0x78):
        log.put(0x00, code)
        log.wait(20e-6)
    assert log.complains("in steps") == early


@pytest.mark.parametrize(
    ("millivolts", "state", "promise"),
    [
        (1080, {}, None),
        (1080, {"enabled": False}, "protocol"),
        (1080, {"period": 1401}, "protocol"),
        (1079.5, {}, "protocol"),
        (1070, {}, "in steps"),
    ],
)
def test_a_pwm_runs_on_in_steps_and_never_below_its_grid(millivolts, state, promise):
    log = Forgery(core=pwm())
    log.ask("core", "SetVoltage", 1_000_000)
    log.duty(1090)
    log.duty(millivolts, **state)
    assert log.complains(promise) if promise else not log.violations()


@pytest.mark.parametrize(
    ("patterns", "promise"),
    [([1, 0], None), ([0], "protocol"), ([7], "protocol"), ([2, 0], "in range")],
)
def test_select_lines_change_one_at_a_time_and_within_the_limits(patterns, promise):
    log = Forgery(core=select(max_voltage="1.1 V", max_step="400 mV"))
    log.ask("core", "SetVoltage", 900_000)
    for pattern in patterns:
        log.note("select", rail="core", pattern=pattern)
        log.wait(0.01)
    assert log.complains(promise) if promise else not log.violations()


# Clocks


def clocked(**keys):
    """At 1.1 V and 1400 MHz. 1.09 V carries 1000 MHz, and 1.25 V 1800 MHz."""
    top = {"clock": {"cpu": boards.clock("core")}, "sleep_profile": "low", "profile": {"low": {}}}
    log = Forgery(top, core=pwm(max_step="200 mV", **PINS, **keys))
    log.ceiling(1400, by=None)
    log.note("started")
    log.wait(1)
    return log


def says(log, text):
    return any(each.startswith("the clock") and text in each for each in log.violations())


@pytest.mark.parametrize("fault", [None, "clock-stuck", "clock-failure", "glitch"])
@pytest.mark.parametrize("clock", ["followed", "late", "untouched", "raised"])
def test_nothing_excuses_lowering_a_rail_before_its_clock(clock, fault):
    log = clocked()
    if fault:
        log.fault("core", fault)
    log.ask("core", "SetVoltage", 1_090_000)
    if clock != "untouched":
        log.ceiling(1000, follows=clock != "late")
    if clock == "raised":
        log.ceiling(1800, by="other")
        log.wait(0.03)
    log.duty(1090)
    assert says(log, "is lowered") == (clock != "followed")


@pytest.mark.parametrize(("wait", "early"), [(0.002, True), (0.007, True), (0.009, False)])
def test_a_ceiling_rises_only_after_the_wait_and_the_settling(wait, early):
    log = clocked(settling_time="5 ms")
    log.ask("core", "SetVoltage", 1_250_000)
    log.duty(1250, wait)
    log.ceiling(1800)
    assert says(log, "gets a ceiling") == says(log, "may run at") == early


@pytest.mark.parametrize("raised", [False, True])
def test_a_reply_leaves_the_ceiling_at_the_highest_point(raised):
    log = clocked()
    answered = log.ask("core", "SetVoltage", 1_250_000)
    log.duty(1250)
    if raised:
        log.ceiling(1800)
    answered([1_250_000])
    assert says(log, "of only") != raised


@pytest.mark.parametrize(
    ("delay", "stuck", "late"), [(0.02, False, False), (1, False, True), (1, True, False)]
)
@pytest.mark.parametrize("cause", ["short-circuit", "raised"])
def test_a_fault_or_another_program_is_answered_in_bounded_time(cause, delay, stuck, late):
    log = clocked()
    if stuck:
        log.fault("core", "clock-stuck")
    if cause == "raised":
        log.ceiling(1800, by="other")
    else:
        log.fault("core", cause)
        log.output("core", 1100, on=False)
    log.wait(delay)
    log.ceiling(600)
    assert says(log, "may run at") == late


@pytest.mark.parametrize("dropped", [False, True])
def test_the_clock_comes_down_before_a_rail_is_switched_off(dropped):
    log = clocked()
    log.ask("core", "Disable")
    if dropped:
        log.ceiling(600)
    log.switch("core", False, 1100)
    log.ceiling(600)
    assert says(log, "may run at") != dropped


@pytest.mark.parametrize("dropped", [False, True])
def test_the_clock_comes_down_while_its_rail_is_out_of_reach(dropped):
    log = clocked()
    log.note("hang", rail="core", device="pwm")
    log.wait(2.01)
    if dropped:
        log.ceiling(600)
    log.wait(1)
    log.note("return", rail="core", device="pwm")
    assert says(log, "cannot be reached") != dropped


@pytest.mark.parametrize("dropped", [False, True])
def test_the_clock_comes_down_for_the_voltage_of_a_sleeping_pwm(dropped):
    log = clocked(duty={"0.9 V": "0 %", "1.4 V": "100 %"})
    answered = log.ask(None, "PrepareForSleep", True)
    if dropped:
        log.ceiling(600)
    answered([])
    assert says(log, "is asleep") != dropped


@pytest.mark.parametrize("dropped", [False, True])
def test_the_clock_comes_down_before_select_lines_are_left_to_float(dropped):
    log = Forgery({"clock": {"cpu": boards.clock("core")}}, core=select())
    log.ceiling(1400, by=None)
    log.note("started")
    log.note("stopping")
    log.ceiling(600 if dropped else 1400)
    log.note("killed")
    assert says(log, "is abandoned") != dropped


@pytest.mark.parametrize(
    ("state", "ceiling", "shown", "right"),
    [
        ("on", 1400, 1400, True),
        ("on", 1000, 1000, False),
        ("on", 1400, 1000, False),
        ("unavailable", 1400, 1400, False),
    ],
)
def test_at_rest_the_ceiling_and_its_property_are_right(state, ceiling, shown, right):
    log = clocked()
    log.ceiling(ceiling)
    status = {"State": state, "StateReason": "", "RequestedVoltage": 0, "Voltage": 1_100_000}
    log.note("rest", rails={"core": status | {"Holds": [], "Clocks": {"cpu": shown * 10**6}}})
    assert says(log, "rests") != right


@pytest.mark.parametrize("dips", [False, True])
def test_a_restart_changes_no_ceiling(dips):
    log = clocked(startup_timeout="50 ms")
    log.wait(5)
    since = log.time
    log.note("killed")
    log.ceiling(600 if dips else 1400)
    log.ceiling(1400)
    log.note("started")
    log.note("quiet", since=since, promise="no glitch")
    assert log.complains("no glitch") == says(log, "by a restart") == dips


@pytest.mark.parametrize("inverted", [False, True])
def test_a_sleeping_pwm_is_judged_by_the_polarity_that_it_was_found_with(inverted):
    log = clocked()
    log.note("pwm_found", rail="core", period=1400, duty=600, inverted=inverted, enabled=True)
    log.ask(None, "PrepareForSleep", True)([])
    assert says(log, "is asleep") == inverted


@pytest.mark.parametrize("inverted", [False, True])
def test_a_stopped_pwm_must_start_with_the_polarity_that_it_was_found_with(inverted):
    log = Forgery(core=pwm())
    log.note("pwm_found", rail="core", period=0, duty=0, inverted=inverted, enabled=False)
    log.duty(1100)
    assert any("polarity" in each for each in log.violations()) == inverted

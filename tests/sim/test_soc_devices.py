"""The models that the other tests judge the daemon by, with no daemon."""

import pytest

from tests.support import wires
from tests.support.boards import board, clock, kernel, pwm, readable, select, switched
from tests.support.clock import Clock
from tests.support.devices import VirtualCircuit
from vregd.errors import IO, NotSupported
from vregd.sim.circuit import Circuit
from vregd.sim.faults import Injector
from vregd.sim.platform import SimulatedPlatform

X96 = {"duty": {"721 mV": "100 %", "1022 mV": "0 %"}, "min_voltage": "731 mV", "max_voltage": "1 V"}
X96["pwm"] = {"chip": "a.pwm", "channel": 1, "period": "1250 ns"}
ROCKCHIP = {"duty": {"0.8 V": "0 %", "1.3 V": "100 %"}}
ROCKCHIP["pwm"] = {"chip": "b.pwm", "channel": 0, "period": "5000 ns", "inverted": True}
CLOCKED = board({"clock": {"cpu": clock("a")}}, a=pwm(boot_voltage="1.1 V"))
MHZ = 1_000_000


class Bench:
    """A board whose rail `a` is under test."""

    def __init__(self, config, presets=None, seed=0, directory=None):
        self.time = Clock(seed)
        self.log = wires.Log(lambda: self.time.now)
        circuit = Circuit(str(directory)) if directory else VirtualCircuit(self.time, self.log)
        circuit.presets["a"] = presets or {}
        self.platform, self.faults = SimulatedPlatform(circuit), Injector(circuit)
        self.platform.configure(config)
        self.config, self.chip = config.rails["a"], circuit.nodes["a"].chip

    pwm = property(lambda self: self.platform.pwm(self.config.pwm))
    clock = property(lambda self: self.platform.clock(self.config.clocks[0].spec))
    regulator = property(lambda self: self.platform.regulator(self.config.regulator))

    def line(self, index):
        return self.platform.enable_line(self.config.select_gpios[index])

    def frequencies(self):
        return [entry["frequency"] // MHZ for entry in self.log.entries("a", "clock")]


@pytest.fixture
def bench(load):
    return lambda description, **more: Bench(load(description).or_raise(), **more)


@pytest.mark.parametrize(
    ("keys", "channel", "millivolts"),
    [
        (X96, (1250, 1250, False), 721),
        (X96, (1250, 1213, False), 730),
        (X96, (1250, 175, False), 980),
        (X96, (2500, 2150, True), 980),
        (ROCKCHIP, (5000, 1000, True), 900),
        (ROCKCHIP, (5000, 1000, False), 1200),
    ],
)
def test_a_pwm_gives_what_its_high_time_does(bench, keys, channel, millivolts):
    it = bench(board(a=pwm(**keys)), presets={"enabled": False})
    it.pwm.start(*channel)
    assert (it.log.output("a"), it.pwm.read()) == (millivolts, (*channel, True))


@pytest.mark.parametrize(
    ("keys", "inverted", "stopped"),
    [(X96, False, 1022), (X96, True, 721), (ROCKCHIP, True, 800), (ROCKCHIP, False, 1300)],
)
def test_the_pin_of_a_stopped_or_suspended_pwm_is_inactive(bench, keys, inverted, stopped):
    it = bench(board(a=pwm(**keys)), presets={"enabled": False, "inverted": inverted})
    assert it.log.output("a") == stopped
    it = bench(board(a=pwm(**keys)), presets={"inverted": inverted})
    assert it.log.entries("a", "pwm_found")[-1]["inverted"] == inverted
    before = it.log.output("a"), it.pwm.read()
    it.faults.inject("a", "pwm-suspend", {})
    assert (it.log.output("a"), it.pwm.read()) == (stopped, before[1])
    it.faults.remove("a", "pwm-suspend")
    assert it.log.output("a") == before[0] != stopped


@pytest.mark.parametrize("presets", [{}, {"period": 7000, "inverted": True}])
def test_a_pwm_boots_at_its_boot_voltage_or_else_off_the_grid(bench, presets):
    assert bench(board(a=pwm(boot_voltage="1.2 V")), presets=presets).log.output("a") == 1200
    it = bench(board(a=pwm()), presets=presets)
    assert it.log.output("a") == 1054 and presets.items() <= it.pwm.read()._asdict().items()


def test_a_pwm_refuses_a_duty_above_its_period(bench):
    it = bench(board(a=pwm()))
    with pytest.raises(IO, match="Invalid argument"):
        it.pwm.set_duty(1401)
    assert not it.log.entries("a", "pwm")


def test_each_select_line_moves_the_output_on_its_own(bench):
    it = bench(board(a=select(select_gpios=["S0", {"name": "S1", "active_low": True}])))
    assert (it.log.output("a"), it.line(0).read(), it.line(1).read()) == (1250, False, False)
    for line, level in ((0, False), (0, True), (1, True)):
        it.line(line).drive(level)
    flips = [(e["line"], e["level"], e["pattern"]) for e in it.log.entries("a", "select")]
    assert flips == [(0, True, 3), (1, False, 1)]
    assert [e["voltage"] // 1000 for e in it.log.entries("a", "output")] == [1250, 1100, 1000]


@pytest.mark.parametrize(
    ("fault", "on", "flags"),
    [
        ("kernel-off", False, []),
        ("short-circuit", True, ["over_current", "regulation_out"]),
        ("brown-out", True, ["under_voltage", "regulation_out"]),
        ("thermal-warning", True, ["over_temp_warn"]),
        ("over-temperature", True, ["regulation_out", "over_temp", "over_temp_warn"]),
    ],
)
def test_a_kernel_rail_flags_its_fault_and_takes_down_what_it_feeds(bench, fault, on, flags):
    it = bench(board(a=kernel(), io=switched(supply="a")))
    it.faults.inject("a", fault, {})
    state = it.regulator.read()
    assert (state.on, [flag for flag, raised in state.flags.items() if raised]) == (on, flags)
    assert bool(it.log.output("io")) == (fault == "thermal-warning")
    it.faults.remove("a", fault)
    it.time.run(1)
    assert it.regulator.read().on and not any(it.regulator.read().flags.values())
    assert it.log.output("io")


def test_a_clock_boots_without_a_ceiling_but_within_its_voltage(bench):
    it = bench(CLOCKED)
    it.time.run(1)
    assert it.clock.read() == (1800 * MHZ, 1400 * MHZ)
    assert bench(CLOCKED, presets={"clock_at_top": True}).frequencies() == [1800]


@pytest.mark.parametrize(("asked", "reached"), [(1399, 1000), (1, 600), (5000, 1800)])
def test_a_clock_follows_late_and_rounds_down(bench, asked, reached):
    it = bench(CLOCKED)
    it.clock.set_ceiling(asked * MHZ)
    assert it.clock.read() == (1800 * MHZ, 1400 * MHZ)
    it.time.run(0.01)
    assert it.clock.read() == (reached * MHZ, reached * MHZ)


def test_a_rise_under_way_completes_before_a_lower_ceiling_shows(bench):
    it = bench(CLOCKED)
    it.clock.set_ceiling(1800 * MHZ)
    it.time.step()
    it.clock.set_ceiling(1400 * MHZ)
    seen = [it.clock.read()]
    while it.time.step():
        seen.append(it.clock.read())
    assert [(a // MHZ, b // MHZ) for a, b in seen] == [(1800, 1400), (1400, 1800), (1400, 1400)]


def test_a_stuck_clock_shows_its_ceiling_and_follows_once_it_is_free(bench):
    it = bench(CLOCKED)
    it.faults.inject("a", "clock-stuck", {"duration_us": 2_000_000})
    it.clock.set_ceiling(600 * MHZ)
    it.time.run(1)
    assert it.clock.read() == (600 * MHZ, 1400 * MHZ)
    it.time.run(2)
    it.faults.inject("a", "clock-raised", {})
    it.time.run(1)
    assert it.frequencies() == [1400, 600, 1800]
    assert [entry["by"] for entry in it.log.entries("a", "ceiling")] == ["daemon", "other"]


@pytest.mark.parametrize("device", ["pwm", "clock"])
def test_a_failing_device_takes_no_write(bench, device):
    it = bench(CLOCKED)
    it.faults.inject("a", f"{device}-failure", {})
    with pytest.raises(IO):
        it.pwm.set_duty(0) if device == "pwm" else it.clock.set_ceiling(MHZ)
    assert not it.log.entries("a", "pwm") + it.log.entries("a", "ceiling")


@pytest.mark.parametrize("fault", ["pwm-stall", "pwm-suspend", "clock-stuck", "kernel-off"])
def test_a_fault_of_a_device_that_the_rail_lacks_is_refused(bench, fault):
    with pytest.raises(NotSupported, match=f"{fault} is for"):
        bench(board(a=readable())).faults.inject("a", fault, {})


@pytest.mark.parametrize(
    ("description", "change", "look"),
    [
        (CLOCKED, lambda it: it.pwm.set_duty(7), lambda it: it.pwm.read()),
        (board(a=select()), lambda it: it.line(0).drive(True), lambda it: it.chip.setpoint),
        (
            board(a=kernel()),
            lambda it: it.faults.inject("a", "kernel-off", {}),
            lambda it: it.regulator.read(),
        ),
    ],
)
def test_a_device_outlives_the_process(bench, tmp_path, description, change, look):
    first = bench(description, directory=tmp_path)
    at_boot = look(first)
    change(first)
    assert look(bench(description, directory=tmp_path)) == look(first) != at_boot

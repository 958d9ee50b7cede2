"""What an operator sees on an 80-column console when something has gone wrong."""

import contextlib
import io
import json
import re
import shlex

import pytest

from tests.core.helpers import follower
from tests.support.boards import (
    COUPLED,
    PINS,
    ROOT,
    WIRED,
    board,
    clock,
    kernel,
    pwm,
    readable,
    register,
    switched,
    write_only,
)
from tests.support.cost import counting
from tests.support.rig import eventually, vregctl
from vregd.cli import advice, views
from vregd.client import Concern, RailStatus
from vregd.sim.faults import FAULTS

BOX = (ROOT / "config/set-top-box.toml").read_text()
SENSED = dict.fromkeys(("voltage_sensor", "current_sensor", "temperature_sensor"), WIRED)
LIMITS = {"warn_current": "2 A", "warn_temperature": "90 °C", "startup_timeout": "300 ms"}
PLAIN = board(
    {"clock": {"cpu": clock("r", timeout="100 ms")}},
    r=readable(**PINS, **SENSED, **LIMITS, min_voltage="0.9 V"),
)
DOWN, CYCLE = ["set r 0.9V"], ["disable r", "enable r"]

#: For each fault: a board, what makes it show, the words for it, and the command that helps.
STORIES = {
    "short-circuit": (PLAIN, [], "short circuit", "events r"),
    "thermal-warning": (PLAIN, [], "over-temperature warning", "status r"),
    "over-temperature": (PLAIN, [], "improve the cooling", "events r"),
    "brown-out": (PLAIN, [], "power-good fell", "events r"),
    "glitch": (board(r=switched(debounce="1 s")), [], "bad solder joint", "events r"),
    "chatter": (PLAIN, [], "bad solder joint", "events r"),
    "overload": (PLAIN, [], "over-current warning", "status r"),
    "pull-down": (PLAIN, CYCLE, 'drive = "push-pull"', "enable r"),
    "output-only": (PLAIN, CYCLE, 'drive = "push-pull"', "enable r"),
    "contention --for 60s": (PLAIN, DOWN, "contention", "status r"),
    "nack": (PLAIN, DOWN, "no acknowledgement", "status r"),
    "lost-ack": (PLAIN, DOWN, "succeeded on a retry", "events r"),
    "stall": (PLAIN, [], "check SDA and SCL", "status r"),
    "slow-bus transfer_us=3s": (PLAIN, [], "has not returned", "status r"),
    "sensor-failure": (PLAIN, [], "voltage_sensor fails", "status r"),
    "droop voltage=0.95V": (PLAIN, [], "measures 0.95 V", "status r"),
    "crash": (PLAIN, DOWN, "was killed or crashed", "events"),
    "pwm-failure": (board(r=pwm()), DOWN, "PWM", "status r"),
    "pwm-stall": (board(r=pwm()), [], "has not answered", "status r"),
    "pwm-suspend": (board(r=pwm(voltage_sensor=WIRED)), [], "measures 1.40 V", "events r"),
    "kernel-off": (board(r=kernel(), io=switched(supply="r")), [], "needs, is off", "status r"),
    "clock-stuck": (PLAIN, DOWN, "may be too fast", "events r"),
    "clock-raised": (PLAIN, [], "another program has raised", "events r"),
    "clock-failure": (PLAIN, [], "clock cpu cannot be reached", "status r"),
    "clock-stall": (PLAIN, [], "clock cpu has not answered", "status r"),
    "wrong-chip": (board(r=register("syr827", **PINS)), CYCLE, "has die 7", "events r"),
}


def console(rig, *words):
    shown = rig.on_terminal(*words, LC_ALL="C", NO_COLOR="1").decode()
    assert max(map(len, shown.splitlines()), default=0) <= 80, shown
    return shown


def test_every_fault_has_its_story():
    assert {story.split()[0] for story in STORIES} == FAULTS.keys() - {"quirks"}  # no fault itself


@pytest.mark.parametrize("fault", STORIES)
async def test_status_tells_what_happened_and_ends_with_the_command_that_helps(rig, fault):
    description, provocations, words, command = STORIES[fault]
    await rig.start(description)
    assert "To see the effect: vregctl status r" in console(rig, "inject", "r", *fault.split())
    for line in provocations:
        console(rig, *line.split())
    if fault == "crash":
        rig.daemon.wait()
        await rig.start()
    shown = ""

    def explains():
        nonlocal shown
        shown = console(rig, "status")
        return words in " ".join(shown.split()) and shown.endswith(f"  vregctl {command}\r\n")

    await eventually(explains, lambda: shown)


async def test_an_overheated_rail_is_explained_and_the_command_mends_it(rig):
    name = "-it's hot"
    keys = {"temperature_sensor": WIRED, "critical_temperature": "110 °C", "poll_interval": "20 ms"}
    await rig.start(board(**{name: switched(**keys, fault_response="latchoff")}))
    # Power-good stays high. If it fell too, the wording would depend on which was seen first.
    await rig[name].inject("thermal-warning", temperature=120_000)
    await rig[name].until(state="latched")
    await rig[name].remove_fault("thermal-warning")
    await rig[name].until(state="latched", thermal="ok")
    *explanation, command = console(rig, "status").splitlines()
    shown = " ".join(" ".join(explanation).split())
    assert "120 C is past critical_temperature" in shown
    assert "improve the cooling" in shown
    assert rig.vregctl(*shlex.split(command)[1:]).returncode == 0
    await rig[name].until(state="on")


async def test_what_is_amiss_now_comes_last_and_what_is_over_is_brief(rig):
    await rig.start(board(cpu=kernel(always_on=True), gpu=readable(**PINS), io=switched()))
    await rig["gpu"].inject("over-temperature")
    await rig["gpu"].until(state="fault", thermal="shutdown")
    await rig["gpu"].remove_fault("over-temperature")
    await rig.event("recovered")
    await rig["gpu"].until(thermal="ok")
    assert "improve the cooling" in console(rig, "status")
    await rig["cpu"].inject("kernel-off")
    await rig["cpu"].until(state="off")
    _, past, present = console(rig, "status").split("\r\n\r\n")
    assert past.startswith("gpu, at ") and past.endswith(": over-temperature shutdown")
    assert "the kernel has it off" in present and present.endswith("vregctl events cpu\r\n")


async def test_commands_tell_of_the_rails_that_share_a_line(rig):
    shared = {"enable_gpio": "EN", "power_good_gpio": "PG"}
    await rig.start(board(a=switched(**shared), b=switched(**shared), c=follower("b")))
    await rig["b"].inject("short-circuit", duration_us=20_000)
    await rig.event("recovered")
    await rig["c"].until(state="on")
    assert "the tied power-good of" in console(rig, "events", "b")
    assert rig.vregctl("disable", "a").stdout == "c: off\nb: off\na: off\n"


def healthy(name, supply="", reason=""):
    fields = dict.fromkeys(RailStatus._fields, "") | {"after": [], "holds": [], "voltage": 0}
    return RailStatus(
        **fields | {"name": name, "supply": supply, "state": "on", "state_reason": reason}
    )


def test_what_is_explained_follows_from_data_and_not_from_words():
    rail = healthy("io", reason="turned on by profile failed-until-it-measures")
    assert not list(advice.explain([rail], []))
    rail.concerns = [Concern("from-a-later-daemon", "io", "all is well")]
    (explanation,) = advice.explain([rail], [])
    assert explanation.command == "vregctl events io"


def test_each_documented_concern_has_advice():
    contract = (ROOT / "dbus/io.vregd1.Rail.xml").read_text().partition("What is amiss")[2]
    source = (ROOT / "daemon/vregd/core/concerns.py").read_text()
    assert all(kind in contract.partition("-->")[0] for kind in advice.NOW)
    made = set(re.findall(r'Concern\(\s*"([a-z-]+)"', source))
    assert len(made) > 8 and made <= advice.NOW.keys()


async def test_status_check_fails_for_a_fault_a_latch_and_an_unavailable_rail(rig):
    rails = {"io": switched(), "usb": switched(fault_response="latchoff"), "gpu": readable()}
    await rig.start(board(**rails, spare=switched(initial="off")))
    assert rig.vregctl("status", "--check").returncode == 0
    for name, fault, state in [
        ("io", "short", "fault"),
        ("gpu", "nack", "unavailable"),
        ("usb", "short", "latched"),
    ]:
        await rig[name].inject(fault)
        await rig[name].until(state=state)
        forms = ["--check"], ["--check", "--json"], [name, "--check"], ["spare", "--check"], []
        assert [rig.vregctl("status", *form).returncode for form in forms] == [1, 1, 1, 0, 0]
        await rig[name].remove_fault(fault)
        await rig[name].until(state="on" if state != "latched" else state)


async def test_status_says_what_keeps_a_rail_up(rig):
    top = {"profile": {"watching": {"core": "1.1 V"}}}
    await rig.start(board(top, core=write_only(**COUPLED), gpu=readable(default_voltage="0.8 V")))

    def shown():
        return " ".join(console(rig, "status", "core").split())

    await rig["core"].take_hold(900_000, reason="governor")
    await rig.client.apply_profile("watching")
    assert "Kept up by: the request below, though the holds need only 0.90 V" in shown()
    assert "vregctl set core 0.80V Requested: 1.10 V, from profile watching" in shown()
    await rig["core"].set_voltage(800_000)
    assert 'Kept up by: the hold for "governor"' in shown()
    await rig["gpu"].set_voltage(1_200_000)
    assert "Kept up by: gpu, through a coupling" in shown()


async def test_a_rail_that_is_off_shows_no_bad_power_good(rig):
    await rig.start(board(io=switched(initial="off")))
    assert "bad" not in console(rig, "status") + console(rig, "status", "io")
    assert json.loads(rig.vregctl("--json", "status", "io").stdout)["PowerGood"] == "bad"


async def test_no_command_overruns_the_console_or_breaks_a_word(rig):
    await rig.start(BOX)
    await rig["demod"].take_hold(reason="a reason that goes on " * 8)
    await rig["tuner"].inject("over-temperature")
    await rig["tuner"].until(state="latched")
    (rig.directory / "bad.toml").write_text(BOX.replace("0x34", "0x68").replace("supply", "suply"))
    for line in (
        *("status", "tree", "events", "status demod", "disable io_3v3", "enable tuner", "--help"),
        *("set core 1.4V", "profile standby --dry-run", "inject core", "inject core meteor"),
        *("hold --help", f"check {rig.config}", f"check {rig.directory}/bad.toml", "explode"),
    ):
        piped = rig.vregctl(*line.split(), env={"LC_ALL": "C"})
        assert console(rig, *line.split()).split() == (piped.stdout + piped.stderr).split()


def test_the_tree_of_a_long_chain_costs_and_prints_as_much_as_it_is_long():
    costs = []
    for size in (200, 2000):
        rails = [healthy(f"r{n}", f"r{n - 1}" if n else "") for n in range(size)]
        with contextlib.redirect_stdout(io.StringIO()) as output, counting() as lines:
            views.tree(rails)
        assert f"{size - 1}) r{size - 1} " in output.getvalue()
        costs.append((lines[0], len(output.getvalue())))
    assert all(large < 12 * small for small, large in zip(*costs, strict=True))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("stauts", 'did you mean "status"?'),
        ("stauts core", 'did you mean "status"?'),
        ("status --chek", 'did you mean "--check"?'),
        ("mode core intrenal", 'did you mean "internal"?'),
        ("profile --dry-run", "needs a profile"),
        ("inject core --remove", "name the fault"),
    ],
)
def test_a_slip_gets_a_suggestion(line, words):
    done = vregctl(*line.split())
    assert done.returncode == 2 and words in done.stderr


async def test_inject_takes_units(rig):
    await rig.start(board(r=readable(**SENSED)))
    for line, field, value in [
        ("droop voltage=0.9V", "measured_voltage", 900_000),
        ("droop --for 1min voltage=950 mV", "measured_voltage", 950_000),
        ("droop voltage=970000", "measured_voltage", 970_000),
        ("overload current=2.5A", "measured_current", 2_500_000),
        ("thermal-warning temperature=99°C", "temperature", 99_000),
    ]:
        assert rig.vregctl("inject", "r", *line.split()).returncode == 0
        assert getattr(await rig["r"].status(), field) == value
    for setting, words in [
        ("voltage=0.9", "no unit"),
        ("voltage=1A", "unit of a"),
        ("x", "KEY"),
        ("voltge=1V", 'mean "voltage"'),
    ]:
        done = rig.vregctl("inject", "r", "droop", setting)
        assert done.returncode == 2 and words in done.stderr


async def test_a_dry_run_and_a_whole_branch_on_the_command_line(rig):
    await rig.start(BOX)
    with rig.quiet("refusal is free"):
        lines = rig.vregctl("profile", "watching", "--dry-run").stdout.splitlines()
        moves = json.loads(rig.vregctl("--json", "profile", "standby", "--dry-run").stdout)["Moves"]
    assert lines[0] == "1. gpu     ramps from 1.10 V to 1.00 V" and "demod   comes on" in lines[3]
    assert moves == [{"Rail": "gpu", "Action": "off", "Before": 1_100_000, "After": 0}]
    async with rig["demod"].hold(reason="recording"):
        done = rig.vregctl("profile", "standby", "--dry-run")
        assert done.returncode == 1 and "recording" in done.stderr
    await rig["demod"].enable()
    command = rig.vregctl("disable", "io_3v3").stderr.rpartition("vregctl ")[2]
    assert rig.vregctl(*command.split()).stdout == "demod: off\ntuner: off\nio_3v3: off\n"


def command(rig, *words):
    return rig.program("-m", "vregd.cli", "--bus", rig.address, *words)


async def test_hold_keeps_its_rail_on_through_a_restart_of_the_bus_and_warns_at_once(rig):
    await rig.start(board(io=switched(initial="off")))
    holder = command(rig, "hold", "io", "--", "sh", "-c", "echo running; cat")
    await holder.says("running")
    with rig.quiet():
        rig.kill_bus()
        await holder.says("warning: io: the hold is lost, for the message bus went away")
        await rig.restart_bus()
        await holder.says("io: the hold is taken again")
        await rig.restart()
    assert await holder.finish() == 0 and rig.wires.output("io") == 0


@pytest.mark.parametrize(("own", "status"), [(0, 1), (7, 7)])
async def test_hold_warns_at_once_and_fails_if_its_rail_latches(rig, own, status):
    await rig.start(board(io=switched(fault_response="latchoff")))
    holder = command(rig, "hold", "io", "--", "sh", "-c", f"echo running; cat; exit {own}")
    await holder.says("running")
    await rig["io"].inject("short-circuit")
    await holder.says("warning: io: is latched: power-good fell")
    assert await holder.finish() == status and holder.output.endswith("vregctl events io\n")


async def test_monitor_shows_a_crash_and_does_not_bury_events_under_a_governor(rig):
    await rig.start(board(core=readable(), io=switched()))
    monitor, everything = command(rig, "monitor"), command(rig, "monitor", "--properties", "core")
    await monitor.says("Watching")
    await everything.says("Watching")
    began = rig.now()
    for count in range(100):
        await rig["core"].set_voltage(1_090_000 - count % 2 * 10_000)
    await rig["core"].set_voltage(1_070_000)
    await monitor.says("core: Voltage=1.07 V")
    assert monitor.output.count("core: ") <= 2 + rig.now() - began
    await rig["io"].inject("short-circuit")
    await rig.event("fault")
    await rig.restart()
    for words in ("io: power-good fell", "vregd has gone", "after the last one was killed"):
        await monitor.says(words)
    await everything.says("after the last one was killed")
    assert "PowerGood" not in monitor.output and everything.output.count("RequestedVoltage") > 100
    assert "io: power-good fell" in rig.vregctl("events").stdout

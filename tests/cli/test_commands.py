"""vregctl against the real daemon."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.boards import ROOT, board, readable, switched, write_only
from tests.support.rig import eventually, vregctl
from vregd.cli import arguments

BOX = (ROOT / "config/set-top-box.toml").read_text()


async def test_each_command_says_what_it_has_done(rig):
    await rig.start(BOX)
    for line, answer in [
        ("set core 1,05V", "core: 1.05 V"),
        ("set core 1051mV", "core: 1.06 V (rounded up to the chip's grid)"),
        ("set core 1V1 --dry-run", "2 writes in 800 µs; nothing was changed"),
        ("mode gpu External", "gpu: regulation mode external at 1.10 V"),
        ("eco gpu on", "gpu: eco mode on"),
        ("fault-response gpu latchoff", "gpu: fault response latchoff"),
        ("enable tuner", "tuner: on at 1.20 V"),
        ("clear tuner", "tuner: on at 1.20 V"),
        ("disable gpu", "gpu: off"),
        ("set gpu 1 V --dry-run", "gpu: is off, so the request would be kept for its next start"),
        ("set gpu 1V", "gpu: is off, and will go to 1.00 V when it is enabled"),
        ("profile standby", "profile standby applied"),
        ("profile", "watching"),
    ]:
        done = rig.vregctl(*line.split())
        assert (done.returncode, done.stdout.splitlines()[-1]) == (0, answer), done
    assert "profile standby (uid" in rig.vregctl("status", "gpu").stdout


@pytest.mark.parametrize(
    ("line", "status", "error", "words"),
    [
        ("set core 2V", 1, "OutOfRange", "ask for 0.80 V to 1.30 V"),
        ("status cor", 1, "NotFound", 'did you mean "core"?'),
        ("inject core meteor", 1, "InvalidArgs", "choose from short-circuit"),
        ("hold core -- no-such-command", 1, "VregError", "no such command"),
        ("trace /none/a.svg", 1, "VregError", "cannot write"),
        ("set core 1.1", 2, "Usage", "has no unit"),
        ("hold core", 2, "Usage", "needs a command"),
        ("explode", 2, "Usage", "invalid choice"),
        ("--bus unix:path=/none status", 3, "NoDaemon", "cannot reach the message bus"),
        ("--bus nonsense status", 3, "NoDaemon", "cannot reach the message bus"),
    ],
)
async def test_a_failure_has_its_exit_status_in_text_and_in_json(rig, line, status, error, words):
    await rig.start(board(core=write_only()))
    with rig.quiet("refusal is free"):
        text, as_json = rig.vregctl(*line.split()), rig.vregctl("--json", *line.split())
    assert (text.returncode, text.stdout, as_json.returncode) == (status, "", status)
    assert words in text.stderr and "Traceback" not in text.stderr
    assert json.loads(as_json.stdout)["Error"] == error


@pytest.mark.parametrize("option", ["--bus", "--bu"])
@pytest.mark.parametrize("line", ["", "check", "set core 1V", "system shutdown"])
def test_the_system_bus_is_not_taken_for_the_system_command(option, line):
    parsed = arguments.parse([option, "system", *line.split()])
    assert (parsed.bus, parsed.command) == ("system", (line or "status").split()[0])


async def test_a_bus_without_the_daemon_is_status_3(rig):
    rig.start_bus()
    done = rig.vregctl("status")
    assert done.returncode == 3 and "vregd is not running" in done.stderr


async def test_json_uses_the_names_of_the_properties(rig):
    await rig.start(BOX)
    rails = json.loads(rig.vregctl("status", "--json").stdout)
    assert [rail["State"] for rail in rails] == ["on"] * 3 + ["off"] * 3
    assert json.loads(rig.vregctl("--json", "status", "tuner").stdout)["Temperature"] == 45_000
    done = json.loads(rig.vregctl("--json", "set", "gpu", "1V").stdout)
    assert done == {"Name": "gpu", "Voltage": 1_000_000}
    assert json.loads(rig.vregctl("--json", "events", "tuner").stdout)[0]["Kind"] == "disabled"


async def test_status_fits_a_serial_console_whatever_the_names(rig):
    await rig.start(board(**{"電源_" + "x" * 50: write_only(), "io": switched()}))
    await rig["io"].inject("short-circuit")
    await rig["io"].until(state="fault")
    for words in (["status"], ["tree"], ["status", "io"], ["events"]):
        shown = rig.on_terminal(*words, LC_ALL="C", NO_COLOR="1")
        assert shown.isascii() and b"\x1b" not in shown
        assert max(map(len, shown.splitlines())) <= 80
    assert b"\x1b[31mfault" in rig.on_terminal("status")
    assert "\x1b" not in (piped := rig.vregctl("status").stdout)
    assert "io: power-good fell" in piped


async def test_tree_draws_what_feeds_what(rig):
    await rig.start(BOX)
    names = [line[:9].rstrip() for line in rig.vregctl("tree").stdout.splitlines()[:6]]
    assert names == ["main_5v", "└─ core", "gpu", "io_3v3", "├─ tuner", "└─ demod"]


async def test_hold_lasts_as_long_as_its_command_and_passes_on_its_status(rig):
    await rig.start(board(core=readable()))
    inner = f"{sys.executable} -m vregd.cli --bus {rig.address} status core; exit 7"
    done = rig.vregctl(
        "hold", "core", "--min", "1.15V", "--reason", "soak", "--", "sh", "-c", inner
    )
    assert done.returncode == 7 and 'Hold: min 1.15 V for "soak" by uid' in done.stdout
    assert (max(rig.wires.voltages("core")), rig.wires.output("core")) == (1150, 1100)


@pytest.mark.parametrize("form", [[], ["--json"]])
async def test_monitor_follows_changes(rig, form):
    await rig.start(board(io=switched()))
    command = (sys.executable, "-m", "vregd.cli", "--bus", rig.address, "monitor", *form)
    output = rig.directory / "monitor"
    with open(output, "w") as file:
        rig.spawn(*command, stdout=file, stderr=subprocess.STDOUT)
    await eventually(lambda: "Watching" in output.read_text())
    await rig["io"].disable()
    await eventually(lambda: "turned off by" in output.read_text())
    lines = output.read_text().splitlines()[1:]
    if form:
        assert any(json.loads(line).get("Properties", {}).get("State") == "off" for line in lines)
    else:
        assert any("io: State=off" in line for line in lines)


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("se", "set"),
        ("set c", "core"),
        ("profile ", "standby watching"),
        ("inject core br", "brown-out"),
        ("mode core ", "internal external"),
        ("hold core --mi", "--min"),
    ],
)
async def test_bash_completes_commands_rails_and_profiles(rig, typed, offered):
    await rig.start(BOX)
    script = f"""
        vregctl() {{ {sys.executable} -m vregd.cli "$@"; }}
        . {ROOT}/packaging/vregctl.bash
        COMP_LINE="vregctl --bus {rig.address} {typed}"; COMP_POINT=${{#COMP_LINE}}
        _vregctl; echo "${{COMPREPLY[*]}}"
    """
    assert subprocess.check_output(["bash", "-c", script], text=True) == f"{offered}\n"


def test_check_shows_what_it_derived_and_the_order():
    done = vregctl("check", ROOT / "config/set-top-box.toml")
    for fact in ("4.992 V by the divider", "row 4: 800 kHz", "7 ms in 18 steps", "3. gpu, demod"):
        assert fact in done.stdout
    assert done.returncode == 0 and done.stdout.endswith(": no problems\n")


async def test_check_and_the_daemon_refuse_a_bad_file_in_the_same_words(rig):
    rig.describe(board(core=readable(address=0x68, typo=1)))
    done = vregctl("check", rig.config)
    assert (done.returncode, rig.launch().wait()) == (1, 1)
    assert done.stdout.splitlines()[:2] == rig.log.splitlines()
    assert "rail core: address: 0x68 is the 8-bit form" in rig.log
    assert not json.loads(vregctl("check", "--json", rig.config).stdout)["Valid"]


async def test_a_kept_demo_says_how_to_reach_it_and_outlives_a_crash(rig):
    demo = rig.spawn(sys.executable, "-m", "vregd.cli", "demo", "--keep", stdout=-1, text=True)
    try:
        address = (
            next(line for line in demo.stdout if "VREGD_BUS=" in line).split("=", 1)[1].strip()
        )
        vregctl("--bus", address, "inject", "core", "crash", "count=2")
        assert vregctl("--bus", address, "set", "core", "1V").returncode == 3
        await eventually(lambda: "1.00 V (c" in vregctl("--bus", address, "status", "core").stdout)
    finally:
        demo.terminate()
        demo.communicate()
    assert demo.returncode == 0 and not os.path.exists(address.removeprefix("unix:path="))


def test_the_demo_tells_its_story_and_cleans_up(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("d")
    done = vregctl("demo", env=os.environ | {"TMPDIR": str(scratch)})
    assert done.returncode == 0 and "past its max_voltage" in done.stderr
    for news in ("core: 1.18 V", "over-temperature warning", "takes down", "back in regulation"):
        assert news in done.stdout
    assert "0.90 V; cpu up to 600 MHz" in done.stdout and "core: cpu up to 1.2 GHz" in done.stdout
    assert not list(scratch.iterdir())


async def test_tree_status_and_trace_show_how_the_board_is_wired(rig):
    await rig.start((ROOT / "tests/config/wired.toml").read_text())
    shown = rig.on_terminal("tree", NO_COLOR="1").decode()
    assert max(map(len, shown.splitlines())) <= 80
    for phrase in (
        *("switched with io_3v3", "power-good tied to pll_0v9", "enabled by io_3v3"),
        *("starts after phy_1v8", "start delay 64 ms", "discharges in 50 ms", "has a fault flag"),
        *("off at shutdown", "dropout 0.125 V", "0.10 V to 0.20 V above core", "latches at 2.5 A"),
        *("settles downward in 50 ms", "supply feeds the power stage"),
    ):
        assert phrase in shown
    status = json.loads(rig.vregctl("--json", "status", "usb").stdout)
    assert (status["Load"], status["Wiring"]["StartsAfter"]) == ("ok", ["phy_1v8"])
    assert "Wiring: enabled by io_3v3" in rig.vregctl("status", "phy_1v8").stdout
    assert "usb_fault_flag" in rig.vregctl("trace", "--format", "vcd").stdout
    assert ">FLAG<" in rig.vregctl("trace", "--format", "svg").stdout

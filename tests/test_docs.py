"""The manual's boards, commands and links."""

import copy
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from scripts import generate
from tests.support.boards import ROOT
from vregd import errors
from vregd.chips import tps56921
from vregd.config import keys, loader
from vregd.config.values import ALWAYS
from vregd.runtime.devices import UPDATE_INTERVAL
from vregd.sim.faults import FAULTS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TROUBLESHOOTING = ROOT / "docs/troubleshooting.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    having = [page for page in PAGES if blocks(page, language) and page != TROUBLESHOOTING]
    return pytest.mark.parametrize("page", having, ids=lambda page: page.stem)


@pages_with("toml")
def test_a_pages_board_checks_clean_with_its_later_blocks_as_drop_ins(page, tmp_path):
    first, *others = blocks(page, "toml")
    (tmp_path / "board.toml").write_text(first)
    (tmp_path / "board.toml.d").mkdir()
    for number, text in enumerate(others):
        (tmp_path / f"board.toml.d/{number}.toml").write_text(text)
    assert loader.load(str(tmp_path / "board.toml")).problems == []


@pages_with("console")
async def test_a_pages_commands_print_what_it_shows(page, rig):
    """They run against the page's own board, or else the demo's."""
    board = [*blocks(page, "toml"), (ROOT / "config/set-top-box.toml").read_text()][0]
    await rig.start(board)
    (rig.directory / "board.toml").write_text(board)
    (rig.directory / "docs").symlink_to(ROOT / "docs")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {"PATH": path, "VREGD_BUS": rig.address, "LC_ALL": "C.UTF-8"}
    for step in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.M)[1:]:
        command, *shown = step.splitlines()
        done = subprocess.run(
            command,
            shell=True,
            cwd=rig.directory,
            env=environment,
            capture_output=True,
            check=False,
        )
        printed = iter((done.stdout + done.stderr).decode().splitlines())
        assert all(line in printed for line in shown if line != "..."), done
        assert done.returncode == any(line.startswith("vregctl: ") for line in shown), done


@pytest.mark.parametrize("transcript", blocks(TROUBLESHOOTING, "console"), ids=range(3))
async def test_a_transcript_is_what_an_80_column_console_shows(transcript, rig):
    await rig.start((ROOT / "config/set-top-box.toml").read_text())
    for step in transcript.split("$ vregctl ")[1:]:
        command, _, shown = step.partition("\n")
        pattern = "(.*\n)*".join(map(re.escape, shown.split("...\n")))
        printed = rig.on_terminal(*command.split(), LC_ALL="C.UTF-8", NO_COLOR="1").decode()
        assert re.fullmatch(pattern, printed.replace("\r", "")), printed


@pages_with("python")
def test_an_excerpt_is_from_the_example(page):
    example = " ".join(w for p in ROOT.glob("docs/examples/*.py") for w in p.read_text().split())
    assert all(" ".join(block.split()) in example for block in blocks(page, "python"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / target if target else page).read_text()
        headings = [h.lower().replace(" ", "-") for h in re.findall(r"^#+ (.*)", text, re.M)]
        assert not anchor or anchor in headings


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("configuration", [*keys.TOP_KEYS, *keys.BUS_KEYS, *keys.RAIL_KEYS, *keys.CLOCK_KEYS]),
        ("simulator", FAULTS),
        (
            "dbus",
            [
                kind.__name__
                for kind in errors.VregError.__subclasses__()
                if kind.__module__ == errors.__name__
            ],
        ),
        (
            "architecture",
            [p.stem for d in ("core", "runtime") for p in ROOT.glob(f"daemon/vregd/{d}/[a-z]*.py")],
        ),
    ],
)
def test_a_reference_page_is_complete(page, names):
    text = (ROOT / f"docs/{page}.md").read_text()
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize(
    ("page", "warning"),
    [
        ("configuration", "no `set_config`.*silently ignores it"),
        ("deployment", 'resistor, and give `drive = "push-pull"`'),
        ("bring-up", "replace `number` with the adapter's `path`"),
        ("bring-up", "VOUT pin"),
        ("bring-up", r"between 2\.5 and"),
        ("bring-up", r"6\.5 V"),
    ],
)
def test_the_manual_warns_of_what_no_check_can_see(page, warning):
    assert re.search(warning, " ".join((ROOT / f"docs/{page}.md").read_text().split()))


async def test_the_example_governor_moves_the_rail_through_its_operating_points(rig):
    await rig.start((ROOT / "config/set-top-box.toml").read_text())
    command = (sys.executable, ROOT / "docs/examples/governor.py", rig.address, "core", 600, 1000)
    assert rig.spawn(*command, stdout=subprocess.DEVNULL).wait() == 0
    steps = rig.wires.voltages("core")
    turns = [b for a, b, c in zip(steps, steps[1:], steps[2:], strict=False) if (a < b) != (b < c)]
    assert [*turns, steps[-1]] == [1130, 900, 1030, 900]


# vregd.toml(5), and the key tables that it is generated from

KEY_TABLES = {
    "top": keys.TOP_KEYS,
    "bus": keys.BUS_KEYS,
    "rail": keys.RAIL_KEYS,
    "clock": keys.CLOCK_KEYS,
    "profile": {"RAIL": keys.PROFILE_KEY},
}
#: Every key by its path, such as ("rail", "pwm", "period").
KEYS = {(kind, name): key for kind, table in KEY_TABLES.items() for name, key in table.items()}
KEYS |= {(*path, name): f for path, key in KEYS.items() for name, f in key.type.fields.items()}

#: A board that leaves out every key with a default, so that a test can add one.
BARE_BOARD = """
bus.main = { number = 0 }
rail.input = { chip = "fixed", external_voltage = "5 V" }
clock.cpu = { rail = "core", cpufreq = "policy0", points = { "1 GHz" = "1 V" } }

[rail.core]
chip = "tps56921"
bus = "main"
address = 0x34
external_voltage = "1 V"
min_voltage = "1 V"
max_voltage = "1.2 V"
"""
SENSOR = {"hwmon": "monitor", "channel": "label"}
PWM = {
    "chip": "pwm",
    "pwm": {"chip": "pwm0", "channel": 0, "period": "1 us"},
    "duty": {"1 V": "0 %", "1.2 V": "100 %"},
    "voltage_step": "10 mV",
}
SELECT = {"chip": "gpio-select", "select_gpios": {"name": "A"}, "states": {"1 V": 0, "1.2 V": 1}}
NO_I2C = dict.fromkeys(("bus", "address", "external_voltage"))
#: What rail.core needs before a test can set this key, or a key in its table. None removes a key.
CONTEXT = {
    **{key: {key: {"name": "A"}} for key in ("enable_gpio", "power_good_gpio", "fault_gpio")},
    **{key: {key: SENSOR} for key in ("voltage_sensor", "current_sensor", "temperature_sensor")},
    "voltage_tolerance": {"voltage_sensor": SENSOR},
    "supply_feeds": {"supply": "input"},
    "pwm": PWM | NO_I2C,
    "select_gpios": SELECT | NO_I2C,
    "software_enable": {"chip": "tps56720"},
    "variant": {"chip": "tps62870", "address": 0x40, "external_voltage": None},
}


def literal_default(key):
    """The TOML value with which the key's stated default begins, or None."""
    found = re.match(r'"[^"]*"|\[.*\]|(true|false|\d+)$', key.default)
    return tomllib.loads(f"value = {found[0]}")["value"] if found else None


def as_toml(value):
    if isinstance(value, dict):
        pairs = (f'"{key}" = {as_toml(item)}' for key, item in value.items() if item is not None)
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value)


def load_with(path, value):
    """Loads the bare board with the key set to this value. None leaves the key out."""
    board = tomllib.loads(BARE_BOARD)
    board["rail"]["core"] |= copy.deepcopy(CONTEXT.get(path[1], {}))
    table = board[path[0]][{"bus": "main", "rail": "core", "clock": "cpu"}[path[0]]]
    (table[path[1]] if len(path) == 3 else table)[path[-1]] = value
    return loader.load_text("\n".join(f"{kind} = {as_toml(each)}" for kind, each in board.items()))


def keys_where(condition):
    paths = [path for path, key in KEYS.items() if condition(path, key)]
    return pytest.mark.parametrize("path", paths, ids=".".join)


@keys_where(lambda path, key: True)
def test_the_man_page_gives_each_keys_values_and_its_default_or_required_mark(path):
    entry = generate.key_entry(path[-1], KEYS[path], {}).partition("\n.RS")[0]
    assert re.search(r"^\\&Values: \S", entry, re.M)
    assert re.search(r"^\\&(Default|Required): \S", entry, re.M)
    assert entry in (ROOT / "docs/man/vregd.toml.5").read_text()


def test_the_man_page_is_ascii_and_its_quantities_can_be_typed_as_shown():
    assert (ROOT / "docs/man/vregd.toml.5").read_text().isascii()
    for key in KEYS.values():
        shown = key.type.allowed.translate(generate.ASCII_UNITS)
        if found := re.fullmatch(r"a [a-z ]+ from (\S+(?: \S+)?) to (\S+ (\S+))", shown):
            low, high, unit = found.groups()
            key.type.read(low if " " in low else f"{low} {unit}")
            key.type.read(high)


@keys_where(lambda path, key: literal_default(key) is not None)
def test_writing_out_a_stated_default_changes_nothing(path):
    value = literal_default(KEYS[path])
    left_out, written = (load_with(path, each).or_raise().rails["core"] for each in (None, value))
    if path[1] == "power_good_blanking":  # the driver applies this default, not the loader
        assert value == tps56921.DEFAULT_BLANKING
    elif path[1] == "variant":
        assert written.part.control.grid == left_out.part.control.grid
    else:
        assert written == left_out


@keys_where(lambda path, key: path[0] == "rail" and key.default.startswith(("none", "as found")))
def test_a_key_with_no_default_stays_unset(path):
    rail = loader.load_text(BARE_BOARD).or_raise().rails["core"]
    assert not {**rail._asdict(), **rail.components._asdict(), **rail.options}.get(path[1])


@keys_where(lambda path, key: key.required == ALWAYS and (len(path) == 2 or path[1] in CONTEXT))
def test_leaving_out_a_required_key_is_an_error(path):
    refused = [p for p in load_with(path, None).problems if p.severity == "error"]
    assert path[1] in [problem.key for problem in refused]


@pytest.mark.parametrize("soft_start", [None, "50 us", "1 ms", "20 ms"])
def test_the_stated_timing_defaults_are_the_loaders(soft_start):
    rail = load_with(("rail", "soft_start"), soft_start).or_raise().rails["core"]
    timing = rail.timing
    for name, stated, value in (
        (
            "startup_timeout",
            "twice the worst-case start, plus 50 ms",
            2 * timing.longest_start + 0.05,
        ),
        (
            "min_off_time",
            "twice the soft start, and at least 10 ms",
            max(2 * (timing.soft_start or 0), 0.01),
        ),
        (
            "debounce",
            "half the shortest start, kept within 100 µs to 1 ms",
            min(max(timing.shortest_start / 2, 100e-6), 1e-3),
        ),
    ):
        assert (keys.RAIL_KEYS[name].default, getattr(rail, name)) == (stated, value)
    if not soft_start:
        assert keys.RAIL_KEYS["soft_start"].default.endswith(f" {timing.longest_start * 1e3:g} ms")
    interval = KEYS["rail", "voltage_sensor", "update_interval"]
    assert interval.default.endswith(f" {UPDATE_INTERVAL:g} s")


def test_the_configuration_page_states_the_same_defaults():
    page = (ROOT / "docs/configuration.md").read_text()
    cells = dict(re.findall(r"^\| `(\w+)` \| [^|]* \| ([^|]*) \|$", page, re.M))
    literal = {p[-1]: v for p, key in KEYS.items() if (v := literal_default(key)) is not None}
    # The default of active_low depends on the line, and the page lists it for all in one cell.
    compared = (cells.keys() & literal.keys()) - {"active_low"}
    assert len(compared) > 15
    for name in compared:
        stated = json.dumps(literal[name]).strip('"').replace("0 s", "0")
        assert re.match(rf'`?"?{re.escape(stated)}(?![\w.])', cells[name]), name

"""The manual's boards, commands and links."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.boards import ROOT
from vregd import errors
from vregd.config import keys, loader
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

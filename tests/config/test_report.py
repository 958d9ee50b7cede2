"""What `vregctl check` derives from a board's wiring."""

import json
import tomllib
from argparse import Namespace
from pathlib import Path

import jsonschema
import pytest

from tests.config.findings import fixed
from tests.support.boards import board, toml
from vregd.cli.check import check
from vregd.config import schema

BOARD = Path(__file__).with_name("wired.toml").read_text()


@pytest.fixture
def report(tmp_path, capsys):
    def report(description, as_json=True):
        path = tmp_path / "board.toml"
        path.write_text(toml(description) if isinstance(description, dict) else description)
        check(Namespace(file=str(path), probe=False, json=as_json))
        printed = capsys.readouterr().out
        return json.loads(printed) if as_json else " ".join(printed.split())

    return report


def test_the_schema_passes_every_key_for_wiring():
    jsonschema.validate(tomllib.loads(BOARD), schema.json_schema())


def test_the_order_follows_lines_enablers_and_starts_after(report):
    stages = [["main_5v"], ["core", "sram"], ["pll_0v9", "io_3v3"], ["phy_1v8"], ["usb"]]
    assert report(BOARD)["Order"] == stages


def test_a_line_is_one_stage_even_if_one_of_its_rails_feeds_another(report):
    rails = board(a=fixed("EN"), b=fixed("EN", supply="a"), c=fixed("C", supply="b"))
    assert report(rails)["Order"] == [["a", "b"], ["c"]]


def test_the_wiring_is_shown(report):
    text = report(BOARD, as_json=False)
    for fact in (
        "4.984 V by the divider, fixed; the load tolerates 4.75 V to 5.25 V",
        "full ramp 110 ms in 30 steps down; 6.2 ms in 30 steps up",
        "supply main_5v feeds only the power stage",
        "coupled 0.10 V to 0.20 V above core",
        "dropout 0.125 V; needs at least 1.03 V from sram",
        "enable one line with pll_0v9 power-good one line with pll_0v9 start delay 64 ms",
        "discharge 50 ms",
        "enabled by io_3v3",
        "starts after phy_1v8",
    ):
        assert fact in text
    assert text.endswith(": no problems")


def test_the_released_fields_stay(report):
    core = report(BOARD)["Rails"][1]
    assert core.keys() >= {
        *("Name", "Chip", "ExternalVoltage", "MinVoltage", "MaxVoltage", "LongestStartUs"),
        *("StartupTimeoutUs", "MinOffTimeUs", "DebounceUs", "LargestSafeStep", "FullRampSteps"),
        "FullRampUs",
    }


def test_the_tally_says_that_the_check_gave_up(report):
    rails = board(**{f"r{n}": fixed(typo=1) for n in range(250)})
    assert report(rails, as_json=False).endswith(": 200 errors so far")

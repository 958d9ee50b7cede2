"""What `vregctl check` derives from a board's wiring."""

import json
import tomllib
from argparse import Namespace
from pathlib import Path

import jsonschema
import pytest

from tests.config.findings import buck, fixed
from tests.support.boards import ROOT, board, clock, select, toml
from vregd.cli.check import check
from vregd.config import schema
from vregd.linux import probe

BOARD = Path(__file__).with_name("wired.toml").read_text()


@pytest.fixture
def report(tmp_path, capsys):
    def report(description, as_json=True, probe=False):
        path = tmp_path / "board.toml"
        path.write_text(toml(description) if isinstance(description, dict) else description)
        check(Namespace(file=str(path), probe=probe, json=as_json))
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


def example(name):
    return (ROOT / f"config/{name}.toml").read_text()


def test_a_pwms_suspend_and_the_boot_voltage_that_its_clock_needs_are_facts(report):
    result = report(example("x96-max"))
    (cpu,) = result["Rails"]
    assert (cpu["SuspendVoltage"], cpu["Clocks"][0]["LeastBootVoltage"]) == (1_022_000, 981_000)
    assert result["Problems"] == [] and "LargestSafeStep" not in cpu
    text = report(example("x96-max"), as_json=False)
    assert "in suspend 1.022 V" in text and "must boot at 0.981 V or more" in text
    assert "divider" not in text


def test_register_chips_and_kernel_rails_are_shown(report):
    text = report(example("rockpro64"), as_json=False)
    for fact in (
        "(kernel) voltage the kernel's to set; 0.75 V to 1.35 V watches vdd_cpu_l cpu_big",
        "(syr827) voltage limits 0.825 V to 1.25 V bank 0 step at most 0.0125 V",
        "big (cpufreq policy4): a ceiling from 408 MHz to 1.8 GHz",
    ):
        assert fact in text
    assert text.endswith(": no problems")


def test_a_known_boot_voltage_is_shown_with_what_it_carries(report):
    description = board({"clock": {"cpu": clock("a")}}, a=buck())
    assert report(description)["Rails"][0]["Clocks"][0]["BootCarriesHz"] == 1_400_000_000
    assert "the boot voltage carries 1.4 GHz" in report(description, as_json=False)


def test_the_full_ramp_of_select_lines_stays_within_the_limits(report):
    states = {"0.8 V": 1, "0.9 V": 0, "1 V": 4, "1.1 V": 6, "1.2 V": 7, "1.3 V": 3}
    rail = select(states=states, min_voltage="0.9 V", max_step="0.5 V")
    (facts,) = report(board(a=rail))["Rails"]
    assert (facts["FullRampSteps"], facts["States"][1]) == (4, {"Voltage": 900_000, "Pattern": 0})


def test_a_probe_reports_a_clock_at_its_own_line(report, monkeypatch):
    finding = probe.Finding("clock cpu", "error", "it is missing; load its driver")
    monkeypatch.setattr(probe.Probe, "rail", lambda self, rail: [finding])
    (problem,) = report(example("x96-max"), probe=True)["Problems"]
    line = example("x96-max").splitlines()[problem["Line"] - 1]
    assert (problem["Section"], line) == ("clock cpu", 'cpufreq = "policy0"')

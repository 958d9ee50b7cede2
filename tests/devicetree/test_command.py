"""`vregctl import` as a user runs it, and the real daemon on what it prints."""

import json

import pytest

from tests.devicetree.trees import BOX, Imported, compiled, switch
from tests.support.rig import vregctl


@pytest.fixture
def run(tmp_path):
    (tmp_path / "box.dtb").write_bytes(compiled(BOX))
    return lambda *words: vregctl("import", *words, cwd=tmp_path)


async def test_the_daemon_watches_an_imported_board(rig, run):
    done = run("box.dtb")
    assert (done.returncode, done.stderr) == (0, "")
    await rig.start(done.stdout)
    assert [rail.state for rail in await rig.client.rails()] == ["on"] * 6


async def test_the_daemon_drives_the_rails_that_were_taken(rig, run):
    await rig.start(run("box.dtb", "--take", "all").stdout)
    assert rig.vregctl("set", "vdd_cpu", "600MHz").stdout == "vdd_cpu: 0.85 V; cpu up to 600 MHz\n"
    assert rig.wires.voltages("vdd_cpu")[-1] == 850
    assert rig.vregctl("system", "suspend").returncode == 0
    await rig.rail("vcc_tuner").until(state="off")


async def test_a_shared_line_with_a_long_path_is_remembered(rig):
    deep = (
        "m-u-x@1-2-3-4-5-6-7-8 {" * 5 + "far: g { gpio-controller; #gpio-cells = <2>; };" + "};" * 5
    )
    line = "gpio = <&far 1 0>; regulator-boot-on;"
    both = switch("a", 1), switch("b", 1), f"&a {{ {line} }};", f"&b {{ {line} }};"
    await rig.start(Imported(deep, *both).text)
    await rig.rail("a").disable()
    await rig.restart()
    assert [rail.state for rail in await rig.client.rails()] == ["off", "off"]


def test_the_consequences_go_to_stderr_and_fit_a_console(run, tmp_path):
    done = run(
        "box.dtb", "--take", "vdd_cpu,vdd_gpu", "--take", "vcc_tuner", "--fragment", "v.dtsi"
    )
    assert done.returncode == 0 and max(map(len, done.stderr.splitlines())) < 80
    assert compiled(BOX + (tmp_path / "v.dtsi").read_text())
    for words in (
        "vdd_cpu /cpus/cpu@0 (cpu-supply) /cpus/cpu@1 (cpu-supply)",
        "vcc_tuner /soc@f0000000/i2c@3000/tuner@60 (vdd-supply)",
        "must leave vdd_cpu at 1.10 V or more",
        "will not turn on vcc_tuner and vdd_cpu",
        "may stop the PWM of vdd_gpu",
        "must keep vcc_5v on",
    ):
        assert words in " ".join(done.stderr.split())


def test_json_has_the_file_and_the_consequences(run):
    found = json.loads(run("box.dtb", "--take", "vcc_tuner", "--json").stdout)
    assert found.pop("Config") == run("box.dtb", "--take", "vcc_tuner").stdout
    assert found == {
        "Taken": ["vcc_tuner"],
        "LeftToKernel": {},
        "LoseControl": [
            {
                "Rail": "vcc_tuner",
                "Device": "/soc@f0000000/i2c@3000/tuner@60",
                "Property": "vdd-supply",
            }
        ],
        "KeptOn": ["vcc_5v"],
        "LeastBootVoltages": {},
    }


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("box.dtb --take vcc_ddr --fragment v.dtsi", 1, "cannot take vcc_ddr: vregd has no driver"),
        ("box.dtb --take vdd_cp --fragment v.dtsi", 1, 'did you mean "vdd_cpu"?'),
        ("box.dtb --take all --fragment nowhere/v.dtsi", 1, "cannot write nowhere/v.dtsi"),
        (
            "box.dtb --take all --fragment soc.dtsi",
            1,
            "soc.dtsi exists, and is no earlier fragment",
        ),
        ("box.dtb --take all --fragment box.dtb", 1, "box.dtb exists"),
        ("box.dtb --fragment v.dtsi", 2, "--take"),
        ("soc.dtsi", 1, "dtc -I dts -O dtb -o soc.dtb soc.dtsi"),
    ],
)
def test_a_refusal_prints_no_file_and_writes_none(run, tmp_path, line, status, cause):
    (tmp_path / "soc.dtsi").write_text("/ { };")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = run(*line.split())
    assert (done.returncode, done.stdout) == (status, "")
    assert cause in done.stderr and "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_earlier_fragment_is_replaced(run, tmp_path):
    for take in ("all", "vcc_tuner"):
        assert run("box.dtb", "--take", take, "--fragment", "v.dtsi").returncode == 0
    assert "cpu-supply" not in (tmp_path / "v.dtsi").read_text()

"""Operating points become clocks, and none may be left to outrun its rail."""

import os

import pytest

from tests.devicetree.trees import BOX, Imported, compiled, fixed, pwm, read, source, unpack
from vregd.devicetree import importer, reader

ON_A, TABLE = "cpu-supply = <&a>;", "operating-points-v2 = <&t>;"


def point(megahertz, cells=None, more="", tag=""):
    voltage = f"opp-microvolt = <{cells}>;" if cells else ""
    return f"opp-{megahertz}{tag} {{ opp-hz = /bits/ 64 <{megahertz * 10**6}>; {voltage} {more} }};"


def table(*points, name="t", shared="opp-shared;"):
    return f"{name}: {name} {{ {shared} {' '.join(points or [point(500, 900_000)])} }};"


def cpus(*bodies, addresses=range(8)):
    nodes = (f"cpu@{n:x} {{ reg = <{n}>; {b} }};" for n, b in zip(addresses, bodies, strict=False))
    return f"cpus {{ {' '.join(nodes)} }};"


def test_the_example_box_has_a_clock_for_its_cpus_and_its_gpu():
    box = Imported(text=BOX)
    assert box.clocks == {
        "cpu": {
            "rail": "vdd_cpu",
            "cpufreq": "policy0",
            "points": {"600 MHz": "0.85 V", "1400 MHz": "1.1 V"},
        },
        "gpu": {
            "rail": "vdd_gpu",
            "devfreq": "f0010000.gpu",
            "points": {"250 MHz": "0.8 V", "650 MHz": "0.95 V"},
        },
    }
    assert box.says("bootloader must leave vdd_cpu at 1.1 V or more")


@pytest.mark.parametrize(
    ("points", "voltages", "remark"),
    [
        ([point(500, "900000 850000 1200000")], ["0.9 V"], None),
        ([point(500, 900_000), point(900, 1_000_000, 'status = "disabled";')], ["0.9 V"], None),
        ([point(500, 900_000, "opp-microvolt-L0 = <950000>;")], ["0.95 V"], "by speed bin"),
        ([point(500, 950_000, tag="a"), point(500, 900_000, tag="b")], ["0.95 V"], "by speed bin"),
        ([point(1000, 850_000), point(500, 900_000)], ["0.9 V"] * 2, "1000 MHz is raised"),
        ([point(5000, 1_100_000)], ["1.1 V"], None),
    ],
)
def test_a_point_has_the_highest_voltage_that_any_chip_needs(points, voltages, remark):
    board = Imported(pwm("a"), cpus(ON_A + TABLE), table(*points))
    assert [*board.clocks["cpu"]["points"].values()] == voltages
    assert board.says(remark) if remark else not board.says("speed bin")


def test_a_cpus_rail_is_never_turned_off():
    assert Imported(pwm("a", "enable-gpios = <&gpio 1 0>;"), cpus(ON_A)).rails["a"]["always_on"]


def test_the_old_form_makes_one_policy_of_all_cpus():
    old = "operating-points = <1000000 1100000 500000 900000>;"
    clock = Imported(pwm("a"), cpus(f"cpu0-supply = <&a>; {old}", "")).clocks["cpu"]
    assert clock["points"] == {"500 MHz": "0.9 V", "1000 MHz": "1.1 V"}


BIG = "cpu-supply = <&b>; operating-points-v2 = <&u>;"
CLUSTERS = pwm("a"), pwm("b", channel=1), table(), table(name="u")


def policies(clocks):
    return {clock["cpufreq"]: clock["rail"] for clock in clocks.values()}


def test_a_policy_is_numbered_as_the_kernel_numbers_its_first_cpu():
    bodies = BIG, BIG, 'status = "fail";', TABLE, ON_A + TABLE
    board = Imported(*CLUSTERS, cpus(*bodies, addresses=(0x100, 0x101, 0x102, 0, 1)))
    assert policies(board.clocks) == {"policy0": "b", "policy2": "a"}
    assert [clock["cpu"] for clock in board.clocks.values()] == ["/cpus/cpu@100", "/cpus/cpu@1"]
    apart = Imported(pwm("a"), table(shared=""), cpus(ON_A + TABLE, ON_A + TABLE))
    assert policies(apart.clocks) == {"policy0": "a", "policy1": "a"}


def test_on_the_board_the_running_kernel_says_which_cpu_is_which(tmp_path, monkeypatch):
    tree = read(compiled(source(*CLUSTERS, cpus(ON_A + TABLE, BIG))))
    base = unpack(tree, tmp_path / "base")
    monkeypatch.setattr(reader, "CPUS", str(tmp_path))
    for number, node in enumerate(("cpu@1", "cpu@0")):
        (tmp_path / f"cpu{number}").mkdir()
        os.symlink(f"{base}/cpus/{node}", tmp_path / f"cpu{number}/of_node")
    text = importer.convert(reader.read(base), ["all"]).config
    assert 'rail = "b"\ncpufreq = "policy0"' in text and 'rail = "a"\ncpufreq = "policy1"' in text


GPU = f"gpu@20 {{ reg = <0x20 4>; mali-supply = <&a>; {TABLE} }};"
CELLS = "#address-cells = <1>; #size-cells = <1>;"


@pytest.mark.parametrize(
    ("node", "device"),
    [
        (GPU, "20.gpu"),
        (f"bus {{ {CELLS} ranges; {GPU} }};", "20.gpu"),
        (f"bus {{ {CELLS} ranges = <0 0x100 0x10 0x10 0x5000 0x100>; {GPU} }};", "5010.gpu"),
        (f"bus@90 {{ reg = <0x90 4>; {CELLS} {GPU} }};", "90.bus:gpu@20"),
        (GPU.replace("reg =", "mask = <0x30>; reg ="), "20.4.gpu"),
        (f"soc {{ dmc {{ center-supply = <&a>; {TABLE} }}; }};", "soc:dmc"),
    ],
)
def test_a_devfreq_device_is_named_as_the_kernel_names_it(node, device):
    (clock,) = Imported(pwm("a"), table(), node).clocks.values()
    assert clock["devfreq"] == device


@pytest.mark.parametrize("rail", [fixed("a", millivolts=1200), pwm("a")])
def test_a_point_that_only_the_kernels_regulator_ruled_out_is_disabled(rail):
    points = point(500, 900_000), point(900, "1250000 1200000 1300000"), point(1200, 1_300_000)
    board = Imported(rail, cpus(ON_A + TABLE), table(*points))
    assert [n.name for n in board.after.nodes if "opp-hz" in n and not n.is_enabled] == ["opp-1200"]
    assert board.says("upper limit is too low for 1200 MHz") and '"1200 MHz"' not in board.text


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ([cpus(f"{ON_A} operating-points = <1000 900000 2000 1300000>;")], "only the kernel's"),
        ([cpus(ON_A + TABLE), table(point(500, 1_300_000))], "only the kernel's"),
        ([cpus(ON_A + TABLE), table(point(500, 900_000), point(900))], "lacks a frequency or a"),
        (
            [cpus(f"cpu-supply = <&b>; sram-supply = <&a>; {TABLE}"), table()],
            "what voltage it needs from",
        ),
        (
            [cpus(f"{ON_A} sram-supply = <&b>; {TABLE}"), table(point(500, "900000 1000000"))],
            "which voltage of /t/opp-500 is for which supply",
        ),
        (
            [
                f"mmc {{ vqmmc-supply = <&a>; {TABLE} }};",
                table(point(50, 900_000, "required-opps;")),
            ],
            "what voltage it needs from",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_rail_whose_clock_cannot_be_guarded_stays_with_the_kernel(nodes, cause):
    board = Imported(pwm("a"), fixed("b"), *nodes)
    assert cause in board.left["a"] and not board.clocks


def test_a_target_beyond_the_rail_is_cut_to_it_if_the_point_allows_that():
    board = Imported(pwm("a"), cpus(ON_A + TABLE), table(point(900, "1250000 1150000 1300000")))
    assert board.clocks["cpu"]["points"] == {"900 MHz": "1.2 V"}


def test_a_rail_that_no_clock_guards_gets_a_warning():
    assert Imported(pwm("a"), cpus(ON_A)).says("No clock is configured for this rail")
    assert not Imported(text=BOX).says("No clock is configured for this rail")

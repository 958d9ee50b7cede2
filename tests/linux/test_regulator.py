"""The kernel's regulators, in a directory that stands for sysfs."""

import errno
from types import SimpleNamespace

import pytest

from vregd.errors import IO, Unavailable
from vregd.hardware import RegulatorState
from vregd.linux import udev
from vregd.linux.regulator import Regulator
from vregd.linux.sysfs import text_of
from vregd.linux.udev import Device


def regulator(tree, wanted="vdd_log", **attributes):
    devices = []
    for number, name in enumerate(("vdd_log", "twice", "twice")):
        directory = tree.add(f"pmic/regulator.{number}", name=name, **attributes)
        devices.append(Device(directory.name, str(directory), None, name, (str(directory.parent),)))
    return Regulator(SimpleNamespace(regulators=lambda: devices), wanted)


@pytest.mark.parametrize(
    ("attributes", "state"),
    [
        ({}, (True, None, {})),
        ({"state": "disabled", "microvolts": 900_000}, (False, 900_000, {})),
        ({"microvolts": -22}, (True, None, {})),
        ({"over_temp": 1, "fail": 0}, (True, None, {"over_temp": True, "fail": False})),
        ({"status": "error", "fail": 0}, (True, None, {"fail": True})),
        ({"status": "normal", "fail": 1}, (True, None, {"fail": True})),
    ],
)
def test_it_tells_what_the_driver_offers(tree, attributes, state):
    assert regulator(tree, **attributes).read() == RegulatorState(*state)


@pytest.mark.parametrize("state", [{}, {"state": "enabled"}])
@pytest.mark.parametrize(
    ("status", "is_on"), [("off", False), ("on", True), ("error", True), ("undefined", True)]
)
def test_an_enabled_regulator_is_off_if_its_status_says_so(tree, state, status, is_on):
    assert regulator(tree, status=status, **state).read().on == is_on


def test_an_unknown_state_is_not_taken_for_either(tree):
    with pytest.raises(Unavailable, match="cannot tell whether it is on"):
        regulator(tree, state="unknown").read()


def test_a_flag_that_cannot_be_read_does_not_pass_for_a_clear_one(tree):
    watched = regulator(tree, over_temp=1, microvolts=900_000)
    tree.errors = {"over_temp": errno.EINVAL, "microvolts": errno.EIO}
    assert watched.read() == RegulatorState(True, None, {})
    tree.errors = {"over_temp": errno.EIO}
    with pytest.raises(IO, match="over_temp: Input/output error"):
        watched.read()


def test_one_with_no_state_is_seen_to_go(tree):
    watched = regulator(tree)
    watched.read()
    tree.errors["name"] = errno.ENODEV
    with pytest.raises(Unavailable, match="has been removed"):
        watched.read()


def test_an_ambiguous_name_asks_for_a_path_and_a_wrong_one_gets_a_hint(tree):
    with pytest.raises(Unavailable, match=r"regulator\.1, .*regulator\.2; give a path"):
        regulator(tree, "twice").read()
    assert regulator(tree, str(tree.root / "pmic/regulator.2")).read().on
    with pytest.raises(Unavailable, match='did you mean "vdd_log"'):
        regulator(tree, "vdd_logic").read()


def test_the_regulators_are_listed_again_only_when_they_change(tree, monkeypatch):
    listings = []

    def devices(_, subsystem):
        listings.append(subsystem)
        found = sorted((tree.root / "class").iterdir())
        return [Device(d.name, str(d), None, text_of(f"{d}/name"), ()) for d in found]

    monkeypatch.setattr(udev, "REGULATORS", str(tree.root / "class"))
    monkeypatch.setattr(udev.Udev, "devices", devices)
    finder = udev.Udev()
    tree.add("class/regulator.1", name="a")
    assert [each.name for _ in range(3) for each in finder.regulators()] == ["a"] * 3
    assert len(listings) == 1
    tree.add("class/regulator.2")  # its attributes come a moment later
    assert [each.name for each in finder.regulators()] == ["a", ""]
    tree.add("class/regulator.2", name="b")
    assert [each.name for each in finder.regulators()] == ["a", "b"]


def test_a_node_of_the_device_tree_finds_its_own_regulator_before_its_chips(tree):
    chip = tree.add("pmic")
    (chip / "of_node").symlink_to("../base/pmic")
    devices = []
    for number, node in enumerate(("pmic", "pmic/ldo1", "pmic/ldo2")):
        tree.add(f"base/{node}")
        directory = tree.add(f"pmic/regulator.{number}")
        (directory / "of_node").symlink_to(f"../../base/{node}")
        devices.append(Device(directory.name, str(directory), None, "", (str(chip),)))
    for node, device in (("pmic", devices[0]), ("pmic/ldo2", devices[2])):
        assert udev.at_path(devices, f"{tree.root}/base/{node}") == [device]

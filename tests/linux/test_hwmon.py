"""Layouts of hwmon devices, in a directory that stands for sysfs."""

from types import SimpleNamespace

import pytest

from vregd.errors import Unavailable
from vregd.hardware import SensorSpec
from vregd.linux.hwmon import Channel
from vregd.linux.udev import Device


def channel(parent, own, parents):
    hwmon = parent / "hwmon/hwmon0"
    hwmon.mkdir(parents=True)
    (hwmon / "device").symlink_to(parent)
    for directory, attributes in ((hwmon, own), (parent, parents)):
        for name, value in attributes.items():
            (directory / name).write_text(f"{value}\n")
    device = Device("hwmon0", str(hwmon), None, own.get("name", ""), (str(parent),))
    udev = SimpleNamespace(devices=lambda subsystem: [device])
    return Channel(udev, SensorSpec("in", "adc", "core"))


ADC = {"name": "adc", "in1_input": 1100, "in1_label": "core"}


@pytest.mark.parametrize(
    ("own", "parents", "interval"),
    [
        (ADC, {}, None),
        (ADC | {"update_interval": 250}, {"name": "client"}, 0.25),
        (ADC | {"update_interval": 0}, {}, 0.0),
        (ADC | {"update_interval": -1}, {}, None),
        (ADC | {"update_interval": "soon"}, {}, None),
        (ADC, {"update_interval": 1500}, 1.5),
        ({}, ADC | {"update_interval": 1500}, 1.5),
        ({"name": "adc"}, ADC, None),
    ],
)
def test_attributes_are_found_wherever_they_lie(tmp_path, own, parents, interval):
    sensor = channel(tmp_path, own, parents)
    assert (sensor.read(), sensor.update_interval) == (1100, interval)


def test_a_changed_interval_is_noticed(tmp_path):
    sensor = channel(tmp_path, {}, ADC | {"update_interval": 100})
    sensor.read()
    (tmp_path / "update_interval").write_text("4000\n")
    sensor.read()
    assert sensor.update_interval == 4.0


def test_a_device_with_channels_of_its_own_borrows_none_from_its_parent(tmp_path):
    with pytest.raises(Unavailable, match="has no channel"):
        channel(tmp_path, {"name": "adc", "temp1_input": 40_000}, ADC).read()

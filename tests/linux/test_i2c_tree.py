"""What the guest lacks: nested multiplexers and a device tree, in a directory laid out as sysfs."""

from types import SimpleNamespace

import pytest

from vregd.errors import Unavailable
from vregd.hardware import BusSpec
from vregd.linux import i2c, i2c_tree, udev


class Sysfs:
    """A controller with a multiplexer at 0x70, and another at 0x71 on that one's channel 1."""

    def __init__(self, controller, first_number):
        self._numbers, self.adapters = iter(range(first_number, 99)), []
        self.root = self._adapter(controller)
        self.outer = self._mux(self.root, 0x70)
        self.inner = self._mux(self.outer[1], 0x71)

    def _adapter(self, parent):
        adapter = parent / f"i2c-{next(self._numbers)}"
        (node := adapter / "i2c-dev" / adapter.name).mkdir(parents=True)
        parents = str(adapter), str(parent)
        self.adapters.append(udev.Device(adapter.name, str(node), None, "", parents))
        return adapter

    def _mux(self, parent, address):
        mux, channels = self.client(parent, address), [self._adapter(parent) for _ in range(2)]
        for number, channel in enumerate(channels):
            (mux / f"channel-{number}").symlink_to(channel)
            (channel / "mux_device").symlink_to(mux)
        return channels

    def client(self, adapter, address):
        (client := adapter / f"{adapter.name[4:]}-{address:04x}").mkdir()
        return client

    def find(self, path):
        devices = SimpleNamespace(devices=lambda subsystem, parents: self.adapters)
        return i2c.directory(i2c.find_adapter(devices, BusSpec("main", path=str(path))))


@pytest.mark.parametrize("first_number", [0, 9])
def test_a_channels_path_is_the_same_whatever_the_bus_numbers(tmp_path, first_number):
    sysfs = Sysfs(tmp_path, first_number)
    outer = f"{tmp_path}/i2c-*/*-0070/channel-1"
    for channel, path in ((sysfs.outer[1], outer), (sysfs.inner[0], f"{outer}/*-0071/channel-0")):
        assert i2c_tree.channel_path(channel) == path
        assert sysfs.find(path) == channel
        assert not i2c_tree.holds_bus_number(path)
        assert i2c_tree.holds_bus_number(str(channel))
    assert i2c_tree.channel_path(sysfs.root) is None
    assert sysfs.find(tmp_path) == sysfs.root


def test_a_missing_channel_is_not_mistaken_for_its_parent(tmp_path):
    with pytest.raises(Unavailable, match=r'choose from .*path ".*-0070/channel-0" \(i2c-1\)'):
        Sysfs(tmp_path, 0).find(f"{tmp_path}/i2c-*/*-0070/channel-5")


def test_a_channel_with_a_device_tree_node_goes_by_that(tmp_path, monkeypatch):
    sysfs, tree = Sysfs(tmp_path / "controller", 0), tmp_path / "base"
    for module in (udev, i2c_tree):
        monkeypatch.setattr(module, "DEVICE_TREE", str(tree))
    path = "/i2c-0/mux@70/i2c@1"
    (node := tree / path[1:]).mkdir(parents=True)
    (sysfs.outer[1] / "of_node").symlink_to(node)
    assert i2c_tree.channel_path(sysfs.outer[1]) == path
    assert sysfs.find(path) == sysfs.outer[1]
    assert not i2c_tree.holds_bus_number(path)


def test_an_owner_is_seen_from_above_and_below_but_not_from_another_channel(tmp_path):
    sysfs = Sysfs(tmp_path, 0)
    (driver := tmp_path / "at24").mkdir()
    for adapter, address in ((sysfs.root, 0x50), (sysfs.inner[1], 0x51)):
        (sysfs.client(adapter, address) / "driver").symlink_to(driver)
    sysfs.client(sysfs.root, 0x52)
    assert i2c_tree.owner(sysfs.inner[0], 0x50) == ("at24", sysfs.root)
    assert i2c_tree.owner(sysfs.root, 0x51) == ("at24", sysfs.inner[1])
    assert i2c_tree.owner(sysfs.inner[0], 0x51) is None
    assert i2c_tree.owner(sysfs.root, 0x52) is None  # no driver is bound

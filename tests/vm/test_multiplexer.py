"""Chips behind the kernel's i2c-mux core, whose channels get new numbers with their parent."""

import json
from pathlib import Path

from tests.support.boards import readable, write_only
from tests.vm.boardlink import ADAPTER
from tests.vm.far_side import MUX_ADDRESS
from tests.vm.guest import board, run

CONTROLLER = "/sys/devices/virtual/misc/boardlink"
LEFT, RIGHT = (f"{CONTROLLER}/i2c-*/*-0070/channel-{channel}" for channel in range(2))


def two_channels(**buses):
    """Two chips have the same address, as is the point of a multiplexer."""
    description = board(
        core=write_only(bus="left", address=0x34),
        gpu=readable(bus="right", address=0x34),
        io=write_only(bus="main", address=0x35),
    )
    paths = {"left": {"path": LEFT}, "right": {"path": RIGHT}, "main": {"path": CONTROLLER}}
    return description | {"bus": paths | buses}


def add(adapter, driver, address):
    Path(f"/sys/bus/i2c/devices/{adapter}/new_device").write_text(f"{driver} {address:#x}")
    run("udevadm", "settle")


def channel(parent, number):
    return Path(f"/sys/bus/i2c/devices/{parent}-0070/channel-{number}").resolve().name


def probe():
    found = json.loads(run("vregctl", "check", "--probe", "--json", check=False).stdout)
    problems = [
        f"{problem['Severity']}: {problem['Cause']}; {problem['Fix']}"
        for problem in found["Problems"]
        if problem["Key"] in ("bus", "address")
    ]
    return {rail["Name"]: rail["Devices"] for rail in found["Rails"]}, problems


def test_a_path_finds_its_channel_under_any_number_and_an_owner_is_named(guest):
    guest.build(two_channels())
    add("i2c-1", "boardlink-mux", MUX_ADDRESS)
    run("systemctl", "restart", "vregd")
    guest.set("core", 1080)
    guest.set("gpu", 1120)
    guest.set("io", 1090)
    assert [guest.wires.output(rail) for rail in ("core", "gpu", "io")] == [1080, 1120, 1090]

    guest.far.link.unplug(ADAPTER)  # which returns only when the daemon has closed all three nodes
    guest.until("core", State="unavailable")
    guest.plug(ADAPTER, 7)
    add("i2c-7", "dummy", 0x34)
    add("i2c-7", "boardlink-mux", MUX_ADDRESS)
    owned = f"driver dummy owns 0x34 on i2c-7, which a multiplexer joins to {channel(7, 0)}"
    assert owned in guest.call("core", "SetVoltage", "u", 1_070_000, check=False).stderr
    Path("/sys/bus/i2c/devices/i2c-7/delete_device").write_text("0x34")
    guest.until("core", State="on")
    guest.until("gpu", State="on")
    guest.set("core", 1060)
    assert [guest.wires.output(rail) for rail in ("core", "gpu")] == [1060, 1120]


def test_probe_gives_the_path_and_sees_drivers_above_and_below(guest):
    guest.build(two_channels())
    add("i2c-1", "boardlink-mux", MUX_ADDRESS)
    left, right = channel(1, 0), channel(1, 1)

    guest.describe(two_channels(left={"adapter": "i2c-1-mux (chan_id 0)"}))
    devices, (warning,) = probe()
    assert devices["core"] == {"bus": f"/dev/{left} (i2c-1-mux (chan_id 0))", "bus path": LEFT}
    assert devices["gpu"]["bus path"] == RIGHT and "bus path" not in devices["io"]
    assert warning.startswith("warning: [bus.left]") and f'give path = "{LEFT}"' in warning

    guest.describe(two_channels())
    add("i2c-1", "dummy", 0x34)
    add(right, "dummy", 0x35)
    owners = [problem.partition(";")[0] for problem in probe()[1]]
    assert sorted(owners) == sorted(
        f"error: the kernel driver dummy owns {address} on {at}, which a multiplexer joins to {to}"
        for address, at, to in (
            ("0x34", "i2c-1", left),
            ("0x34", "i2c-1", right),
            ("0x35", right, "i2c-1"),
        )
    )

    clashing = two_channels()
    clashing["rail"]["io"]["address"] = 0x34
    guest.describe(clashing)
    assert any("one write would reach both chips" in problem for problem in probe()[1])
    assert guest.far.transfers == 0

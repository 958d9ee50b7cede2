"""The worked standby manager and governor, through a crash and a restart of the bus."""

import os

from tests.support.boards import ROOT
from tests.support.rig import eventually
from vregd.config import loader

BOX = ROOT / "config/set-top-box.toml"
EXAMPLES = ROOT / "docs/examples"


async def test_the_governor_goes_on_through_a_crash_and_a_bus_restart(rig):
    await rig.start(BOX.read_text())
    governor = rig.program(EXAMPLES / "clock_governor.py", rig.address, "core")

    async def runs_at(megahertz, millivolts):
        governor.tell(megahertz)
        await governor.says(f"up to {megahertz} MHz")
        assert rig.wires.output("core") == millivolts

    await runs_at(600, 900)
    await rig["core"].inject("crash", count=2)
    governor.tell(1200)
    await eventually(lambda: rig.daemon.poll() is not None)
    await rig.start()
    await governor.says("up to 1200 MHz")

    with rig.quiet():
        await rig.restart_bus()
        await governor.says("regained")
    await runs_at(400, 850)
    await rig.client.apply_profile("watching")
    await runs_at(400, 850)

    async with rig["core"].hold(0, 1_000_000, reason="too hot"):
        governor.tell(1200)
        await governor.says("capped by too hot")
    await runs_at(1000, 1030)
    assert await governor.finish() == 0 and "failed" not in governor.output


async def test_the_standby_manager_goes_on_through_a_crash_and_a_bus_restart(rig):
    await rig.start(BOX.read_text())
    manager = rig.program(EXAMPLES / "standby.py", rig.address)
    await rig["gpu"].inject("crash", count=2)
    manager.tell("watching")
    await eventually(lambda: rig.daemon.poll() is not None)
    await manager.says("daemon-gone")
    await rig.start()
    await manager.says("in watching")
    assert (rig.wires.output("gpu"), rig.wires.output("demod")) == (1000, 1800)

    async with rig["tuner"].hold(reason="a recording"):
        manager.tell("standby")
        await manager.says(f"put off: pid {os.getpid()} holds tuner for a recording")
    await rig["gpu"].inject("short-circuit", duration_us=20_000)
    await manager.says("recovered: gpu")

    rig.kill_bus()
    await manager.says("daemon-gone")
    manager.tell("standby")
    await rig.restart_bus()
    await manager.says("in standby")
    assert [rig.wires.output(name) for name in ("gpu", "io_3v3", "demod")] == [0, 0, 0]
    assert await manager.finish() == 0


def test_no_example_has_a_profile_set_the_voltage_of_a_rail_with_a_clock():
    for path in ROOT.glob("config/*.toml"):
        config = loader.load(str(path)).or_raise()
        for settings in config.profiles.values():
            assert not [n for n, s in settings.items() if s.voltage and config.nodes[n].clocks]

"""The faults of the SoC's devices do on the virtual clock what they do to the real daemon."""

import pytest

from tests.support.boards import board, clock, pwm, select
from tests.support.rig import Rig
from tests.support.virtual import VirtualRig
from vregd.client import NoDaemon, Timeout, Unavailable

pytestmark = pytest.mark.parametrize("rig_class", [Rig, VirtualRig])


@pytest.mark.parametrize("after", [0, 1])
@pytest.mark.parametrize(("rail", "kind"), [(pwm, "pwm"), (select, "select")])
async def test_a_crash_comes_at_the_write_that_it_names(rig, rail, kind, after):
    await rig.start(board({"clock": {"cpu": clock("a")}}, a=rail(boot_voltage="1.25 V")))
    await rig["a"].inject("crash", count=2, after=after)
    with pytest.raises(NoDaemon):
        await rig["a"].set_voltage(900_000)
    assert len(rig.wires.entries("a", kind)) == 1 + after
    if isinstance(rig, Rig):
        rig.daemon.wait()
    await rig.start()
    await rig["a"].until(voltage=900_000)


@pytest.mark.parametrize("device", ["pwm", "clock"])
async def test_a_stalled_access_hangs_until_the_fault_is_removed(rig, device):
    await rig.start(board({"clock": {"cpu": clock("a")}}, a=pwm(boot_voltage="1.25 V")))
    await rig["a"].inject(f"{device}-stall")
    with pytest.raises((Timeout, Unavailable)):
        await rig["a"].set_voltage(900_000)
    assert [entry["device"] for entry in rig.wires.entries("a", "hang")] == [device]
    assert not rig.wires.entries("a", "return") and rig.wires.output("a") == 1250
    await rig["a"].remove_fault(f"{device}-stall")
    returns = await rig.eventually(lambda: rig.wires.entries("a", "return"), "the access to return")
    assert [entry["device"] for entry in returns] == [device]
    await rig["a"].until(state="on", voltage=1_250_000, clocks={"cpu": 1_800_000_000})

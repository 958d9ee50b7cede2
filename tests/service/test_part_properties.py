"""What the properties say of each kind of part and of its clocks, through the real daemon."""

import json

import pytest

from tests.support.boards import board, clock, kernel, pwm, readable, register, select, switched
from vregd import names
from vregd.client import Change, NotSupported, OperatingPoint

SETTABLE = ["voltage", "read-back"]


@pytest.mark.parametrize(
    ("rail", "capabilities", "mode", "response", "step", "wiring"),
    [
        (
            pwm(),
            *(SETTABLE, "internal", "hiccup", 10_000),
            {"Pwm": "a.pwm channel 0", "AsleepVoltage": 1_400_000},
        ),
        (
            select(),
            *(SETTABLE, "internal", "hiccup", 150_000),
            {"States": [900_000, 1_000_000, 1_100_000, 1_250_000]},
        ),
        (kernel(), ["kernel"], "unknown", "unknown", 0, {"Regulator": "vdd_a"}),
        (
            register("syr827", bank=0),
            *([*SETTABLE, "power-good"], "internal", "hiccup", 12_500, {"Bank": 0}),
        ),
    ],
    ids=["pwm", "select", "kernel", "syr827"],
)
async def test_a_part_offers_only_what_it_has(
    rig, rail, capabilities, mode, response, step, wiring
):
    await rig.start(board(a=rail))
    found = await rig["a"].until(state="on")
    assert [each for each in found.capabilities if each != "eco-mode"] == capabilities
    assert (found.regulation_mode, found.fault_response) == (mode, response)
    assert (found.voltage_step, found.wiring) == (step, wiring)
    assert (found.eco_mode != "unknown") == ("eco-mode" in found.capabilities)
    assert (found.power_good != "unknown") == ("power-good" in capabilities)
    assert found.clocks == found.operating_points == {}
    with pytest.raises(NotSupported):
        await rig["a"].set_regulation_mode("external")


async def test_fault_response_is_the_chips_or_the_daemons_by_its_value(rig):
    await rig.start(board(a=register("tps62870", software_enable=True)))
    for response in ("current-limit", "latchoff", "hiccup"):
        done = rig.vregctl("fault-response", "a", response)
        assert done.stdout == f"a: fault response {response}\n", done
    assert {"thermal", "latchoff"} < set((await rig["a"].properties()).capabilities)


async def test_busctl_reads_the_ceilings_and_the_points(rig):
    points = {"200 MHz": "0.8 V", "5 GHz": "1 V"}
    clocks = {"cpu": clock("a"), "gpu": clock("a", devfreq="gpu", points=points)}
    await rig.start(board({"clock": clocks}, a=readable(), io=switched()))
    await rig["a"].until(clocks={"cpu": 1_400_000_000, "gpu": 5_000_000_000})

    def get(rail, name):
        ask = ("get-property", names.BUS_NAME, names.rail_path(rail), names.RAIL, name)
        return json.loads(rig.busctl("--json=short", *ask).stdout)

    assert get("a", "Clocks") == {"type": "a{st}", "data": {"cpu": 14 * 10**8, "gpu": 5 * 10**9}}
    assert get("a", "OperatingPoints")["data"]["gpu"] == [[2 * 10**8, 800_000], [5 * 10**9, 10**6]]
    assert get("io", "OperatingPoints") == {"type": "a{sa(tu)}", "data": {}}
    assert "clock" in get("a", "Capabilities")["data"]


async def test_a_ceiling_is_signalled_and_new_points_are_after_a_reload(rig):
    await rig.start(board({"clock": {"cpu": clock("a")}}, a=readable()))
    await rig["a"].until(clocks={"cpu": 1_400_000_000})
    async with rig.client.watch() as stream:

        async def signalled(name):
            changes = (item.properties async for item in stream if isinstance(item, Change))
            return await anext(changed[name] async for changed in changes if name in changed)

        await rig["a"].set_voltage(950_000)
        assert await signalled("Clocks") == {"cpu": 1_000_000_000}
        points = {"600 MHz": "0.9 V", "1 GHz": "0.95 V"}
        rig.describe(board({"clock": {"cpu": clock("a", points=points)}}, a=readable()))
        await rig.client.reload()
        assert len((await signalled("OperatingPoints"))["cpu"]) == 2
    status = await rig["a"].properties()
    assert status.operating_points["cpu"][-1] == OperatingPoint(10**9, 950_000)
    assert len(status) == 25  # as released

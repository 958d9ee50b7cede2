"""Work grows with the rails that an event concerns. It is counted, and not timed."""

import pytest

from tests.core.helpers import follower
from tests.support.boards import board, readable, switched, write_only
from tests.support.cost import counting
from tests.support.virtual import VirtualRig

CORE = "/vregd/core/"


def tree(size, link, shape):
    rails = {"r0": switched(fault_response="latchoff")}
    for number in range(1, size):
        upper = f"r{number - 1 if shape != 'star' else 0}"
        rails[f"r{number}"] = switched(**{link: upper if link == "supply" else [upper]})
        if shape == "lines":
            rails[f"r{number}"] |= {"enable_gpio": f"EN{(number + 1) // 2}"}
    profiles = {state: dict.fromkeys(rails, state) for state in ("on", "off")}
    return board({"profile": profiles}, **rails)


async def by_profiles(rig, rails):
    await rig.client.apply_profile("off")
    await rig.client.apply_profile("on")


async def by_calls(rig, rails):
    for rail in reversed(rails):
        await rig[rail].disable()
    await rig[rails[-1]].enable()
    for rail in rails:
        await rig[rail].enable()


async def by_a_fault(rig, rails):
    await rig["r0"].inject("short-circuit", duration_us=5000)
    await rig.sleep(1)
    await rig["r0"].clear_fault()
    await rig.sleep(2)


@pytest.mark.parametrize("down_and_up", [by_profiles, by_calls, by_a_fault])
@pytest.mark.parametrize(
    ("link", "shape"),
    [("supply", "chain"), ("after", "chain"), ("supply", "star"), ("supply", "lines")],
)
async def test_ten_times_the_rails_cost_about_ten_times_as_much(down_and_up, link, shape):
    costs = []
    for size in (10, 100):
        rig = VirtualRig()
        try:
            await rig.start(description := tree(size, link, shape))
            with counting(CORE) as count:
                await down_and_up(rig, list(description["rail"]))
            assert len(rig.wires.switches()) == 2 * size
            costs.append(count[0])
        finally:
            await rig.close()
    assert costs[1] < 12 * costs[0]


async def test_a_chain_of_enablers_costs_as_much_as_it_is_long():
    costs = []
    for size in (10, 100):
        rig = VirtualRig()
        try:
            chain = {f"r{n}": follower(f"r{n - 1}") for n in range(1, size)}
            await rig.start(board(r0=switched(), **chain))
            with counting(CORE) as count:
                await rig["r0"].disable()
                await rig[f"r{size - 1}"].enable()
            costs.append(count[0])
        finally:
            await rig.close()
    assert costs[1] < 12 * costs[0]


async def test_a_step_costs_the_same_on_any_board():
    costs = []
    for size in (1, 100):
        rig = VirtualRig()
        try:
            others = {f"r{n}": readable(bus=f"b{n}", poll_interval="60 s") for n in range(size)}
            await rig.start(board(core=write_only(), **others))
            await rig["core"].set_voltage(1_100_000)
            await rig["core"].set_voltage(1_110_000)
            await rig["core"].set_voltage(1_100_000)
            with counting(CORE) as count:
                await rig["core"].set_voltage(1_110_000)
            costs.append(count[0])
        finally:
            await rig.close()
    assert costs[0] == costs[1] > 0

"""A short random run through the real daemon and bus, for what only real threads can get wrong."""

import asyncio
import contextlib

import pytest

from tests.proof import scenario
from tests.support.world import OWN_FAULTS
from vregd import names
from vregd.client import VregError
from vregd.service import interfaces

LONGEST_FAULT = 20_000  # microseconds


@pytest.mark.parametrize("seed", [0, 2, 6, 7])
async def test_random_calls_faults_and_kills_break_no_promise(rig, seed):
    board, steps = scenario.storm(seed, count=300)
    for rail in board["rail"].values():  # a busy machine must not make a start fail
        rail["startup_timeout"] = "500 ms"
        if isinstance(rail.get("power_good_gpio"), dict) and "line" in rail["power_good_gpio"]:
            rail["power_good_gpio"] = rail["power_good_gpio"]["chip"]  # no simulated line is polled
    await rig.start(board)
    clients = {who: await rig.connect() for who in scenario.CLIENTS}
    holds, calls = {}, []

    async def call(who, rail, member, *arguments):
        if member == "Hold" and (who, rail) in holds:
            member, arguments = "UpdateHold", (holds[who, rail], *arguments)
        elif member in ("Hold", "Release"):
            arguments = (*arguments, "") if member == "Hold" else (holds.pop((who, rail), 1),)
        where = (names.rail_path(rail), names.RAIL) if rail else (names.MANAGER_PATH, names.MANAGER)
        signature = (interfaces.RAIL if rail else interfaces.MANAGER).methods[member].in_signature
        with contextlib.suppress(VregError):
            result = await clients[who]._connection.call(*where, member, signature, *arguments)
            if member == "Hold":
                holds.setdefault((who, rail), result[0])
            return True

    kills = 2
    for pause, verb, *arguments in steps:
        await asyncio.sleep(min(pause, 0.003))
        if verb == "call":
            calls.append(asyncio.create_task(call(*arguments)))
        elif verb == "fault" and arguments[1] not in OWN_FAULTS:
            rail, fault, given = arguments
            duration = min(given["duration_us"], LONGEST_FAULT)
            await rig[rail].inject(fault, **given | {"duration_us": duration})
        elif verb == "rest" and kills:
            kills -= 1
            await rig.restart()
    assert sum(map(bool, await asyncio.gather(*calls))) > 20

    async def at_rest():
        statuses = await rig.client.rails()
        latched = any(status.state == "latched" for status in statuses)
        return all(
            (status.state == "on") == bool(rig.wires.output(status.name))
            and (status.state in ("on", "off", "latched") or (status.state == "fault" and latched))
            for status in statuses
        )

    await rig.eventually(at_rest, "the board to come to rest")

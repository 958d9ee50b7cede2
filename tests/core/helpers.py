"""What the tests of this directory share."""

import asyncio

from tests.support.boards import switched
from vregd.client import VregError

OFF = {"initial": "off"}
SLOW = {"slew_rate": "200 mV/s"}
later = asyncio.create_task


async def outcome(call):
    """The call's result, or its error."""
    try:
        return await call
    except VregError as error:
        return error


def sleepy(standby, **others):
    """The top of a board that has this sleep profile."""
    return {"sleep_profile": "standby", "profile": {"standby": standby, **others}}


async def reload(rig, new):
    rig.describe(new)
    await rig.client.reload()


def follower(enabler, make=switched, **keys):
    return make(**{"enable_gpio": None, "enabled_by": enabler, **keys})


async def states(rig):
    return [rail.state for rail in await rig.client.rails()]


def when(rig, rail, kind="enable"):
    """The time of the last such entry in the wire log."""
    return rig.wires.entries(rail, kind)[-1]["time"]

"""What the tests of this directory share."""

import asyncio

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

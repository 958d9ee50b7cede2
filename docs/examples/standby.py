"""A standby manager: applies profiles, and reports what goes wrong on the board meanwhile.

It outlives the daemon and the message bus, and has no retry loop of its own.

usage: standby.py BUS     and then a profile's name on each line of standard input
"""

import asyncio
import sys
from collections.abc import AsyncIterator

from vregd.client import Change, Client, Conflict, Event, NoDaemon, VregError, connect

WORTH_TELLING = ("fault", "latched", "recovered", "daemon-gone", "daemon-back")


async def report(stream: AsyncIterator[Event | Change]) -> None:
    async for item in stream:
        if isinstance(item, Event) and item.kind in WORTH_TELLING:
            print(f"{item.kind}: {item.rail or 'board'}: {item.message}", flush=True)


async def enter(client: Client, profile: str) -> str:
    try:
        await client.apply_profile(profile)
    except Conflict as conflict:
        if holder := conflict.holder:  # a recording, say: ask that process to finish
            return f"put off: pid {holder.pid} holds {holder.rail} for {holder.reason}"
        return f"refused: {conflict}"
    except NoDaemon:
        raise  # it has been away for half a minute
    except VregError as error:
        return f"failed: {error}"  # a profile that fails is rolled back
    return f"in {profile}"


async def manage(bus: str) -> None:
    async with await connect(bus, reconnect=True) as client, client.watch() as stream:
        reporter = asyncio.create_task(report(stream))
        while line := await asyncio.to_thread(sys.stdin.readline):
            print(await enter(client, line.strip()), flush=True)
            if reporter.done():
                reporter.result()  # raises what has ended the stream
        reporter.cancel()


if __name__ == "__main__":
    try:
        asyncio.run(manage(sys.argv[1]))
    except VregError as error:
        sys.exit(f"standby: {error}")

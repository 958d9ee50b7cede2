"""A standby manager that applies profiles, and reports faults on the board.

It survives restarts of the daemon and the message bus, and needs no retry loop of its own.

usage: standby.py BUS     and then a profile's name on each line of standard input
"""

import asyncio
import sys
from collections.abc import AsyncIterator

from vregd.client import Change, Client, Conflict, Event, NoDaemon, VregError, connect

REPORTED_KINDS = ("fault", "latched", "recovered", "daemon-gone", "daemon-back")


async def report(stream: AsyncIterator[Event | Change]) -> None:
    async for item in stream:
        if isinstance(item, Event) and item.kind in REPORTED_KINDS:
            print(f"{item.kind}: {item.rail or 'board'}: {item.message}", flush=True)


async def enter(client: Client, profile: str) -> str:
    try:
        await client.apply_profile(profile)
    except Conflict as conflict:
        if holder := conflict.holder:  # such as a recorder, which you could ask to finish
            return f"put off: pid {holder.pid} holds {holder.rail} for {holder.reason}"
        return f"refused: {conflict}"
    except NoDaemon:
        raise  # the client has already waited 30 s for the daemon
    except VregError as error:
        return f"failed: {error}"  # the daemon rolls back a profile that fails
    return f"in {profile}"


async def manage(bus: str) -> None:
    async with await connect(bus, reconnect=True) as client, client.watch() as stream:
        reporter = asyncio.create_task(report(stream))
        while line := await asyncio.to_thread(sys.stdin.readline):
            print(await enter(client, line.strip()), flush=True)
            if reporter.done():
                reporter.result()  # raises the error that ended the stream
        reporter.cancel()


if __name__ == "__main__":
    try:
        asyncio.run(manage(sys.argv[1]))
    except VregError as error:
        sys.exit(f"standby: {error}")

"""Connects a command to the daemon."""

import os
from argparse import Namespace

from vregd import client, names

READ_TIMEOUT = 25.0  # seconds; a command that changes something waits as long as it takes
READERS = ("status", "tree", "events", "trace", "monitor")
RECONNECT_TIMEOUT = 10.0  # seconds that `hold` and `monitor` wait for a lost daemon or bus


async def connect(arguments: Namespace, reconnect: bool = False) -> client.Client:
    """Connects to the daemon.

    `hold` and `monitor` pass `reconnect` only after a first connection has shown that the daemon is
    running.
    """
    timeout = READ_TIMEOUT if arguments.command in READERS else None
    # Without a configuration the service cannot start, and D-Bus activation would wait 25 s.
    activate = arguments.command != "system" and os.path.exists(names.DEFAULT_CONFIG)
    return await client.connect(
        arguments.bus,
        timeout=timeout,
        activate=activate,
        reconnect=reconnect,
        patience=RECONNECT_TIMEOUT,
    )

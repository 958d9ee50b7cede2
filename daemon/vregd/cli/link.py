"""How a command reaches the daemon."""

import os
from argparse import Namespace

from vregd import client, names

READ_TIMEOUT = 25.0  # seconds; a command that changes something waits as long as it takes
READERS = ("status", "tree", "events", "trace", "monitor")
PATIENCE = 10.0  # seconds for which a command that lasts waits for a daemon or a bus that has gone


async def connect(arguments: Namespace, reconnect: bool = False) -> client.Client:
    """A command that lasts reconnects, but only once it has seen that the daemon is there."""
    timeout = READ_TIMEOUT if arguments.command in READERS else None
    # With no configuration the service would not start, and the bus would wait 25 s for it.
    activate = arguments.command != "system" and os.path.exists(names.DEFAULT_CONFIG)
    return await client.connect(
        arguments.bus, timeout=timeout, activate=activate, reconnect=reconnect, patience=PATIENCE
    )

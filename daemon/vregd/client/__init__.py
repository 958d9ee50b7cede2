"""A typed asyncio client for vregd. Voltages are microvolts. docs/power-managers.md is the guide.

In short:

    async with await connect() as client:
        core = await client.rail("core")
        async with core.hold(min_voltage=1_100_000, reason="1.2 GHz"):
            ...
"""

from vregd.client.connection import NoDaemon
from vregd.client.points import max_voltage_for, min_voltage_for
from vregd.client.proxies import Client, Hold, Rail, connect
from vregd.client.values import (
    Change,
    Event,
    HoldInfo,
    ManagerStatus,
    OperatingPoint,
    RailStatus,
    Sample,
    Step,
)
from vregd.errors import (
    IO,
    AccessDenied,
    Busy,
    Conflict,
    InvalidArgs,
    InvalidConfig,
    NotFound,
    NotPermitted,
    NotSupported,
    OutOfRange,
    RailFault,
    Timeout,
    Unavailable,
    UnknownObject,
    VregError,
)

__all__ = [
    "IO",
    "AccessDenied",
    "Busy",
    "Change",
    "Client",
    "Conflict",
    "Event",
    "Hold",
    "HoldInfo",
    "InvalidArgs",
    "InvalidConfig",
    "ManagerStatus",
    "NoDaemon",
    "NotFound",
    "NotPermitted",
    "NotSupported",
    "OperatingPoint",
    "OutOfRange",
    "Rail",
    "RailFault",
    "RailStatus",
    "Sample",
    "Step",
    "Timeout",
    "Unavailable",
    "UnknownObject",
    "VregError",
    "connect",
    "max_voltage_for",
    "min_voltage_for",
]

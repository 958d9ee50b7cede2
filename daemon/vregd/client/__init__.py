"""A typed asyncio client for vregd. Voltages are in microvolts.

docs/power-managers.md is the guide. A short example:

    async with await connect() as client:
        core = await client.rail("core")
        async with core.hold(min_voltage=1_100_000, reason="1.2 GHz"):
            ...
"""

from vregd.client.holds import Hold
from vregd.client.points import max_voltage_for, min_voltage_for
from vregd.client.presence import NoDaemon
from vregd.client.proxies import Client, Rail, connect
from vregd.client.values import (
    Change,
    Concern,
    Event,
    HoldInfo,
    ManagerStatus,
    Move,
    Notice,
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
    Holder,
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
    "Concern",
    "Conflict",
    "Event",
    "Hold",
    "HoldInfo",
    "Holder",
    "InvalidArgs",
    "InvalidConfig",
    "ManagerStatus",
    "Move",
    "NoDaemon",
    "NotFound",
    "NotPermitted",
    "NotSupported",
    "Notice",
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

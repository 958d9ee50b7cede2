"""The names that the daemon and its clients agree on."""

import re

DEFAULT_CONFIG = "/etc/vregd/vregd.toml"

BUS_NAME = "io.vregd1"
MANAGER_PATH = "/io/vregd1"
RAILS_PATH = "/io/vregd1/rail"

MANAGER = "io.vregd1.Manager"
RAIL = "io.vregd1.Rail"
SIMULATOR = "io.vregd1.Simulator"

INTROSPECTABLE = "org.freedesktop.DBus.Introspectable"
OBJECT_MANAGER = "org.freedesktop.DBus.ObjectManager"
PEER = "org.freedesktop.DBus.Peer"
PROPERTIES = "org.freedesktop.DBus.Properties"

#: The signals of a trace. Each clock adds a signal, named `CEILING` plus the clock's name.
SIGNALS = ("enable", "voltage", "power_good", "fault_flag", "fault")
CEILING = "ceiling:"

FAULT_RESPONSES = (
    "hiccup",
    "latchoff",
    "latchoff-overvoltage",
    "latchoff-undervoltage",
    "current-limit",
)


def escape(name: str) -> str:
    """Make a name fit for an object path or a file name."""
    raw = name.encode(errors="surrogateescape")
    return re.sub(rb"[^A-Za-z0-9_]", lambda byte: b"_%02x" % byte[0][0], raw).decode()


def rail_path(name: str) -> str:
    return f"{RAILS_PATH}/{escape(name)}"

"""The errors that cross D-Bus. The daemon raises them, and the client raises them again."""

from typing import ClassVar, NamedTuple, Self

#: The message with which an exiting daemon refuses a call. The next daemon would accept the call.
EXITING = "the daemon is stopping, and takes no more changes"


class Holder(NamedTuple):
    """A hold that blocks a call. Its bounds are in microvolts, and 0 means no bound."""

    rail: str  # the held rail, which may be a dependant or a coupled rail
    id: int
    min: int
    max: int
    reason: str
    uid: int
    pid: int


class VregError(Exception):
    """The root of all vregd errors. The message names the cause and, if there is one, the fix."""

    dbus_name: ClassVar[str] = "org.freedesktop.DBus.Error.Failed"

    def reworded(self, message: str) -> Self:
        """Copy the error and its data, with another message."""
        error = type(self)(message)
        vars(error).update(vars(self))
        return error


class OutOfRange(VregError):
    """The voltage lies outside the rail's limits."""

    dbus_name = "io.vregd1.Error.OutOfRange"


class NotSupported(VregError):
    """The part or its wiring cannot do that."""

    dbus_name = "io.vregd1.Error.NotSupported"


class NotPermitted(VregError):
    """The board's policy forbids that, whoever asks."""

    dbus_name = "io.vregd1.Error.NotPermitted"


class Conflict(VregError):
    """A hold or another rail needs this rail as it is."""

    dbus_name = "io.vregd1.Error.Conflict"

    def __init__(self, message: str = "", holder: Holder | None = None) -> None:
        super().__init__(message)
        #: The hold that blocks the call, or None if the conflict has another cause.
        self.holder = holder


class RailFault(VregError):
    """The rail is out of regulation or latched off."""

    dbus_name = "io.vregd1.Error.RailFault"


class Unavailable(VregError):
    """A device that the rail needs is missing or cannot be opened."""

    dbus_name = "io.vregd1.Error.Unavailable"


class IO(VregError):
    """A transfer failed on every attempt."""

    dbus_name = "io.vregd1.Error.IO"


class Timeout(VregError):
    """The hardware did not reach the requested state in time."""

    dbus_name = "io.vregd1.Error.Timeout"


class Busy(VregError):
    """The caller has exceeded a limit. Nothing was done."""

    dbus_name = "io.vregd1.Error.Busy"


class NotFound(VregError):
    """There is no such rail, profile or hold."""

    dbus_name = "io.vregd1.Error.NotFound"


class InvalidConfig(VregError):
    """The configuration is wrong, or cannot be applied to the running board."""

    dbus_name = "io.vregd1.Error.InvalidConfig"


class AccessDenied(VregError):
    """This caller may not do that."""

    dbus_name = "org.freedesktop.DBus.Error.AccessDenied"


class InvalidArgs(VregError):
    """An argument has the wrong type, or a value that means nothing."""

    dbus_name = "org.freedesktop.DBus.Error.InvalidArgs"


class UnknownObject(NotFound):
    """Nothing is served at that object path."""

    dbus_name = "org.freedesktop.DBus.Error.UnknownObject"

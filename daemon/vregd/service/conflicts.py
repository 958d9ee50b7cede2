"""Remembers which hold blocked each of a client's recent calls, for GetConflict.

The error reply cannot carry the hold, because GLib discards the message of an error that has a
second argument.
"""

from dbus_fast import Variant

from vregd.errors import Holder
from vregd.service import limits


class Conflicts:
    """One client's conflicts, by the serial of the refused call."""

    def __init__(self) -> None:
        self._holders: dict[int, Holder | None] = {}

    def note(self, serial: int, holder: Holder | None) -> None:
        self._holders[serial] = holder
        if len(self._holders) > limits.CALLS_OF_A_CLIENT:
            del self._holders[next(iter(self._holders))]

    def holder(self, serial: int) -> dict[str, Variant]:
        """Serial 0 stands for the latest."""
        holder = self._holders.get(serial or next(reversed(self._holders), 0))
        entries = zip(Holder._fields, "stuusuu", holder or (), strict=False)
        return {key.title(): Variant(kind, value, False) for key, kind, value in entries}

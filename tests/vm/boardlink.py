"""Userspace end of the boardlink module: the board as the guest kernel meets it."""

import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

TRANSFER, DRIVE, SENSE, PLUG, READING, INTERVAL = range(1, 7)
ADAPTER, GPIOCHIP, HWMON = range(3)
LOW, HIGH, FLOATING = range(3)
CHANNELS = [f"in{n}" for n in range(4)] + [f"{q}{n}" for q in ("curr", "temp") for n in range(1, 5)]
OUTPUT_ONLY_LINE = 27  # of boardlink-gpio, which refuses to make it an input
FIRST_SHIFT_LINE = 32  # what line 0 of boardlink-shift is called in messages
UNREADABLE = -(2**31)
MESSAGE = struct.Struct("=QiBBBB8s")


class Transfer(NamedTuple):
    time: float  # kernel timestamp, comparable with time.monotonic()
    address: int
    written: bytes
    read_length: int


class Drive(NamedTuple):
    time: float
    line: int
    level: int  # LOW, HIGH or FLOATING


class Link:
    def __init__(self) -> None:
        self.fd = os.open("/dev/boardlink", os.O_RDWR)

    def pending(self) -> Iterator[Transfer | Drive]:
        """Yield what the kernel has posted. Each Transfer needs one answer()."""
        while True:
            try:
                ns, value, kind, unit, wrote, wants, data = MESSAGE.unpack(
                    os.read(self.fd, MESSAGE.size)
                )
            except BlockingIOError:
                return
            yield (
                Transfer(ns / 1e9, unit, data[:wrote], wants)
                if kind == TRANSFER
                else Drive(ns / 1e9, unit, value)
            )

    def answer(self, data: bytes = b"", errno: int = 0) -> None:
        self._send(TRANSFER, 0, errno, data)

    def sense(self, line: int, level: bool) -> None:
        """Set the level that an input line reads; raises its edge interrupt."""
        self._send(SENSE, line, level)

    def reading(self, channel: str, value: int) -> None:
        self._send(READING, CHANNELS.index(channel), value)

    def update_interval(self, seconds: float) -> None:
        """Set what the hwmon attribute of that name says. The module itself caches nothing."""
        self._send(INTERVAL, 0, round(seconds * 1000))

    def plug(self, device: int, number: int) -> None:
        """Create /dev/i2c-NUMBER. For the other devices, a number above 0 makes theirs change."""
        self._send(PLUG, device, number)

    def unplug(self, device: int) -> None:
        """For the adapter, this blocks until every program has closed its device node."""
        self._send(PLUG, device, -1)

    def _send(self, kind: int, unit: int, value: int, data: bytes = b"") -> None:
        os.write(self.fd, MESSAGE.pack(0, value, kind, unit, 0, 0, data))

"""Userspace end of the boardlink module: the board as the guest kernel meets it."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

TRANSFER, DRIVE, SENSE, PLUG, READING, INTERVAL, DUTY, CLOCK, CEILING = range(1, 10)
ADAPTER, GPIOCHIP, HWMON, PWM, CPUFREQ, DEVFREQ, REGULATORS = range(7)
LOW, HIGH, FLOATING = range(3)
CHANNELS = [f"in{n}" for n in range(4)] + [f"{q}{n}" for q in ("curr", "temp") for n in range(1, 5)]
OUTPUT_ONLY_LINE = 27  # of boardlink-gpio, which refuses to make it an input
FIRST_SHIFT_LINE = 32  # what line 0 of boardlink-shift is called in messages
TAKEN_CHANNEL = 2  # of boardlink-pwm, which a kernel driver has
DEVFREQ_UNIT = 255  # what the GPU's clock is called in messages; a policy goes by its number
PARAMETERS = Path("/sys/module/boardlink/parameters")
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


class Duty(NamedTuple):
    time: float
    channel: int
    duty: int  # nanoseconds
    period: int
    inverted: bool
    enabled: bool


class Clock(NamedTuple):
    time: float
    unit: int
    hertz: int


class Ceiling(NamedTuple):
    time: float
    unit: int
    hertz: int
    by_root: bool


def set_parameters(**values: int | list[int]) -> None:
    for name, value in values.items():
        numbers = value if isinstance(value, list) else [int(value)]
        (PARAMETERS / name).write_text(",".join(map(str, numbers)))


class Link:
    def __init__(self) -> None:
        self.fd = os.open("/dev/boardlink", os.O_RDWR)

    def pending(self) -> Iterator[Transfer | Drive | Duty | Clock | Ceiling]:
        """Yield what the kernel has posted. Each Transfer needs one answer()."""
        while True:
            try:
                ns, value, kind, unit, wrote, wants, data = MESSAGE.unpack(
                    os.read(self.fd, MESSAGE.size)
                )
            except BlockingIOError:
                return
            if kind == TRANSFER:
                yield Transfer(ns / 1e9, unit, data[:wrote], wants)
            elif kind == DUTY:
                yield Duty(ns / 1e9, unit, value, *struct.unpack_from("=I??", data))
            elif kind == CLOCK:
                yield Clock(ns / 1e9, unit, *struct.unpack("=Q", data))
            elif kind == CEILING:
                yield Ceiling(ns / 1e9, unit, value * 1000, bool(data[0]))
            else:
                yield Drive(ns / 1e9, unit, value)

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

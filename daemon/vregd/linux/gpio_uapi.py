"""Version 2 of the GPIO character device's interface: <linux/gpio.h>, from Linux 5.10.

vregd makes the ioctls itself, because no library can adopt a line descriptor that it did not
request. The structures have the same layout on 32-bit and 64-bit machines.
"""

import fcntl
import os
import struct
from typing import NamedTuple

USED = 1 << 0
INPUT = 1 << 2
OUTPUT = 1 << 3
BOTH_EDGES = 1 << 4 | 1 << 5
DRIVE = {"push-pull": 0, "open-drain": 1 << 6}
BIAS = {"as-is": 0, "pull-up": 1 << 8, "pull-down": 1 << 9, "disabled": 1 << 10}

EVENTS_KEPT = 256
_ATTR_OUTPUT_VALUES = 2
_RISING_EDGE = 1

_CHIP_INFO = struct.Struct("=32s32sI")
_LINE_INFO = struct.Struct("=32s32sIIQ176x")
_CONFIG = struct.Struct("=QI20xI4xQQ216x")  # with the first of its ten attributes
_REQUEST = struct.Struct(f"=I252x32s{_CONFIG.size}sII20xi")  # with the first of its 64 offsets
_VALUES = struct.Struct("=QQ")
_EVENT = struct.Struct("=QI4xI28x")


def _command(number: int, layout: struct.Struct, writes: bool = True) -> int:
    """_IOWR or _IOR. MIPS, PowerPC and SPARC lay the direction bits out in their own way."""
    if os.uname().machine.startswith(("mips", "ppc", "sparc")):
        direction = (6 if writes else 2) << 29
    else:
        direction = (3 if writes else 2) << 30
    return direction | layout.size << 16 | 0xB4 << 8 | number


GET_CHIPINFO = _command(0x01, _CHIP_INFO, writes=False)
GET_LINEINFO = _command(0x05, _LINE_INFO)
GET_LINE = _command(0x07, _REQUEST)
SET_CONFIG = _command(0x0D, _CONFIG)
GET_VALUES = _command(0x0E, _VALUES)


class LineInfo(NamedTuple):
    name: str
    consumer: str
    used: bool


class Event(NamedTuple):
    nanoseconds: int  # on CLOCK_MONOTONIC
    level: bool
    seqno: int  # 32 bits; the first edge since the line was requested has 1


def _ioctl(fd: int, command: int, argument: bytes) -> bytearray:
    # Python releases the GIL during the ioctl if the buffer is small enough for it to copy.
    buffer = bytearray(argument)
    fcntl.ioctl(fd, command, buffer)
    return buffer


def _string(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode(errors="replace")


def _config(flags: int, level: bool = False) -> bytes:
    if flags & OUTPUT:
        return _CONFIG.pack(flags, 1, _ATTR_OUTPUT_VALUES, level, 1)
    return _CONFIG.pack(flags, 0, 0, 0, 0)


def chip_info(chip: int) -> tuple[str, int]:
    """Return the chip's label and its number of lines."""
    _, label, lines = _CHIP_INFO.unpack(_ioctl(chip, GET_CHIPINFO, bytes(_CHIP_INFO.size)))
    return _string(label), lines


def line_info(chip: int, offset: int) -> LineInfo:
    answer = _ioctl(chip, GET_LINEINFO, _LINE_INFO.pack(b"", b"", offset, 0, 0))
    name, consumer, _, _, flags = _LINE_INFO.unpack(answer)
    return LineInfo(_string(name), _string(consumer), bool(flags & USED))


def request(chip: int, offset: int, consumer: str, flags: int) -> int:
    """Return the line's descriptor. If the flags give no direction, the line is left as it is."""
    asked = _REQUEST.pack(offset, consumer.encode(), _config(flags), 1, EVENTS_KEPT, 0)
    return int(_REQUEST.unpack(_ioctl(chip, GET_LINE, asked))[-1])


def configure(line: int, flags: int, level: bool = False) -> None:
    _ioctl(line, SET_CONFIG, _config(flags, level))


def value(line: int) -> bool:
    return bool(_VALUES.unpack(_ioctl(line, GET_VALUES, _VALUES.pack(0, 1)))[0] & 1)


def events(line: int) -> list[Event]:
    """Return all events in the kernel's buffer. The descriptor must be non-blocking."""
    try:
        raw = os.read(line, _EVENT.size * EVENTS_KEPT)
    except BlockingIOError:
        return []
    return [
        Event(when, kind == _RISING_EDGE, seqno) for when, kind, seqno in _EVENT.iter_unpack(raw)
    ]

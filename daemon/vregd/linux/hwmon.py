"""hwmon channels, in sysfs (Documentation/hwmon/sysfs-interface.rst).

Some old drivers leave the hwmon device empty. They put `name` and the other attributes in the
parent device, which the link `device` leads to.
"""

import contextlib
import errno
import io
import os
import re
from typing import NamedTuple

from vregd.errors import IO, Unavailable
from vregd.hardware import SensorSpec
from vregd.linux.sysfs import text_of
from vregd.linux.udev import Udev, listed, resolve
from vregd.text import quoted


class Attributes(NamedTuple):
    stem: str  # the path of the channel's input attribute, without "_input"
    update_interval: str | None


def find_channel(udev: Udev, spec: SensorSpec) -> Attributes:
    devices = [
        device._replace(name=device.name or text_of(f"{device.sys_path}/device/name"))
        for device in udev.devices("hwmon")
    ]
    if spec.hwmon.startswith("/"):
        targets = resolve(spec.hwmon)
        found = [d for d in devices if d.is_among(targets)]
    else:
        found = [d for d in devices if d.name == spec.hwmon]
    if len(found) > 1:
        places = listed(d.parents[0] if d.parents else d.sys_path for d in found)
        raise Unavailable(f"several hwmon devices are {quoted(spec.hwmon)}: {places}; give a path")
    if not found:
        fix = f"choose from {listed({d.name for d in devices})}" if devices else "load its driver"
        raise Unavailable(f"there is no hwmon device {quoted(spec.hwmon, 255)}; {fix}")

    own, parent = found[0].sys_path, f"{found[0].sys_path}/device"
    directory = own if _channels(own) else parent
    labels = {
        channel: text_of(f"{directory}/{channel}_label")
        for channel in _channels(directory, spec.quantity)
    }
    matches = [channel for channel, label in labels.items() if spec.channel in (channel, label)]
    if len(matches) == 1:
        intervals = filter(os.path.exists, (f"{each}/update_interval" for each in (own, parent)))
        return Attributes(f"{directory}/{matches[0]}", next(intervals, None))
    offered = listed(f"{c} ({quoted(labels[c])})" if labels[c] else c for c in matches or labels)
    raise Unavailable(
        f"{spec.hwmon} has {'several channels' if matches else 'no channel'} "
        f"{quoted(spec.channel)}; choose from {offered or 'another device'}"
    )


def _channels(directory: str, quantity: str = "[a-z]+") -> list[str]:
    try:
        entries = os.listdir(directory)
    except OSError:
        return []
    return [m[1] for entry in entries if (m := re.fullmatch(rf"({quantity}\d+)_input", entry))]


def _number(file: io.FileIO) -> int:
    return int(os.pread(file.fileno(), 64, 0))


class Channel:
    """Keeps its files open, because after a hotplug the same path can lead to another device."""

    def __init__(self, udev: Udev, spec: SensorSpec) -> None:
        self._udev = udev
        self._spec = spec
        self.update_interval: float | None = None
        self._files: list[io.FileIO] = []
        self._interval_file: io.FileIO | None = None

    def read(self) -> int:
        where = f"{self._spec.hwmon} {self._spec.channel}"
        try:
            if not self._files:
                self._open()
            value, *faults = map(_number, self._files)
        except OSError as error:
            if error.errno == errno.ENODEV:
                self._files = []
            raise IO(f"{where}: {error.strerror}") from None
        except ValueError:
            raise IO(f"{where}: it gives no number") from None
        if any(faults) or abs(value) >= 2**31:
            raise IO(f"{where}: it reports a fault")
        self._read_interval()
        return value

    def _open(self) -> None:
        stem, interval = find_channel(self._udev, self._spec)
        paths = [f"{stem}_input", *filter(os.path.exists, [f"{stem}_fault"])]
        self._files = [io.FileIO(path) for path in paths]
        self.update_interval = self._interval_file = None
        if interval:
            with contextlib.suppress(OSError):  # the sensor is usable without its interval
                self._interval_file = io.FileIO(interval)

    def _read_interval(self) -> None:
        """Called at each reading, because `sensors -s` may change the interval at any time."""
        with contextlib.suppress(OSError, ValueError):  # keep the last value
            if self._interval_file and 0 <= (milliseconds := _number(self._interval_file)) < 2**31:
                self.update_interval = milliseconds / 1000

"""hwmon channels, in sysfs (Documentation/hwmon/sysfs-interface.rst)."""

import contextlib
import errno
import io
import os
import re

from vregd.errors import IO, Unavailable
from vregd.hardware import SensorSpec
from vregd.linux.udev import Udev, listed
from vregd.text import quoted


def find_channel(udev: Udev, spec: SensorSpec) -> str:
    """The path of the channel's attributes, less their "_input"."""
    devices = udev.devices("hwmon")
    by_path = spec.hwmon.startswith("/")
    found = [d for d in devices if (d.is_at(spec.hwmon) if by_path else d.name == spec.hwmon)]
    if len(found) > 1:
        places = listed(d.parents[0] if d.parents else d.sys_path for d in found)
        raise Unavailable(f"several hwmon devices are {quoted(spec.hwmon)}: {places}; give a path")
    if not found:
        fix = f"choose from {listed({d.name for d in devices})}" if devices else "load its driver"
        raise Unavailable(f"there is no hwmon device {quoted(spec.hwmon, 255)}; {fix}")

    directory, labels = found[0].sys_path, {}
    with contextlib.suppress(OSError):
        for entry in os.listdir(directory):
            if match := re.fullmatch(rf"({spec.quantity}\d+)_input", entry):
                labels[match[1]] = _label(f"{directory}/{match[1]}_label")
    matches = [channel for channel, label in labels.items() if spec.channel in (channel, label)]
    if len(matches) == 1:
        return f"{directory}/{matches[0]}"
    offered = listed(f"{c} ({quoted(labels[c])})" if labels[c] else c for c in matches or labels)
    raise Unavailable(
        f"{spec.hwmon} has {'several channels' if matches else 'no channel'} "
        f"{quoted(spec.channel)}; choose from {offered or 'another device'}"
    )


def _label(path: str) -> str:
    try:
        with open(path, errors="replace") as file:
            return file.read().strip()
    except OSError:
        return ""


class Channel:
    """Keeps its attributes open: a path could come to mean another device, a descriptor cannot."""

    def __init__(self, udev: Udev, spec: SensorSpec) -> None:
        self._udev = udev
        self._spec = spec
        self.update_interval: float | None = None
        self._files: list[io.FileIO] = []

    def read(self) -> int:
        where = f"{self._spec.hwmon} {self._spec.channel}"
        try:
            if not self._files:
                stem = find_channel(self._udev, self._spec)
                paths = [f"{stem}_input", *filter(os.path.exists, [f"{stem}_fault"])]
                self._files = [io.FileIO(path) for path in paths]
            value, *faults = (int(os.pread(file.fileno(), 64, 0)) for file in self._files)
        except OSError as error:
            if error.errno == errno.ENODEV:
                self._files = []
            raise IO(f"{where}: {error.strerror}") from None
        except ValueError:
            raise IO(f"{where}: it gives no number") from None
        if any(faults) or abs(value) >= 2**31:
            raise IO(f"{where}: it reports a fault")
        return value

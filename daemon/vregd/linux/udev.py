"""Finds devices by names and paths that are stable across boots, and watches for hotplug."""

import asyncio
import glob
import grp
import logging
import os
import threading
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pyudev

from vregd.errors import Unavailable
from vregd.text import printable

DEVICE_TREE = "/sys/firmware/devicetree/base"
REGULATORS = "/sys/class/regulator"
WATCHED = ("i2c", "i2c-dev", "gpio", "hwmon", "pwm", "regulator", "devfreq", "cpu")
#: A cpufreq policy sends no uevent. These subsystems send one when its driver is loaded or bound.
CPUFREQ_DRIVERS = ("module", "platform")

log = logging.getLogger(__name__)


class Device(NamedTuple):
    sys_name: str  # such as "i2c-1" or "hwmon0"
    sys_path: str
    node: str | None
    name: str  # its "name" attribute
    parents: tuple[str, ...]  # the two closest, as sysfs paths

    def is_among(self, targets: set[str]) -> bool:
        """Whether `targets`, a result of `resolve`, includes this device or one of its parents."""
        if not targets.isdisjoint({self.sys_path, self.node, *self.parents}):
            return True
        return any(_node_of(place) in targets for place in (self.sys_path, *self.parents))


def _node_of(device: str) -> str | None:
    """Return the device's device-tree node. `device` has no symlinks, so one readlink is enough."""
    try:
        return os.path.normpath(os.path.join(device, os.readlink(f"{device}/of_node")))
    except OSError:
        return None


def resolve(path: str) -> set[str]:
    """Return the real paths of a sysfs, device-tree or /dev path. A * stands for a bus number."""
    pattern = "[0-9]*".join(map(glob.escape, path.split("*")))
    return {
        os.path.realpath(p) for p in (*glob.glob(pattern), *glob.glob(f"{DEVICE_TREE}/{pattern}"))
    }


def at_path(devices: Iterable[Device], path: str, close: int = 0) -> list[Device]:
    """Return the devices that the path names, either directly or through a parent.

    If the path matches a device itself or one of its first `close` parents, then devices that
    match only through a more distant parent are left out.
    """
    targets = resolve(path)
    found = [each for each in devices if each.is_among(targets)]
    return [d for d in found if d._replace(parents=d.parents[:close]).is_among(targets)] or found


class Udev:
    def __init__(self) -> None:
        try:
            self._context = pyudev.Context()
        except ImportError:
            raise Unavailable("libudev is missing; install it (Debian: libudev1)") from None
        self._lock = threading.Lock()  # libudev is not thread-safe
        self._regulators: tuple[set[str] | None, list[Device]] = None, []
        self._regulators_lock = threading.Lock()

    def regulators(self) -> list[Device]:
        """Return all regulators. The list is cached, because each kernel rail asks for it.

        The kernel never reuses the N of regulator.N, so the same entries mean the same regulators.
        """
        with self._regulators_lock:
            entries = set(glob.glob(f"{REGULATORS}/*"))
            if entries != self._regulators[0]:
                found = self.devices("regulator")
                # A regulator that is being added may have no name yet. Do not cache it then.
                is_whole = len(found) == len(entries) and all(each.name for each in found)
                self._regulators = entries if is_whole else None, found
            return self._regulators[1]

    def devices(self, subsystem: str, parents: int = 1) -> list[Device]:
        found = []
        with self._lock:
            for device in self._context.list_devices(subsystem=subsystem):
                name = (device.attributes.get("name") or b"").decode(errors="replace").strip()
                above = tuple(ancestor.sys_path for ancestor in device.ancestors)[:parents]
                found.append(
                    Device(device.sys_name, device.sys_path, device.device_node, name, above)
                )
        return found

    def watch(self, changed: Callable[[], None]) -> None:
        # udev sends its event after it has set a node's permissions. Without udev, use the
        # kernel's events.
        source = "udev" if os.path.exists("/run/udev/control") else "kernel"
        try:
            monitor = pyudev.Monitor.from_netlink(pyudev.Context(), source)
            for subsystem in (*WATCHED, *CPUFREQ_DRIVERS):
                monitor.filter_by(subsystem)
            monitor.start()
        except OSError as error:
            log.warning("cannot watch for devices, so missing ones are polled for: %s", error)
            return

        def drain() -> None:
            try:
                events = list(iter(lambda: monitor.poll(timeout=0), None))
            except OSError:  # the socket dropped events, so anything may have changed
                changed()
                return
            if any(map(_is_relevant, events)):
                changed()

        asyncio.get_running_loop().add_reader(monitor.fileno(), drain)


def _is_relevant(event: pyudev.Device) -> bool:
    driver = f"{event.sys_name} {event.properties.get('DRIVER', '')}"
    return event.subsystem not in CPUFREQ_DRIVERS or "cpufreq" in driver


def listed(candidates: Iterable[str]) -> str:
    names = sorted(candidates)
    return printable(", ".join(names[:24]) + (", ..." if len(names) > 24 else ""))


def open_failure(node: str, error: OSError) -> Unavailable:
    if not isinstance(error, PermissionError):
        return Unavailable(f"cannot open {node}: {error.strerror}; check its driver")
    try:
        gid = os.stat(node).st_gid
        group = grp.getgrgid(gid).gr_name
    except (OSError, KeyError):
        group = "unknown"
    return Unavailable(
        f"uid {os.geteuid()} may not open {node}, whose group is {group}; install vregd's udev "
        "rules, or add the daemon's user to a group that may read and write the node"
    )

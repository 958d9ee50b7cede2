"""Regulators that a kernel driver owns (Documentation/ABI/testing/sysfs-class-regulator).

Every attribute is read-only, and is there only if the driver has the operation behind it.
"""

import errno
import os

from vregd.errors import Unavailable
from vregd.hardware import RegulatorState
from vregd.linux.sysfs import Attribute, afresh, explained
from vregd.linux.udev import Device, Udev, at_path, listed
from vregd.text import quoted, suggest

FLAGS = (
    "under_voltage",
    "over_current",
    "regulation_out",
    "fail",
    "over_temp",
    "under_voltage_warn",
    "over_current_warn",
    "over_voltage_warn",
    "over_temp_warn",
)
ENOTSUPP = 524  # the kernel's own, which drivers let out
#: How a driver says that it has an operation for some of its regulators, but not for this one.
NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, ENOTSUPP)


def _place(regulator: Device) -> str:
    """Its node in the device tree if it has one, for the N of regulator.N can change."""
    node = f"{regulator.sys_path}/of_node"
    return os.path.realpath(node) if os.path.exists(node) else regulator.sys_path


def find_regulator(udev: Udev, name: str) -> str:
    """Its directory."""
    regulators = udev.regulators()
    if name.startswith("/"):
        found = at_path(regulators, name)
    else:
        found = [each for each in regulators if each.name == name]
    if len(found) > 1:
        places = listed(map(_place, found))
        raise Unavailable(f"several regulators are {quoted(name, 255)}: {places}; give a path")
    if not found:
        names = sorted({each.name for each in regulators} - {"", "regulator-dummy"})
        fix = suggest(name, names) if names else "load its driver"
        raise Unavailable(f"the kernel has no regulator {quoted(name, 255)}; {fix}")
    return found[0].sys_path


class Regulator:
    def __init__(self, udev: Udev, name: str) -> None:
        self._udev = udev
        self._name = name
        self._what = f"the kernel's regulator {quoted(name, 255)}"
        self._files: dict[str, Attribute] = {}

    def read(self) -> RegulatorState:
        return afresh(self._read)

    def _read(self) -> RegulatorState:
        with explained(self._what, self._files.clear):
            if not self._files:
                self._open()
            self._files["name"].text()  # it may have no other file that would show it to be gone
            # The kernel takes a regulator that cannot say to be always on.
            state = self._files["state"].text() if "state" in self._files else "enabled"
            if state not in ("enabled", "disabled"):
                raise Unavailable(
                    f"the driver of {self._what} cannot tell whether it is on; see the kernel's log"
                )
            flags = {flag: text != "0" for flag in FLAGS if (text := self._optional(flag))}
            if status := self._optional("status"):
                flags["fail"] = flags.get("fail", False) or status == "error"
            # `state` is only the enable control. `status` tells what the output really does.
            is_on = state == "enabled" and status != "off"
            return RegulatorState(is_on, self._voltage(), flags)

    def _open(self) -> None:
        directory = find_regulator(self._udev, self._name)
        paths = {name: f"{directory}/{name}" for name in ("state", "status", "microvolts", *FLAGS)}
        files = {name: Attribute(path) for name, path in paths.items() if os.path.exists(path)}
        self._files.update(files, name=Attribute(f"{directory}/name"))

    def _optional(self, name: str) -> str | None:
        """Any other failure is raised: a flag that cannot be read must not pass for a clear one."""
        try:
            return self._files[name].text() if name in self._files else None
        except OSError as error:
            if error.errno in NOT_OFFERED:
                return None
            raise

    def _voltage(self) -> int | None:
        """It is only shown, so the rail does without it."""
        try:
            text = self._optional("microvolts") or ""
        except OSError:
            return None
        return int(text) if text.isdecimal() and int(text) < 2**31 else None

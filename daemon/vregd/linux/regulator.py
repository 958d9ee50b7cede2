"""Regulators that a kernel driver owns (Documentation/ABI/testing/sysfs-class-regulator).

Every attribute is read-only. Most exist only if the driver implements the matching operation.
"""

import errno
import os

from vregd.errors import Unavailable
from vregd.hardware import RegulatorState
from vregd.linux.sysfs import Attribute, retry_if_removed, translate_errors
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
ENOTSUPP = 524  # internal to the kernel, but some drivers return it to user space
#: A driver returns these if it implements an operation for some regulators, but not for this one.
NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, ENOTSUPP)


def _stable_path(regulator: Device) -> str:
    """Prefer the device-tree node, because the N of regulator.N can change from boot to boot."""
    node = f"{regulator.sys_path}/of_node"
    return os.path.realpath(node) if os.path.exists(node) else regulator.sys_path


def find_regulator(udev: Udev, name: str) -> str:
    """Return the regulator's sysfs directory."""
    regulators = udev.regulators()
    if name.startswith("/"):
        found = at_path(regulators, name)
    else:
        found = [each for each in regulators if each.name == name]
    if len(found) > 1:
        places = listed(map(_stable_path, found))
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
        return retry_if_removed(self._read)

    def _read(self) -> RegulatorState:
        with translate_errors(self._what, self._files.clear):
            if not self._files:
                self._open()
            # Every regulator has `name`, so this read raises ENODEV if the regulator is gone.
            self._files["name"].text()
            # Like the kernel, take a regulator with no `state` to be always on.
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
        """Return None if the driver lacks the attribute.

        Any other failure is raised, so that an unreadable flag is not mistaken for a clear one.
        """
        try:
            return self._files[name].text() if name in self._files else None
        except OSError as error:
            if error.errno in NOT_OFFERED:
                return None
            raise

    def _voltage(self) -> int | None:
        """The voltage is only displayed, so a failed read gives None and no error."""
        try:
            text = self._optional("microvolts") or ""
        except OSError:
            return None
        return int(text) if text.isdecimal() and int(text) < 2**31 else None

"""PWM channels, in sysfs (Documentation/driver-api/pwm.rst).

An export outlives the daemon, so a restart finds the channel running. Nothing here stops or
unexports a channel: either would send the rail to one end of its range.
"""

import errno
import os
import time
from typing import NamedTuple

from vregd.errors import IO, Unavailable
from vregd.hardware import PwmSpec, PwmState
from vregd.linux.sysfs import Attribute, NoAccess, afresh, explained, text_of
from vregd.linux.udev import Device, Udev, listed, resolve
from vregd.text import quoted

#: Seconds for udev to grant the files of a new export. If it is later, its event brings a retry.
GRANT_TIME = 1.0


class Files(NamedTuple):
    period: Attribute
    duty_cycle: Attribute
    polarity: Attribute
    enable: Attribute


def _device_name(chip: Device) -> str:
    """Such as ff802000.pwm. The N of pwmchipN depends on the order of probing."""
    return os.path.basename(chip.parents[0]) if chip.parents else chip.sys_name


def find_chip(udev: Udev, spec: PwmSpec) -> str:
    """The directory of the chip, which has the channel."""
    chips = [chip for chip in udev.devices("pwm") if chip.sys_name.startswith("pwmchip")]
    if spec.chip.startswith("/"):
        targets = resolve(spec.chip)
        found = [chip for chip in chips if chip.is_among(targets)]
    else:
        found = [chip for chip in chips if spec.chip in (_device_name(chip), chip.sys_name)]
    if len(found) > 1:
        places = listed(chip.sys_path for chip in found)
        raise Unavailable(f"several PWM chips are {quoted(spec.chip, 255)}: {places}; give a path")
    if not found:
        fix = f"choose from {listed(map(_device_name, chips))}" if chips else "load its driver"
        raise Unavailable(f"there is no PWM chip {quoted(spec.chip, 255)}; {fix}")
    count = text_of(f"{found[0].sys_path}/npwm")
    if count.isdecimal() and spec.channel >= int(count):
        raise Unavailable(
            f"{_device_name(found[0])} has no channel {spec.channel}; "
            f"choose from 0 to {int(count) - 1}"
        )
    return found[0].sys_path


def in_use(spec: PwmSpec, user: str = "such as pwm-regulator") -> Unavailable:
    return Unavailable(
        f"a kernel driver ({user}) has PWM {spec.identity}; take its node out of the device tree, "
        'or watch the rail with chip = "kernel"'
    )


class Channel:
    def __init__(self, udev: Udev, spec: PwmSpec) -> None:
        self._udev = udev
        self._spec = spec
        self._what = f"PWM {spec.identity}"
        self._export: Attribute | None = None
        self._files: Files | None = None

    def claim(self) -> Attribute:
        """Lock the channel's byte of the chip's `export`, which is there before any export."""
        if self._export is None:
            export = Attribute(f"{find_chip(self._udev, self._spec)}/export", "w")
            export.lock(self._what, self._spec.channel)
            self._export = export
        return self._export

    def read(self) -> PwmState:
        return afresh(self._read)

    def set_duty(self, duty: int) -> None:
        """Not tried afresh: on a new chip, this duty could be more than a step away."""
        with explained(self._what, self._forget):
            files = self._open()
            files.duty_cycle.write(duty)
            if not files.enable.number():  # the kernel takes a duty then too, and nothing moves
                raise IO(f"{self._what} has been stopped; look for another program that uses it")

    def start(self, period: int, duty: int, inverted: bool) -> None:
        with explained(self._what, self._forget):
            files = self._open()
            found = _state(files)
            # The kernel refuses any write that leaves no period, or a duty above the period.
            writes = [(files.period, period), (files.duty_cycle, duty)]
            for file, value in reversed(writes) if found.duty > period else writes:
                file.write(value)
            if found.inverted != inverted:
                files.polarity.write("inversed" if inverted else "normal")
            files.enable.write(1)

    def _read(self) -> PwmState:
        with explained(self._what, self._forget):
            return _state(self._open())

    def _forget(self) -> None:
        if self._export:
            self._export.close()  # now, or its lock would keep this daemon out
        self._export = self._files = None

    def _open(self) -> Files:
        if self._files is None:
            export = self.claim()
            directory = f"{os.path.dirname(export.path)}/pwm{self._spec.channel}"
            deadline = time.monotonic()
            if not os.path.isdir(directory):
                self._ask_for(export, directory)
                deadline = time.monotonic() + GRANT_TIME
            while self._files is None:
                try:
                    self._files = Files(
                        *(Attribute(f"{directory}/{n}", "r+") for n in Files._fields)
                    )
                except NoAccess:
                    if time.monotonic() >= deadline:
                        raise
                    time.sleep(0.01)
        return self._files

    def _ask_for(self, export: Attribute, directory: str) -> None:
        try:
            export.write(self._spec.channel)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            if not os.path.isdir(directory):  # or else someone has just exported it
                raise in_use(self._spec) from None


def _state(files: Files) -> PwmState:
    return PwmState(
        files.period.number(),
        files.duty_cycle.number(),
        files.polarity.text() == "inversed",
        bool(files.enable.number()),
    )

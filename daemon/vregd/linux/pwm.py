"""PWM channels, in sysfs (Documentation/driver-api/pwm.rst).

An export outlives the daemon, so a restarted daemon finds the channel running. The daemon never
stops or unexports a channel, because either would send the rail to one end of its range.
"""

import errno
import os
import time
from typing import NamedTuple

from vregd.errors import IO, Unavailable
from vregd.hardware import PwmSpec, PwmState
from vregd.linux.sysfs import Attribute, NoAccess, retry_if_removed, text_of, translate_errors
from vregd.linux.udev import Device, Udev, listed, resolve
from vregd.text import quoted

#: Seconds to wait for the udev rule to make the files of a new export writable. If udev takes
#: longer, its event makes the daemon retry.
GRANT_TIME = 1.0


class Files(NamedTuple):
    period: Attribute
    duty_cycle: Attribute
    polarity: Attribute
    enable: Attribute


def _device_name(chip: Device) -> str:
    """A stable name, such as ff802000.pwm. The N of pwmchipN depends on the order of probing."""
    return os.path.basename(chip.parents[0]) if chip.parents else chip.sys_name


def find_chip(udev: Udev, spec: PwmSpec) -> str:
    """Return the sysfs directory of the chip. Raise if the chip lacks the channel."""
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
        """Keep other daemons off channel N by locking byte N of the chip's `export` file.

        That file exists even before the channel is exported.
        """
        if self._export is None:
            export = Attribute(f"{find_chip(self._udev, self._spec)}/export", "w")
            export.lock(self._what, self._spec.channel)
            self._export = export
        return self._export

    def read(self) -> PwmState:
        return retry_if_removed(self._read)

    def set_duty(self, duty: int) -> None:
        """Does not retry if the chip was removed: its successor may be more than a step away."""
        with translate_errors(self._what, self._forget):
            files = self._open()
            files.duty_cycle.write(duty)
            # The kernel also accepts a duty for a stopped channel, but the output does not move.
            if not files.enable.number():
                raise IO(f"{self._what} has been stopped; look for another program that uses it")

    def start(self, period: int, duty: int, inverted: bool) -> None:
        with translate_errors(self._what, self._forget):
            files = self._open()
            found = _state(files)
            # The kernel refuses a write that leaves the period at 0, or the duty above the period.
            writes = [(files.period, period), (files.duty_cycle, duty)]
            for file, value in reversed(writes) if found.duty > period else writes:
                file.write(value)
            if found.inverted != inverted:
                files.polarity.write("inversed" if inverted else "normal")
            files.enable.write(1)

    def _read(self) -> PwmState:
        with translate_errors(self._what, self._forget):
            return _state(self._open())

    def _forget(self) -> None:
        if self._export:
            self._export.close()  # at once, or the old lock would block the next claim
        self._export = self._files = None

    def _open(self) -> Files:
        if self._files is None:
            export = self.claim()
            directory = f"{os.path.dirname(export.path)}/pwm{self._spec.channel}"
            deadline = time.monotonic()
            if not os.path.isdir(directory):
                self._export_channel(export, directory)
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

    def _export_channel(self, export: Attribute, directory: str) -> None:
        try:
            export.write(self._spec.channel)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            if not os.path.isdir(directory):  # if it exists, another program has just exported it
                raise in_use(self._spec) from None


def _state(files: Files) -> PwmState:
    return PwmState(
        files.period.number(),
        files.duty_cycle.number(),
        files.polarity.text() == "inversed",
        bool(files.enable.number()),
    )

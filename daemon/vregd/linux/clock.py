"""The ceiling and the frequency of a cpufreq policy or a devfreq device, in sysfs.

Why a ceiling that reads as new leaves no faster change under way (Linux 6.1):

- cpufreq applies a new limit in a work item, under the policy's rwsem, which every read takes too.
  Still under it, the governor brings the clock within the limit. `performance` does so directly.
  `schedutil` and `ondemand` first take the mutex under which they make their own changes, and each
  later change is cut to the new limit. The exception is `schedutil` on a driver with fast
  switching: it follows at the scheduler's next update, and may be amid a switch on another CPU.
- devfreq follows within the write, under the mutex that its governor's changes take.
- Neither reports a change that has failed, so the frequency is read too, and after the ceiling.

Both can pass a ceiling that lies between two of their frequencies. cpufreq raises such a ceiling
to the next frequency if the minimum is above it, and devfreq rounds up whatever its governor asks
for below it. So a ceiling is rounded down to a frequency as it is written, and up as it is read.
"""

import contextlib
import errno
import glob
import os
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from vregd.errors import Unavailable
from vregd.hardware import ClockSpec, ClockState
from vregd.linux.sysfs import Attribute, afresh, explained, text_of
from vregd.linux.udev import listed, resolve
from vregd.text import quoted

KHZ = 1000


class Interface(NamedTuple):
    root: str
    unit: int  # in hertz
    ceiling: str
    frequency: str
    tables: tuple[str, ...]


INTERFACES = {
    "cpufreq": Interface(
        "/sys/devices/system/cpu/cpufreq",
        KHZ,
        "scaling_max_freq",
        "scaling_cur_freq",
        ("scaling_available_frequencies", "scaling_boost_frequencies"),
    ),
    "devfreq": Interface(
        "/sys/class/devfreq", 1, "max_freq", "cur_freq", ("available_frequencies",)
    ),
}


def find_clock(spec: ClockSpec) -> str:
    """Its directory. A policy is no device to udev, so both kinds are looked for by name."""
    interface = INTERFACES[spec.kind]
    try:
        entries = os.listdir(interface.root)
    except OSError:
        entries = []
    names = [
        name for name in entries if os.path.exists(f"{interface.root}/{name}/{interface.ceiling}")
    ]
    if spec.cpu and names and (policy := _policy_of(spec.cpu, interface.root)) != spec.device:
        fix = f'write cpufreq = "{policy}"' if policy else "check cpu"
        raise Unavailable(f"{quoted(spec.cpu, 255)} is no CPU of {spec.identity}; {fix}")
    if spec.device not in names:
        fix = f"choose from {listed(names)}" if names else "load its driver"
        raise Unavailable(f"{spec.kind} has no {quoted(spec.device)}; {fix}")
    return os.path.realpath(f"{interface.root}/{spec.device}")


def _policy_of(cpu: str, root: str) -> str | None:
    """The link to its policy stays while a CPU is offline."""
    targets = resolve(cpu)
    for link in glob.glob(f"{glob.escape(os.path.dirname(root))}/cpu[0-9]*/cpufreq"):
        device = os.path.dirname(link)
        if {device, os.path.realpath(f"{device}/of_node")} & targets:
            return os.path.basename(os.path.realpath(link))
    return None


def frequencies(spec: ClockSpec, directory: str) -> list[int]:
    """Rising, in hertz. Empty if the driver has no table."""
    interface = INTERFACES[spec.kind]
    words = " ".join(text_of(f"{directory}/{name}") for name in interface.tables).split()
    return sorted({int(word) * interface.unit for word in words if word.isdecimal()} - {0})


def limit_for(hertz: int, table: list[int]) -> int:
    """What to write so that the clock stays at or below `hertz`, or else as low as it can."""
    if table and hertz >= table[-1]:
        return table[-1]
    allowed = max((each for each in table if each <= hertz), default=table[0] if table else hertz)
    # devfreq rounds a limit up to whole kilohertz, which would open the way to the next frequency.
    # To it, 0 means no limit.
    return max(allowed // KHZ, 1) * KHZ


def inactive(spec: ClockSpec) -> Unavailable:
    """The old ceiling applies when a CPU returns, so a lower voltage is not safe meanwhile."""
    return Unavailable(f"all CPUs of {spec.identity} are offline; bring one online")


class Files(NamedTuple):
    ceiling: Attribute
    frequency: Attribute
    measured: Attribute | None  # cpuinfo_cur_freq, which as a rule only root may read


class Clock:
    def __init__(self, spec: ClockSpec) -> None:
        self._spec = spec
        self._interface = INTERFACES[spec.kind]
        self._files: Files | None = None
        self._table: list[int] = []

    def claim(self) -> Files:
        if self._files is None:
            directory = find_clock(self._spec)
            ceiling = Attribute(f"{directory}/{self._interface.ceiling}", "r+")
            ceiling.lock(self._spec.identity)
            frequency, measured = Attribute(f"{directory}/{self._interface.frequency}"), None
            with contextlib.suppress(Unavailable):
                measured = Attribute(f"{directory}/cpuinfo_cur_freq")
            self._files = Files(ceiling, frequency, measured)
        return self._files

    def read(self) -> ClockState:
        return afresh(self._read)

    def set_ceiling(self, hertz: int) -> None:
        afresh(lambda: self._write(hertz))

    def _read(self) -> ClockState:
        with self._opened() as files:
            limit = files.ceiling.number() * self._interface.unit
            frequency = files.frequency.number() * self._interface.unit
            # It says "<unknown>" if the driver cannot tell.
            if files.measured and (measured := files.measured.text()).isdecimal():
                frequency = max(frequency, int(measured) * KHZ)
        ceiling = next((each for each in self._table if each >= limit), limit)
        # A driver may give the rate that its PLL really makes, a hair off the table's.
        nominal = (each for each in self._table if abs(each - frequency) <= each // 1000)
        return ClockState(
            ceiling, min(nominal, key=lambda n: abs(n - frequency), default=frequency)
        )

    def _write(self, hertz: int) -> None:
        with self._opened() as files:
            files.ceiling.write(limit_for(hertz, self._table) // self._interface.unit)

    def _forget(self) -> None:
        if self._files:
            self._files.ceiling.close()  # now, or its lock could keep this daemon out
        self._files, self._table = None, []

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Files]:
        with explained(self._spec.identity, self._forget):
            files = self.claim()
            try:
                if not self._table:
                    files.ceiling.text()  # an inactive policy seems to have no table
                    self._table = frequencies(self._spec, os.path.dirname(files.ceiling.path))
                yield files
            except OSError as error:
                if error.errno == errno.EBUSY and self._spec.kind == "cpufreq":
                    raise inactive(self._spec) from None
                raise


class Verified:
    """A policy that is used only once it is seen to have the CPU that the configuration names."""

    def __init__(self, clock: Clock, spec: ClockSpec) -> None:
        self._unverified, self._spec = clock, spec

    @cached_property
    def _clock(self) -> Clock:
        find_clock(self._spec)
        return self._unverified

    def read(self) -> ClockState:
        return self._clock.read()

    def set_ceiling(self, hertz: int) -> None:
        self._clock.set_ceiling(hertz)

"""The ceiling and the frequency of a cpufreq policy or a devfreq device, in sysfs.

The ceiling is the highest frequency that the governor may choose. Once a lower ceiling reads back,
no change to a faster frequency is still under way. In Linux 6.1 the reasons are these:

- cpufreq applies a new limit in a work item that holds the policy's rwsem. Every sysfs read takes
  that rwsem too. Before the work item releases it, the governor brings the clock within the limit.
  `performance` does so directly. `schedutil` and `ondemand` first take the mutex that guards their
  own changes, and they clamp each later change to the new limit. The exception is `schedutil` on a
  driver with fast switching. It follows at the scheduler's next update, and another CPU may be in
  the middle of a switch.
- devfreq applies a new limit before the write returns, under the mutex that guards its governor's
  changes.

Neither interface reports a failed change. So the daemon reads the frequency too, after the ceiling.

If a ceiling lies between two table frequencies, both interfaces can run the clock above it. cpufreq
raises such a ceiling to the next frequency if the minimum is above the lower one. devfreq rounds up
any request of its governor that is below the ceiling. So the daemon rounds a ceiling down to a
table frequency when it writes one, and up when it reads one.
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
from vregd.linux.sysfs import Attribute, retry_if_removed, text_of, translate_errors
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
    """Return the clock's sysfs directory. It is found by name, since udev lists no policies."""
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
    """Return the name of the CPU's policy. An offline CPU keeps its link to the policy."""
    targets = resolve(cpu)
    for link in glob.glob(f"{glob.escape(os.path.dirname(root))}/cpu[0-9]*/cpufreq"):
        device = os.path.dirname(link)
        if {device, os.path.realpath(f"{device}/of_node")} & targets:
            return os.path.basename(os.path.realpath(link))
    return None


def frequencies(spec: ClockSpec, directory: str) -> list[int]:
    """Return the driver's frequencies in hertz, lowest first. Empty if the driver has no table."""
    interface = INTERFACES[spec.kind]
    words = " ".join(text_of(f"{directory}/{name}") for name in interface.tables).split()
    return sorted({int(word) * interface.unit for word in words if word.isdecimal()} - {0})


def limit_for(hertz: int, table: list[int]) -> int:
    """Return the limit that keeps the clock at or below `hertz`, or else as low as it can go."""
    if table and hertz >= table[-1]:
        return table[-1]
    allowed = max((each for each in table if each <= hertz), default=table[0] if table else hertz)
    # devfreq rounds a limit up to whole kilohertz, which could let it choose the next frequency.
    # So round down here, but not to 0, which devfreq takes as no limit.
    return max(allowed // KHZ, 1) * KHZ


def inactive(spec: ClockSpec) -> Unavailable:
    """A CPU that comes online gets the old ceiling, so the rail must not be lowered meanwhile."""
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
        return retry_if_removed(self._read)

    def set_ceiling(self, hertz: int) -> None:
        retry_if_removed(lambda: self._write(hertz))

    def _read(self) -> ClockState:
        with self._opened() as files:
            limit = files.ceiling.number() * self._interface.unit
            frequency = files.frequency.number() * self._interface.unit
            # cpuinfo_cur_freq reads "<unknown>" if the driver cannot tell.
            if files.measured and (measured := files.measured.text()).isdecimal():
                frequency = max(frequency, int(measured) * KHZ)
        ceiling = next((each for each in self._table if each >= limit), limit)
        # A driver may report the PLL's real rate. Within 0.1 %, take it as the table's frequency.
        nominal = (each for each in self._table if abs(each - frequency) <= each // 1000)
        return ClockState(
            ceiling, min(nominal, key=lambda n: abs(n - frequency), default=frequency)
        )

    def _write(self, hertz: int) -> None:
        with self._opened() as files:
            files.ceiling.write(limit_for(hertz, self._table) // self._interface.unit)

    def _forget(self) -> None:
        if self._files:
            self._files.ceiling.close()  # at once, or the old lock could block the next claim
        self._files, self._table = None, []

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Files]:
        with translate_errors(self._spec.identity, self._forget):
            files = self.claim()
            try:
                if not self._table:
                    # Raises EBUSY for an inactive policy, whose table would read as empty.
                    files.ceiling.text()
                    self._table = frequencies(self._spec, os.path.dirname(files.ceiling.path))
                yield files
            except OSError as error:
                if error.errno == errno.EBUSY and self._spec.kind == "cpufreq":
                    raise inactive(self._spec) from None
                raise


class CpuCheckedClock:
    """Wraps a policy, and checks before its first use that it has the configured CPU."""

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

"""Checks PWM channels and clocks for `vregctl check --probe`. It exports and writes nothing."""

import errno
import os
import pwd
import re
import stat
from collections.abc import Iterator

from vregd.config.model import ClockConfig
from vregd.hardware import PwmSpec
from vregd.linux import clock, pwm
from vregd.linux.sysfs import no_access, text_of
from vregd.text import megahertz, quoted

SERVICE_USER = "vregd"
PWM_DEBUG = "/sys/kernel/debug/pwm"


def missing_access(*paths: str) -> Iterator[str]:
    """Yield a warning about the first of these files that the daemon could not write."""
    for path in filter(os.path.exists, paths):
        if os.statvfs(path).f_flag & os.ST_RDONLY:
            yield str(no_access(path, errno.EROFS))
            return
        if not _may_write(path):
            yield str(no_access(path, errno.EACCES))
            return


def _may_write(path: str) -> bool:
    """Check for the service's user if it exists, because the caller may be root."""
    try:
        user = pwd.getpwnam(SERVICE_USER)
    except KeyError:
        return os.access(path, os.W_OK)
    file = os.stat(path)
    if file.st_uid == user.pw_uid:
        return bool(file.st_mode & stat.S_IWUSR)
    is_member = file.st_gid in os.getgrouplist(user.pw_name, user.pw_gid)
    return bool(file.st_mode & (stat.S_IWGRP if is_member else stat.S_IWOTH))


def kernel_user(chip: str, channel: int) -> str | None:
    """Return the label of the kernel driver that holds the channel.

    Without trying an export, only debugfs shows this, and only root may read debugfs.
    """
    device = re.escape(os.path.basename(os.path.realpath(f"{chip}/device")))
    pattern = rf"/{device}, \d+ PWM devices?\n(?: .*\n)*? pwm-{channel} +\((.*?) *\): requested"
    found = re.search(pattern, text_of(PWM_DEBUG))
    return found[1] if found and found[1] != "sysfs" else None


def describe_channel(chip: str, spec: PwmSpec) -> str:
    directory = f"{chip}/pwm{spec.channel}"
    if not os.path.isdir(directory):
        if user := kernel_user(chip, spec.channel):
            raise pwm.in_use(spec, quoted(user))
        return f"{directory} (not exported yet)"
    period, duty, polarity, enable = (text_of(f"{directory}/{n}") for n in pwm.Files._fields)
    state = f"{duty} of {period} ns, {polarity}" if enable == "1" else "stopped"
    return f"{directory} ({state})"


def channel_warnings(chip: str, spec: PwmSpec) -> Iterator[str]:
    files = (f"{chip}/pwm{spec.channel}/{name}" for name in pwm.Files._fields)
    return missing_access(f"{chip}/export", *files)


def clock_warnings(config: ClockConfig, directory: str) -> Iterator[str]:
    ceiling = f"{directory}/{clock.INTERFACES[config.spec.kind].ceiling}"
    yield from missing_access(ceiling)
    if config.spec.kind == "cpufreq" and not text_of(ceiling):
        yield str(clock.inactive(config.spec))
    if table := clock.frequencies(config.spec, directory):
        yield from disagreements([hertz for hertz, _ in config.points], table)


def disagreements(points: list[int], table: list[int]) -> Iterator[str]:
    """Compare only the ends. For a point that the kernel lacks, the daemon uses the next lower."""
    if table[0] > points[0]:
        yield (
            f"the kernel cannot go below {megahertz(table[0])}, so the clock will not follow to "
            f"the lowest point, {megahertz(points[0])}; begin the points at {megahertz(table[0])}"
        )
    if table[-1] > points[-1]:
        yield (
            f"the kernel offers {megahertz(table[-1])}, above the top point, and may use it until "
            "the daemon starts; add that point, or take it out of the device tree"
        )

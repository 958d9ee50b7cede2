"""Looks up a rail's devices for `vregctl check --probe`, without claiming or changing any."""

import contextlib
import errno
import fcntl
import grp
import pwd
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from smbus2 import I2cFunc, SMBus

from vregd.config.model import ClockConfig, RailConfig
from vregd.errors import Unavailable
from vregd.hardware import BusSpec, LineSpec, PwmSpec, SensorSpec
from vregd.linux import clock, gpio, hwmon, i2c, i2c_tree, probe_sysfs, pwm, regulator
from vregd.linux.udev import Device, Udev, open_failure
from vregd.text import quoted

#: The transfers that a readable chip and a write-only chip need, named as in `i2cdetect -F`.
REGISTER_TRANSFERS = {
    "SMBus Read Byte": I2cFunc.SMBUS_READ_BYTE_DATA,
    "SMBus Write Byte": I2cFunc.SMBUS_WRITE_BYTE_DATA,
}
WRITE_ONLY_TRANSFERS = {"SMBus Send Byte": I2cFunc.SMBUS_WRITE_BYTE}

DEVICE_KEYS = (
    *("bus", "pwm", "select_gpios", "regulator"),
    *("enable_gpio", "power_good_gpio", "fault_gpio"),
    *("voltage_sensor", "current_sensor", "temperature_sensor"),
)


class Finding(NamedTuple):
    key: str
    severity: str | None  # None if all is well
    text: str


class _LineUse(NamedTuple):
    rail: str
    key: str
    identity: str


class Probe:
    def __init__(self) -> None:
        self._udev = Udev()
        self._lines: dict[str, _LineUse] = {}
        self._chips: dict[tuple[Path, int], str] = {}  # the rail at each adapter and address
        self._channels: dict[tuple[str, int], str] = {}  # the rail on each PWM chip and channel
        self._advised: set[BusSpec] = set()

    def rail(self, rail: RailConfig) -> Iterator[Finding]:
        devices = {key: getattr(rail, key) for key in DEVICE_KEYS}
        devices |= {each.key: each for each in rail.clocks}
        for key, spec in devices.items():
            try:
                if spec:
                    yield from self._device(rail, key, spec)
            except Unavailable as error:
                yield Finding(
                    key, "error", str(error).removeprefix(f"bus {rail.bus and rail.bus.name}: ")
                )
        for key, look_up in (("allow_users", pwd.getpwnam), ("allow_groups", grp.getgrnam)):
            for name in getattr(rail, key):
                try:
                    _ = name.isdecimal() or name == "vregd-control" or look_up(name)
                except KeyError:
                    yield Finding(key, "warning", f"{quoted(name)} is not known here; create it")

    def _device(self, rail: RailConfig, key: str, spec: object) -> Iterator[Finding]:
        if isinstance(spec, BusSpec):
            yield from self._bus(spec, rail)
        elif isinstance(spec, LineSpec):
            yield Finding(key, None, self._line(spec, rail.name, key))
        elif isinstance(spec, SensorSpec):
            yield Finding(key, None, f"{hwmon.find_channel(self._udev, spec).stem}_input")
        elif isinstance(spec, PwmSpec):
            yield from self._pwm(spec, rail.name)
        elif isinstance(spec, ClockConfig):
            yield Finding(key, None, directory := clock.find_clock(spec.spec))
            for text in probe_sysfs.clock_warnings(spec, directory):
                yield Finding(key, "warning", text)
        elif key == "select_gpios":
            lines = [self._line(each, rail.name, key) for each in rail.select_gpios]
            yield Finding(key, None, ", ".join(lines))
        elif rail.regulator:
            yield Finding(key, None, regulator.find_regulator(self._udev, rail.regulator))

    def _pwm(self, spec: PwmSpec, rail: str) -> Iterator[Finding]:
        chip = pwm.find_chip(self._udev, spec)
        if (first := self._channels.setdefault((chip, spec.channel), rail)) != rail:
            raise Unavailable(f"this channel is the pwm of {first} already; check the schematic")
        yield Finding("pwm", None, probe_sysfs.describe_channel(chip, spec))
        for text in probe_sysfs.channel_warnings(chip, spec):
            yield Finding("pwm", "warning", text)

    def _bus(self, spec: BusSpec, rail: RailConfig) -> Iterator[Finding]:
        assert rail.address is not None
        adapter = i2c.find_adapter(self._udev, spec)
        yield Finding("bus", None, f"{i2c.node_of(adapter)} ({adapter.name})")
        yield from self._channel(spec, adapter)
        yield from self._address(adapter, rail.address, rail.name)
        yield from _ask_i2c_dev(adapter, rail.address, rail)

    def _channel(self, spec: BusSpec, adapter: Device) -> Iterator[Finding]:
        path = i2c_tree.channel_path(i2c.directory(adapter))
        if path is None:
            return
        try:
            i2c.find_adapter(self._udev, BusSpec(spec.name, path=path))
        except Unavailable:  # one controller has the same multiplexer on several of its ports
            return
        yield Finding("bus path", None, path)
        is_numbered = spec.path is None or i2c_tree.holds_bus_number(spec.path)
        if is_numbered and spec not in self._advised:
            self._advised.add(spec)
            yield Finding(
                "bus",
                "warning",
                f"[bus.{spec.name}] finds a multiplexer's channel by a bus number, which can "
                f"change at the next boot; give path = {quoted(path, 4096)}",
            )

    def _address(self, adapter: Device, address: int, rail: str) -> Iterator[Finding]:
        """Find address clashes. A transfer on a channel also reaches the adapters above it."""
        for each in i2c_tree.connected(i2c.directory(adapter)):
            if other := self._chips.get((each, address)):
                yield Finding(
                    "address",
                    "error",
                    f"{other} is at {address:#04x} on {each.name}, so one write would reach both "
                    "chips; check the schematic",
                )
        self._chips[i2c.directory(adapter), address] = rail

    def _line(self, spec: LineSpec, rail: str, key: str) -> str:
        line = gpio.find_line(self._udev, spec)
        first = self._lines.setdefault(line.key, _LineUse(rail, key, spec.identity))
        if first.key != key:
            raise Unavailable(
                f"{line} is the {first.key} of {first.rail} already; check the schematic"
            )
        if first.identity != spec.identity:
            raise gpio.spelled_twice(line, first.identity)
        if line.info.used and line.info.consumer != gpio.CONSUMER:
            raise gpio.in_use(line, line.info)
        return str(line)


def _ask_i2c_dev(adapter: Device, address: int, rail: RailConfig) -> Iterator[Finding]:
    """Causes no bus traffic: it uses only the ioctls I2C_FUNCS (in smbus2's open) and I2C_SLAVE."""
    node = i2c.node_of(adapter)
    try:
        with contextlib.closing(SMBus()) as bus:
            bus.open(node)
            yield from _missing_transfers(adapter, bus.funcs, rail)
            fcntl.ioctl(bus.fd or -1, i2c.I2C_SLAVE, address)
        return
    except OSError as error:
        is_owned = error.errno == errno.EBUSY
        if not is_owned:
            severity = "warning" if isinstance(error, PermissionError) else "error"
            yield Finding("bus", severity, str(open_failure(node, error)))
    if is_owned or i2c_tree.owner(i2c.directory(adapter), address):
        yield Finding("address", "error", i2c.ownership(adapter, address))


def _missing_transfers(adapter: Device, offered: int, rail: RailConfig) -> Iterator[Finding]:
    assert rail.part.control is not None
    needed = REGISTER_TRANSFERS if rail.part.control.readable else WRITE_ONLY_TRANSFERS
    if missing := [name for name, bit in needed.items() if not offered & bit]:
        yield Finding(
            "bus",
            "error",
            f"{adapter.sys_name} cannot do {' or '.join(missing)}, which a {rail.part.name} "
            "needs; use another adapter, or i2c-gpio on the same pins",
        )

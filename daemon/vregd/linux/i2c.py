"""An I2C adapter, through /dev/i2c-N."""

import errno
import fcntl
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from smbus2 import SMBus

from vregd.errors import Unavailable
from vregd.hardware import BusSpec, TransferFailed
from vregd.linux import i2c_tree
from vregd.linux.process import Taken, try_lock
from vregd.linux.udev import Device, Udev, at_path, listed, open_failure
from vregd.text import quoted

I2C_SLAVE = 0x0703

T = TypeVar("T")


def find_adapter(udev: Udev, spec: BusSpec) -> Device:
    adapters = udev.devices("i2c-dev", parents=2)  # the adapter, and its controller
    if spec.adapter is not None:
        found, wanted = (
            [a for a in adapters if a.name == spec.adapter],
            f"named {quoted(spec.adapter)}",
        )
    elif spec.path is not None:
        # An adapter's path also matches the multiplexer channels below it. Prefer the adapter.
        found = at_path(adapters, spec.path, close=1)
        wanted = f"at {quoted(spec.path, 255)}"
    else:
        found, wanted = (
            [a for a in adapters if a.sys_name == f"i2c-{spec.number}"],
            f"i2c-{spec.number}",
        )
    if len(found) == 1:
        return found[0]
    if found:
        places = listed(
            f"{a.sys_name} at {i2c_tree.channel_path(directory(a)) or a.parents[-1]}" for a in found
        )
        raise Unavailable(f"bus {spec.name}: several adapters are {wanted}: {places}; give a path")
    if adapters:
        fix = f"choose from {listed(map(_suggestion, adapters))}"
    else:
        fix = "there is none at all, so load the i2c-dev module and the adapter's driver"
    raise Unavailable(f"bus {spec.name}: no I2C adapter is {wanted}; {fix}")


def _suggestion(adapter: Device) -> str:
    """Suggest a multiplexer's channel by path, because its name holds an unstable bus number."""
    path = i2c_tree.channel_path(directory(adapter))
    return f"{f'path {quoted(path, 4096)}' if path else quoted(adapter.name)} ({adapter.sys_name})"


def directory(adapter: Device) -> Path:
    """Return the adapter's own sysfs directory, which is the parent of its i2c-dev device."""
    return Path(adapter.parents[0])


def node_of(adapter: Device) -> str:
    return adapter.node or f"/dev/{adapter.sys_name}"


def ownership(adapter: Device, address: int) -> str:
    """Return a message that says why i2c-dev refuses the address, and how to fix that."""
    who, where = "a kernel driver", adapter.sys_name
    if owner := i2c_tree.owner(directory(adapter), address):
        who = f"the kernel driver {owner[0]}"
        if owner[1].name != where:
            where = f"{owner[1].name}, which a multiplexer joins to {where}"
    return (
        f"{who} owns {address:#04x} on {where}; unbind it, or take the chip out of the device tree"
    )


class Adapter:
    def __init__(self, udev: Udev, spec: BusSpec) -> None:
        self._udev = udev
        self._spec = spec
        self._lock = threading.Lock()
        self._open: tuple[SMBus, int, Device] | None = None

    def send_byte(self, address: int, value: int) -> None:
        self._transfer(SMBus.write_byte, address, value)

    def write_register(self, address: int, register: int, value: int) -> None:
        self._transfer(SMBus.write_byte_data, address, register, value)

    def read_register(self, address: int, register: int) -> int:
        return self._transfer(SMBus.read_byte_data, address, register)

    def check(self, address: int) -> None:
        def select(bus: SMBus, address: int) -> None:
            bus.address = None  # smbus2 caches the address, and this ioctl makes that stale
            fcntl.ioctl(bus.fd or -1, I2C_SLAVE, address)

        self.release_if_gone()
        self._transfer(select, address)

    def open(self) -> None:
        with self._lock:
            self._connect()

    @property
    def is_gone(self) -> bool:
        """Whether the open adapter has been removed. Does not block."""
        if (opened := self._open) is None:
            return False
        try:
            return os.fstat(opened[1]).st_nlink == 0 or not os.path.exists(opened[2].sys_path)
        except OSError:
            return False

    def release_if_gone(self) -> None:
        """The kernel cannot finish removing an adapter whose node is open."""
        with self._lock:
            if self._open and self.is_gone:
                self._open[0].close()
                self._open = None

    def _connect(self) -> tuple[SMBus, int, Device]:
        if self._open is None:
            device = find_adapter(self._udev, self._spec)
            node, bus = node_of(device), SMBus()
            try:
                bus.open(node)
            except OSError as error:
                bus.close()
                raise Unavailable(f"bus {self._spec.name}: {open_failure(node, error)}") from None
            fd = bus.fd or -1
            if not try_lock(fd):
                bus.close()
                raise Taken(
                    f"bus {self._spec.name}: {node} is locked by another vregd, or by another "
                    "[bus] table for the same adapter; stop or remove that one"
                )
            self._open = bus, fd, device
        return self._open

    def _transfer(self, operation: Callable[..., T], address: int, *data: int) -> T:
        if not all(0 <= byte <= 0xFF for byte in data):  # smbus2 would truncate silently
            raise ValueError(f"{data} does not fit in bytes")
        with self._lock:
            bus, _, device = self._connect()
            try:
                return operation(bus, address, *data)
            except OSError as error:
                code = error.errno or 0
        if self.is_gone:
            self.release_if_gone()
            raise Unavailable(f"bus {self._spec.name}: {device.sys_name} has been removed")
        # smbus2 sets `bus.address` once I2C_SLAVE has succeeded. EBUSY before that means that a
        # kernel driver owns the address. EBUSY after it only means that the bus was busy.
        if code == errno.EBUSY and bus.address != address:
            raise Unavailable(f"address: {ownership(device, address)}")
        raise TransferFailed.of(code, device.sys_name)

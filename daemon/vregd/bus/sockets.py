"""From a D-Bus address to a socket that is ready for messages.

See "Server Addresses" and "Authentication Protocol" in the D-Bus specification.
"""

import asyncio
import contextlib
import os
import re
import socket
from urllib.parse import unquote

SYSTEM_BUS = "unix:path=/var/run/dbus/system_bus_socket"
MACHINE_ID = "/var/lib/dbus/machine-id"
LONGEST_ANSWER = 4096  # bytes
FAMILIES = {"ipv4": socket.AF_INET, "ipv6": socket.AF_INET6}

Endpoint = tuple[socket.AddressFamily, str | tuple[str, int]]


async def dial(where: str) -> socket.socket:
    """Try each of the address's transports in turn. Raises OSError, EOFError or ValueError."""
    failure: Exception = OSError("the address is empty")
    for address in filter(None, _address(where).split(";")):
        with contextlib.ExitStack() as unless_ready:
            try:
                family, place = _endpoint(address)
                sock = unless_ready.enter_context(socket.socket(family))
                sock.setblocking(False)
                await asyncio.get_running_loop().sock_connect(sock, place)
            except (OSError, ValueError) as error:
                failure = error
                continue
            await _authenticate(sock)
            unless_ready.pop_all()
            return sock
    raise failure


def _address(where: str) -> str:
    if where == "system":
        return os.environ.get("DBUS_SYSTEM_BUS_ADDRESS") or SYSTEM_BUS
    if where == "session":
        return os.environ.get("DBUS_SESSION_BUS_ADDRESS") or _address_of_display()
    return where


def _address_of_display() -> str:
    """dbus-launch leaves a file for each X display."""
    if display := re.search(r":(\d+)[^:]*$", os.environ.get("DISPLAY", "")):
        with contextlib.suppress(OSError), open(MACHINE_ID) as machine:
            name = f"~/.dbus/session-bus/{machine.read().strip()}-{display[1]}"
            with open(os.path.expanduser(name)) as file:
                if found := re.search("(?m)^DBUS_SESSION_BUS_ADDRESS=(.+)", file.read()):
                    return found[1].strip("'\" ")
    raise ValueError("DBUS_SESSION_BUS_ADDRESS is not set")


def _endpoint(address: str) -> Endpoint:
    transport, _, rest = address.partition(":")
    keys = {key: unquote(value) for key, _, value in (p.partition("=") for p in rest.split(","))}
    if transport == "unix" and keys.get("path"):
        return socket.AF_UNIX, keys["path"]
    if transport == "unix" and keys.get("abstract"):
        return socket.AF_UNIX, "\0" + keys["abstract"]
    if transport == "tcp" and keys.get("port", "").isdecimal() and int(keys["port"]) < 1 << 16:
        host = keys.get("host", "")
        family = keys.get("family", "ipv6" if ":" in host else "ipv4")
        if family not in FAMILIES:
            raise ValueError("its family is neither ipv4 nor ipv6")
        return FAMILIES[family], (host, int(keys["port"]))
    raise ValueError("it is not of the form unix:path=, unix:abstract= or tcp:host=,port=")


async def _authenticate(sock: socket.socket) -> None:
    uid = os.geteuid()  # the kernel shows the bus the effective uid, and the two must agree
    user = str(uid).encode().hex()
    if not (await _exchange(sock, f"\0AUTH EXTERNAL {user}")).startswith(b"OK "):
        raise ConnectionError(f"it does not admit uid {uid}")
    # dbus-broker disconnects a peer that has not negotiated descriptor passing when it has a
    # descriptor to send, as in each answer to GetConnectionCredentials. vregd needs no descriptors,
    # and a plain recv() closes them.
    await _exchange(sock, "NEGOTIATE_UNIX_FD")
    await asyncio.get_running_loop().sock_sendall(sock, b"BEGIN\r\n")


async def _exchange(sock: socket.socket, line: str) -> bytes:
    loop, answer = asyncio.get_running_loop(), b""
    await loop.sock_sendall(sock, f"{line}\r\n".encode())
    while not answer.endswith(b"\r\n") and len(answer) < LONGEST_ANSWER:
        if not (more := await loop.sock_recv(sock, LONGEST_ANSWER)):
            raise EOFError("it closed the connection")
        answer += more
    return answer

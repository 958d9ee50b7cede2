"""The tree of objects, and the standard interfaces that describe it."""

import contextlib
from functools import cache
from typing import Any, NamedTuple

from dbus_fast import Variant

from vregd import names
from vregd.core.rail import Rail
from vregd.errors import InvalidArgs, UnknownObject, VregError
from vregd.service import interfaces, properties
from vregd.service.interfaces import Access, Host, Interface, Method
from vregd.text import quoted

MACHINE_ID_FILES = ("/var/lib/dbus/machine-id", "/etc/machine-id")  # in libdbus's order


class FileNotFound(VregError):
    dbus_name = "org.freedesktop.DBus.Error.FileNotFound"


class UnknownMethod(VregError):
    dbus_name = "org.freedesktop.DBus.Error.UnknownMethod"


class UnknownInterface(VregError):
    dbus_name = "org.freedesktop.DBus.Error.UnknownInterface"


class UnknownProperty(VregError):
    dbus_name = "org.freedesktop.DBus.Error.UnknownProperty"


class PropertyReadOnly(VregError):
    dbus_name = "org.freedesktop.DBus.Error.PropertyReadOnly"


class Node(NamedTuple):
    interfaces: dict[str, Interface]
    subject: object  # what the properties are read from
    children: list[str]

    @property
    def rail(self) -> Rail | None:
        return self.subject if isinstance(self.subject, Rail) else None

    def interface(self, name: str) -> Interface:
        if name not in self.interfaces:
            raise UnknownInterface(f"this object has no interface {quoted(name)}")
        return self.interfaces[name]

    def get(self, interface: str, name: str) -> Variant:
        among = [self.interface(interface)] if interface else self.interfaces.values()
        for each in among:
            if found := each.properties.get(name):
                return found.variant(found.get(self.subject))
        raise UnknownProperty(f"there is no property {quoted(name)}")

    def get_all(self, interface: str) -> dict[str, Variant]:
        among = [self.interface(interface)] if interface else self.interfaces.values()
        return {
            k: v for i in among for k, v in properties.snapshot(i.properties, self.subject).items()
        }

    def refuse_set(self, interface: str, name: str, value: Variant) -> None:
        self.get(interface, name)
        raise PropertyReadOnly(f"{name} is read-only; call one of the methods")

    def describe(self) -> dict[str, dict[str, Variant]]:
        return {name: self.get_all(name) for name in self.interfaces}

    def introspect(self) -> str:
        parts = [interface.xml(name) for name, interface in self.interfaces.items()]
        parts += [f'<node name="{child}"/>' for child in self.children]
        return "\n".join(["<node>", *parts, "</node>"])


def _standard(takes: str, gives: str, handler: Any) -> Method:
    """A method of a standard interface. Its handler gets the node instead of a rail."""
    return Method(takes, gives, Access.ANYONE, lambda _, node, *given: handler(node, *given))


@cache
def _machine_id() -> str:
    for path in MACHINE_ID_FILES:
        with contextlib.suppress(OSError, ValueError), open(path, encoding="ascii") as file:
            if len(found := file.read().strip()) == 32:
                return found
    raise FileNotFound("this machine has no ID; run dbus-uuidgen --ensure")


PEER = Interface(
    {
        "Ping": _standard("", "", lambda _: None),
        "GetMachineId": _standard("", "s machine_uuid", lambda _: _machine_id()),
    },
    {},
    {},
)
#: The specification has Peer answer on every path, even where there is no object.
_NO_OBJECT = Node({names.PEER: PEER}, None, [])

STANDARD = {
    names.PEER: PEER,
    names.INTROSPECTABLE: Interface(
        {"Introspect": _standard("", "s xml", Node.introspect)}, {}, {}
    ),
    names.PROPERTIES: Interface(
        {
            "Get": _standard("s interface, s name", "v value", Node.get),
            "GetAll": _standard("s interface", "a{sv} properties", Node.get_all),
            "Set": _standard("s interface, s name, v value", "", Node.refuse_set),
        },
        {},
        {"PropertiesChanged": "s interface, a{sv} changed, as invalidated"},
    ),
}


class Objects:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._nodes: dict[str, Node] = {}
        self.rails: dict[str, Node] = {}
        self._object_manager = Interface(
            {"GetManagedObjects": _standard("", "a{oa{sa{sv}}} objects", self._managed)},
            {},
            {
                "InterfacesAdded": "o path, a{sa{sv}} interfaces",
                "InterfacesRemoved": "o path, as interfaces",
            },
        )
        self.rebuild()

    def rebuild(self) -> None:
        host = self._host
        of_rail = STANDARD | {names.RAIL: interfaces.RAIL}
        if host.simulator:
            of_rail[names.SIMULATOR] = interfaces.SIMULATOR
        of_manager = {names.OBJECT_MANAGER: self._object_manager, names.MANAGER: interfaces.MANAGER}
        rails = host.board.rails
        self.rails = {names.rail_path(name): Node(of_rail, rails[name], []) for name in rails}
        self._nodes = {
            "/": Node(STANDARD, None, ["io"]),
            "/io": Node(STANDARD, None, ["vregd1"]),
            names.MANAGER_PATH: Node(STANDARD | of_manager, host, ["rail"]),
            names.RAILS_PATH: Node(STANDARD, None, [names.escape(name) for name in rails]),
            **self.rails,
        }

    def resolve(
        self, path: str, interface: str | None, member: str, signature: str
    ) -> tuple[Method, Node | Rail | None]:
        """Find the method that a call names, and the node or rail that it acts on."""
        node = self._nodes.get(path)
        if node is None and (interface == names.PEER or (not interface and member in PEER.methods)):
            node = _NO_OBJECT
        if node is None:
            raise UnknownObject(f"there is no object {quoted(path)}; ListRails gives the paths")
        if interface is None:
            interface = next(
                (n for n, i in node.interfaces.items() if member in i.methods), names.PEER
            )
        method = node.interface(interface).methods.get(member)
        if method is None:
            raise UnknownMethod(f"there is no method {quoted(member)} in {interface}")
        if signature != method.in_signature:
            raise InvalidArgs(
                f'{member} takes the signature "{method.in_signature}", not {quoted(signature)}'
            )
        return method, node if interface.startswith("org.") else node.rail

    def _managed(self, _: Node) -> dict[str, dict[str, dict[str, Variant]]]:
        return {path: node.describe() for path, node in self.rails.items()}

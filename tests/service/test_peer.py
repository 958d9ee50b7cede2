"""org.freedesktop.DBus.Peer, which answers on any path."""

import pytest
from dbus_fast import Message, MessageType

from tests.support.boards import board, switched
from vregd import bus, names


@pytest.mark.parametrize("interface", [None, names.PEER])
async def test_ping_and_get_machine_id_answer_on_any_path(rig, interface):
    await rig.start(board(io=switched()))
    connection = await bus.connect(rig.address)
    of_the_bus = await connection.call(Message(bus.DRIVER, "/", names.PEER, "GetMachineId"))
    for path in ("/", names.MANAGER_PATH, names.rail_path("io"), "/no/such/object"):
        ping = await connection.call(Message(names.BUS_NAME, path, interface, "Ping"))
        assert (ping.message_type, ping.body) == (MessageType.METHOD_RETURN, [])
        found = await connection.call(Message(names.BUS_NAME, path, interface, "GetMachineId"))
        assert found.message_type is of_the_bus.message_type
        assert found.error_name or found.body == of_the_bus.body
    other = await connection.call(Message(names.BUS_NAME, "/no/such/object", None, "Enable"))
    assert other.error_name.endswith(".UnknownObject")
    connection.disconnect()

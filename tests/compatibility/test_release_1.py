"""What the first release stored and served. The files in release-1/ must never change.

runtime.json is the runtime directory as commit 6e95c50 left it, asleep and killed in mid-ramp, with
the memory of the simulated chips.
"""

import json
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.support.boards import board, write_only
from vregd import bus, client, names
from vregd.linux.process import boot_id

RELEASE = Path(__file__).with_name("release-1")


def lay_out_runtime_directory(rig, owner):
    """Only the boot and the holder's connection, which cannot be had again, are replaced."""
    stored = json.loads((RELEASE / "runtime.json").read_text())
    (rig.runtime / "board.d").mkdir(parents=True)
    for name, memory in stored["chips"].items():
        (rig.runtime / "board.d" / name).write_bytes(bytes.fromhex(memory))
    for name, line in stored["records"].items():
        body = re.sub(r'"boot":"[^"]*"', f'"boot":"{boot_id()}"', line.partition(" ")[2])
        body = re.sub(r'"[0-9a-f]{32} :1\.\d+"', f'"{owner}"', body).encode()
        assert body.startswith(b'{"format":1,')
        (rig.runtime / name).write_bytes(b"%08x %s\n" % (zlib.crc32(body), body))


async def test_its_records_are_taken_up_and_only_what_was_owed_moves(rig):
    rig.start_bus()
    holder = await client.connect(rig.address)
    connection = holder._connection.bus
    (bus_id,) = (await connection.call(bus.driver_call("GetId"))).body
    lay_out_runtime_directory(rig, f"{bus_id} {connection.unique_name}")
    rig.wires.note("forgot", rail="core")  # the checker has not seen the first half of its ramp
    await rig.start((RELEASE / "vregd.toml").read_text())
    await rig["core"].until(state="on", voltage=1_040_000, voltage_source="commanded")

    assert rig.wires.voltages("core") == [1070, 1060, 1050, 1040]
    assert not rig.wires.writes("gpu") + rig.wires.switches()
    rails = {rail.name: rail for rail in await rig.client.rails()}
    assert [rail.state for rail in rails.values()] == ["on", "on", "latched", "off", "on"]
    gpu = rails["gpu"]
    assert (gpu.voltage, gpu.requested_voltage, gpu.eco_mode) == (950_000, 900_000, "on")
    assert rails["tuner"].fault_count == 1
    assert rails["tuner"].concerns == [("latched", "tuner", "power-good fell")]
    assert (await rig.client.status()).active_profile == "standby"
    assert not list(rig.runtime.glob("*.aside"))
    assert [event.kind for event in await rig.client.events()] == ["started"]

    await rig.client.prepare_for_sleep(False)
    assert (rig.wires.output("gpu"), rig.wires.output("demod")) == (1150, 1800)
    (hold,) = rails["usb"].holds
    await client.Hold(await holder.rail("usb"), hold.id, 0).release()
    assert rig.wires.output("usb") == 0
    await holder.close()


def members(interface):
    return {
        (member.tag, *sorted(member.attrib.items())): [argument.attrib for argument in member]
        for member in interface
    }


@pytest.mark.parametrize("interface", [names.MANAGER, names.RAIL, names.SIMULATOR])
async def test_all_of_its_api_is_still_served(rig, interface):
    await rig.start(board(core=write_only()))
    path = names.MANAGER_PATH if interface == names.MANAGER else names.rail_path("core")
    xml = rig.busctl("introspect", "--xml-interface", names.BUS_NAME, path).stdout
    served = members(ElementTree.fromstring(xml).find(f"interface[@name='{interface}']"))
    released = members(ElementTree.parse(RELEASE / f"{interface}.xml").getroot()[0])
    assert released and {key: served.get(key) for key in released} == released

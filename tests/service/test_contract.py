"""The daemon as busctl meets it, against dbus/*.xml."""

import json
import subprocess
from xml.etree import ElementTree

import pytest

from tests.support.boards import ROOT, board, readable, switched, write_only
from tests.support.rig import eventually
from vregd import names
from vregd.client import Change, Event


def shape(interface):
    return sorted(
        (member.tag, sorted(member.attrib.items()), [argument.attrib for argument in member])
        for member in interface
    )


@pytest.mark.parametrize(
    ("path", "interface"),
    [
        (names.MANAGER_PATH, names.MANAGER),
        (names.rail_path("core"), names.RAIL),
        (names.rail_path("core"), names.SIMULATOR),
    ],
)
async def test_what_is_served_is_what_is_documented(rig, path, interface):
    await rig.start(board(core=write_only()))
    xml = rig.busctl("introspect", "--xml-interface", names.BUS_NAME, path).stdout
    served = ElementTree.fromstring(xml).find(f"interface[@name='{interface}']")
    assert shape(served) == shape(ElementTree.parse(ROOT / f"dbus/{interface}.xml").getroot()[0])


async def test_busctl_finds_rails_under_their_schematic_names(rig):
    await rig.start(board(**{"AP_CPU_1.1V_PW": readable(), "3V3": switched(), "é/x": switched()}))
    paths = [f"/io/vregd1/rail/{name}" for name in ("AP_CPU_1_2e1V_PW", "3V3", "_c3_a9_2fx")]
    assert set(paths) < set(rig.busctl("--list", "tree", names.BUS_NAME).stdout.split())
    assert rig.call(None, "GetRail", "s", "é/x").stdout == f'o "{paths[2]}"\n'
    assert '"tps56720"' in rig.busctl("introspect", names.BUS_NAME, paths[0]).stdout
    ask = (names.BUS_NAME, names.MANAGER_PATH, names.OBJECT_MANAGER, "GetManagedObjects")
    assert list(json.loads(rig.busctl("--json=short", "call", *ask).stdout)["data"][0]) == paths


async def test_busctl_monitor_sees_one_signal_for_a_ramp_and_rails_come_and_go(rig):
    await rig.start(board(core=write_only(), old=switched()))
    output = rig.directory / "monitor"
    with open(output, "w") as file:
        command = ("busctl", f"--address={rig.address}", "--json=short", "monitor")
        rig.spawn(*command, stdout=file, stderr=subprocess.DEVNULL)

    def signals(member):
        lines = [json.loads(line) for line in output.read_text().split("\n")[:-1]]
        return [each for each in lines if each.get("member") == member]

    await eventually(lambda: rig.call(None, "ListRails") and signals("ListRails"))
    await rig["core"].set_voltage(900_000)
    rig.describe(board(core=write_only(), new=switched()))
    await rig.client.reload()
    (added,) = await eventually(lambda: signals("InterfacesAdded"))
    (removed,) = signals("InterfacesRemoved")
    assert added["path"] == removed["path"] == names.MANAGER_PATH
    assert added["payload"]["data"][0].endswith("/new")
    (changed,) = [each for each in signals("PropertiesChanged") if each["path"].endswith("/core")]
    assert changed["payload"]["data"][1]["Voltage"] == {"type": "u", "data": 900_000}


async def test_the_client_follows_events_and_changes(rig):
    await rig.start(board({"profile": {"p": {"io": "off"}}}, io=switched()))
    seen = []
    async with rig.client.watch() as stream:
        await rig.client.apply_profile("p")
        async for item in stream:
            seen.append(item)
            if isinstance(item, Event) and item.kind == "profile":
                break
    assert [c for c in seen if isinstance(c, Change) and c.properties.get("PowerGood") == "bad"]
    assert Change("", {"ActiveProfile": "p"}) in seen
    assert [e for e in seen if isinstance(e, Event)] == (await rig.client.events())[1:]
    assert await rig.client.events(after=seen[-1].serial) == []


@pytest.mark.parametrize(
    ("path", "interface", "member", "arguments", "error"),
    [
        ("rail/core", names.RAIL, "SetVoltage", ["uint32:1"], "io.vregd1.Error.OutOfRange"),
        ("rail/core", names.RAIL, "Disable", [], "io.vregd1.Error.NotSupported"),
        ("rail/core", names.RAIL, "Release", ["uint64:1"], "io.vregd1.Error.NotFound"),
        ("rail/core", names.RAIL, "SetVoltage", ["string:1V"], "DBus.Error.InvalidArgs"),
        ("rail/core", names.RAIL, "Explode", [], "DBus.Error.UnknownMethod"),
        ("rail/none", names.RAIL, "Enable", [], "DBus.Error.UnknownObject"),
        (
            "rail/core",
            names.PROPERTIES,
            "Set",
            [f"string:{names.RAIL}", "string:Voltage", "variant:uint32:1"],
            "DBus.Error.PropertyReadOnly",
        ),
    ],
)
async def test_errors_have_their_names(rig, path, interface, member, arguments, error):
    await rig.start(board(core=write_only()))
    command = ["dbus-send", f"--bus={rig.address}", "--print-reply", f"--dest={names.BUS_NAME}"]
    command += [f"/io/vregd1/{path}", f"{interface}.{member}", *arguments]
    assert (
        f"{error}: " in subprocess.run(command, capture_output=True, text=True, check=False).stderr
    )

"""What one daemon leaves for the next."""

import zlib

import pytest

from tests.support.boards import board, readable, switched, write_only
from vregd.client import NoDaemon


@pytest.mark.parametrize("chip", [write_only, readable])
@pytest.mark.parametrize("after", [0, 1])
@pytest.mark.parametrize("write", [1, 2, 3, 4])
async def test_a_crash_before_or_after_any_write_of_a_ramp(rig, chip, write, after):
    # Each wait outlasts a start of the daemon, so that the next one has to finish it.
    await rig.start(board(core=chip(slew_rate="20 mV/s"), io=switched()))
    await rig["io"].disable()
    await rig["core"].inject("crash", count=write, after=after)
    with pytest.raises(NoDaemon):
        await rig["core"].set_voltage(1_070_000)
    assert not rig.world.running
    assert rig.wires.voltages("core") == [1100, 1090, 1080, 1070][: write - 1 + after]
    await rig.start()
    assert await rig["core"].set_voltage(1_070_000) == 1_070_000
    assert rig.wires.switches() == ["io low"]


async def test_a_ramp_that_was_cut_short_is_finished_unasked(rig):
    await rig.start(board(core=write_only()))
    await rig["core"].inject("crash", count=5)
    with pytest.raises(NoDaemon):
        await rig["core"].set_voltage(900_000)
    await rig.restart()
    await rig["core"].until(voltage=900_000, voltage_source="commanded")


async def test_requests_settings_and_living_clients_holds_outlive_the_daemon(rig):
    await rig.start(board(core=write_only(), gpu=readable(), io=switched()))
    await rig["core"].set_voltage(900_000)
    await rig["gpu"].set_eco_mode(True)
    await rig["io"].set_fault_response("latchoff")
    hold = await rig["core"].take_hold(1_000_000, reason="stays")
    before, serial = await rig.client.rails(), (await rig.client.events())[-1].serial
    leaver = await rig.connect()
    await rig.rail("io", leaver).take_hold(reason="leaves")
    with rig.quiet():
        rig.kill()
        await leaver.close()
        await rig.start()
        await rig["io"].until(holds=[])
    for old, new in zip(before, await rig.client.rails(), strict=True):
        assert old == new._replace(state_reason=old.state_reason, last_change=old.last_change)
    assert (await rig.event("hold-lost")).serial > serial
    await hold.release()
    assert rig.wires.output("core") == 900


def resealed(old, new):
    def spoil(raw):
        body = raw.rstrip().partition(b" ")[2]
        assert old in body
        body = body.replace(old, new)
        return b"%08x %s" % (zlib.crc32(body), body)

    return spoil


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (lambda raw: raw[:60], "torn"),
        (lambda raw: b"", "torn|not a record"),
        (resealed(b'"boot":"', b'"boot":"0'), "earlier boot"),
        (resealed(b'"simulated":true', b'"simulated":false'), "other hardware"),
        (resealed(b'"address":52', b'"address":53'), "other hardware"),
        (resealed(b'"format":2', b'"format":3'), "format version"),
        (resealed(b"1000000", b"1000001"), "do not fit"),
        # A wait just above the 760 s in which the slowest ramp crosses the chip's range.
        (resealed(b",200]", b",760000001]"), "do not fit"),
    ],
)
async def test_a_record_that_cannot_be_trusted_is_set_aside(rig, spoil, why):
    await rig.start(board(core=write_only()))
    await rig["core"].set_voltage(1_000_000)
    rig.kill()
    (record,) = rig.runtime.glob("*.step")
    record.write_bytes(spoil(record.read_bytes()))
    rig.wires.note("forgot", rail="core")
    with rig.quiet():
        await rig.start()
        assert (await rig["core"].status()).voltage_source == "assumed"
    assert any(word in rig.log for word in why.split("|")) and list(rig.runtime.glob("*.aside"))

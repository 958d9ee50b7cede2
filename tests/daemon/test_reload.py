import signal

import pytest

from tests.support.boards import board, readable, switched, toml, write_only
from tests.support.rig import eventually
from vregd.client import InvalidConfig, NotFound, OutOfRange


async def test_new_limits_rates_and_profiles_apply_without_a_glitch(rig):
    await rig.start(board(core=write_only(), io=switched()))
    await rig["core"].set_voltage(1_000_000)
    await rig["io"].disable()
    core = write_only(max_voltage="1.05 V", max_step="30 mV", default_voltage="0.9 V")
    rig.describe(board({"profile": {"new": {"io": "on"}}}, core=core, io=switched(initial="on")))
    with rig.quiet():
        assert rig.vregctl("reload").returncode == 0
        await rig["core"].status()
    with pytest.raises(OutOfRange):
        await rig["core"].set_voltage(1_060_000)
    assert len(await rig["core"].plan_voltage(1_030_000)) == 1
    assert (await rig.client.status()).profiles == ["new"]


async def test_rails_are_added_and_removed_as_they_are(rig):
    await rig.start(board(core=write_only(), old=switched()))
    await rig["old"].disable()
    rig.describe(board(core=write_only(), new=readable()))
    with rig.quiet():
        rig.daemon.send_signal(signal.SIGHUP)
        await rig.event("reload")
        await rig["new"].until(state="on")
    assert [rail.name for rail in await rig.client.rails()] == ["core", "new"]
    with pytest.raises(NotFound):
        await rig["old"].enable()


async def test_a_drop_in_carries_one_units_voltage_bin(rig):
    await rig.start(board(core=readable()))
    (rig.directory / "vregd.toml.d").mkdir()
    for name, voltage in (("20-bin", "0.95 V"), ("10-family", "0.9 V")):
        path = rig.directory / f"vregd.toml.d/{name}.toml"
        path.write_text(f'[rail.core]\nmin_voltage = "{voltage}"\n')
    await rig.client.reload()
    assert (await rig["core"].properties()).min_voltage == 950_000


@pytest.mark.parametrize(
    ("core", "why"),
    [
        (write_only(max_volatge="1 V"), 'did you mean "max_voltage"'),
        (write_only(address=0x35), "core: address: cannot change while the daemon runs"),
        (write_only(min_voltage="1.05 V"), "bring it inside the new limits first"),
        (None, 'cannot be removed while it is held on .* for "busy"'),
    ],
)
async def test_a_bad_reload_leaves_the_running_config_whole(rig, core, why):
    await rig.start(board(core=write_only(), gpu=readable(bus="other")))
    await rig["core"].set_voltage(1_000_000)
    await rig["core"].take_hold(reason="busy")
    before = await rig.client.rails()
    rails = {"core": core, "gpu": readable(bus="other", max_voltage="1.2 V")}
    rig.config.write_text(toml(board(**{name: rail for name, rail in rails.items() if rail})))
    with rig.quiet("refusal is free"):
        with pytest.raises(InvalidConfig, match=why):
            await rig.client.reload()
        rig.daemon.send_signal(signal.SIGHUP)
        await eventually(lambda: "not reloaded: " in rig.log)
    assert await rig.client.rails() == before

"""Who may change what, tried as real other users."""

import asyncio
import grp
import os
import pwd
import re

import pytest

from tests.support.boards import board, readable, switched, write_only
from tests.support.rig import eventually
from vregd import client

pytestmark = pytest.mark.skipif(os.getuid() != 0, reason="only root can become another user")
NOBODY, GROUP = pwd.getpwnam("nobody"), grp.getgrnam("daemon")


def user(uid=NOBODY.pw_uid, groups=()):
    return {"user": uid, "group": NOBODY.pw_gid, "extra_groups": groups, "cwd": "/"}


def may_set(rig, rail, who):
    return rig.call(rail, "SetVoltage", "u", 1_000_000, **who).returncode == 0


async def test_anyone_may_read_but_a_change_is_denied_and_logged(rig):
    await rig.start(board({"profile": {"p": {"core": "1 V"}}}, core=write_only()))
    for call in (("core", "GetStatus"), ("core", "PlanVoltage", "u", 10**6), (None, "GetTrace")):
        assert rig.call(*call, **user()).returncode == 0
    calls = ["SetVoltage u 1000000", "Enable", "Disable", "ClearFault", "Hold uus 0 0 x"]
    calls += ["UpdateHold tuu 1 0 0", "SetRegulationMode s external", "SetEcoMode b 1"]
    calls += ["SetFaultResponse s hiccup"]
    managing = ["ApplyProfile s p", "Reload", "PrepareForSleep b 1", "PrepareForShutdown"]
    with rig.quiet("refusal is free"):
        for rail, call in [*(("core", c) for c in calls), *((None, c) for c in managing)]:
            assert "Access denied" in rig.call(rail, *call.split(), **user()).stderr, call
    denial = rf"by uid {NOBODY.pw_uid}, pid [1-9]\d* denied"
    await eventually(lambda: len(re.findall(denial, rig.log)) == len(calls + managing))


async def test_a_rail_is_for_its_own_users_and_supplementary_groups(rig):
    await rig.start(
        board(mine=write_only(allow_users=["nobody"]), ours=write_only(allow_groups=["daemon"]))
    )
    member = user(uid=pwd.getpwnam("bin").pw_uid, groups=[GROUP.gr_gid])
    tried = [may_set(rig, rail, who) for rail in ("mine", "ours") for who in (user(), member)]
    assert tried == [True, False, False, True]
    assert re.search(rf"mine: SetVoltage\(1000000\) by uid {NOBODY.pw_uid}, pid \d+\n", rig.log)


async def test_disabling_with_dependants_needs_the_right_to_each(rig):
    mine = {"allow_users": [NOBODY.pw_uid]}
    await rig.start(board(main=switched(**mine), io=switched(supply="main"), usb=switched(**mine)))
    assert "Access denied" in rig.call("main", "DisableWithDependants", **user()).stderr
    assert not rig.wires.switches()
    assert rig.call("usb", "DisableWithDependants", **user()).stdout == 'as 1 "usb"\n'


async def test_a_profile_needs_the_right_to_each_of_its_rails(rig):
    profiles = {"own": {"mine": "off"}, "both": {"mine": "off", "theirs": "off"}}
    mine = switched(allow_users=[NOBODY.pw_uid])
    await rig.start(board({"profile": profiles}, mine=mine, theirs=switched()))
    assert rig.call(None, "ApplyProfile", "s", "both", **user()).returncode
    assert not rig.wires.switches()
    assert not rig.call(None, "ApplyProfile", "s", "own", **user()).returncode


async def test_a_reload_grants_and_takes_access(rig):
    await rig.start(board(core=write_only()))
    for allowed in (["nobody"], []):
        rig.describe(board(core=write_only(allow_users=allowed)))
        await rig.client.reload()
        assert may_set(rig, "core", user()) == bool(allowed)


async def test_unprivileged_status_reads_reach_the_bus_at_a_limited_rate(rig):
    await rig.start(board(core=write_only()))
    flood = "for n in $(seq 400); do busctl --address=$0 --expect-reply=yes call $@ & done; wait"
    where = ("io.vregd1", "/io/vregd1/rail/core", "io.vregd1.Rail", "GetStatus")
    with open(rig.directory / "flood", "w") as output:
        rig.spawn(
            "sh", "-c", flood, rig.address, *where, stdout=output, stderr=output, **user()
        ).wait()
    times = [entry["time"] for entry in rig.wires.entries("core", "i2c")][1:]
    assert "read too often" in (rig.directory / "flood").read_text()
    assert times and len(times) <= 20 * (times[-1] - times[0] + 1) + 1


async def test_strangers_cannot_fill_a_rails_queue(rig):
    await rig.start(board(core=readable()))
    os.setresuid(NOBODY.pw_uid, NOBODY.pw_uid, 0)
    try:
        strangers = [await client.connect(rig._address) for _ in range(5)]
    finally:
        os.setresuid(0, 0, 0)
    rails = [await each.rail("core") for each in strangers]
    await rig["core"].inject("slow-bus", transfer_us=20_000)
    ramp = asyncio.create_task(rig["core"].set_voltage(1_080_000))
    flood = asyncio.gather(
        *(
            call
            for rail in rails
            for _ in range(32)
            for call in (rail.status(), client.Hold(rail, 1, 0).release())
        ),
        return_exceptions=True,
    )
    await asyncio.gather(*(each.rails() for each in strangers))  # the daemon has had them all
    holds = [rig["core"].take_hold(1_000_000, reason="governor") for _ in range(3)]
    await asyncio.gather(ramp, *holds, flood)
    assert sum(isinstance(outcome, client.NotFound) for outcome in flood.result()) == 5 * 32
    for each in strangers:
        await each.close()


async def test_switching_a_shared_line_needs_the_right_to_each_of_its_rails(rig):
    mine = readable(enable_gpio="EN", allow_users=[NOBODY.pw_uid])
    profiles = {"off": {"mine": "off"}, "low": {"mine": "1 V"}}
    await rig.start(board({"profile": profiles}, mine=mine, theirs=switched(enable_gpio="EN")))
    calls = ["Disable", "Enable", "ClearFault", "Hold uus 0 0 x", "SetFaultResponse s latchoff"]
    for rail, call in [*(("mine", call) for call in calls), (None, "ApplyProfile s off")]:
        assert "Access denied" in rig.call(rail, *call.split(), **user()).stderr, call
    assert may_set(rig, "mine", user()) and not rig.wires.switches()
    assert not rig.call(None, "ApplyProfile", "s", "low", **user()).returncode

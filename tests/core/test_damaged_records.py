"""Whatever is in the runtime directory, the daemon starts, answers and keeps its limits."""

import json
import os
import random

import pytest

from tests.core.helpers import outcome, sleepy
from tests.support.boards import PINS, WIRED, board, clock, pwm, readable, switched, write_only
from tests.support.virtual import VirtualRig
from vregd import names
from vregd.core.wanted import Requests, Wanted
from vregd.runtime.records import seal, unseal

ROUNDS = 30 * int(os.environ.get("VREGD_FUZZ_SCALE", "1"))
BOARD = board(
    sleepy({"io": "off", "core": "1 V"}) | {"clock": {"cpu": clock("gpu")}},
    core=write_only(**PINS, voltage_sensor=WIRED, discharge_time="5 ms"),
    gpu=readable(**PINS),
    logic=pwm(coupled={"with": "gpu", "max_spread": "200 mV"}),
    io=switched(enable_gpio="EN", power_good_gpio="PG"),
    usb=switched(enable_gpio="EN", power_good_gpio="PG"),
)
#: Values of the right type get past the parser, and so reach the core.
LIKE = {
    bool: [False, True, None],
    int: [0, 1, 850_000, 1_234_567, 2**31, 2**32, 2**63 - 1],
    float: [0.0, 1e-9, 999.0, 1e5, 1e18, float("inf"), float("nan")],
    str: ["", "x", "standby", "hiccup", "\x1b[2J\n", "é" * 5000],
}
ANY = [None, True, -1, 2**64, 0.5, "\0", "\ud800", [], [1_000_000, True], {}, {"eco_mode": 2}]


def places(value):
    """Each list or table in a JSON value, with each of its keys."""
    keys = range(len(value)) if isinstance(value, list) else value if type(value) is dict else ()
    for key in keys:
        yield value, key
        yield from places(value[key])


def forge(raw, dice):
    """A sealed line with some values changed, so that its checksum is right."""
    record = unseal(raw)
    for _ in range(dice.choice([1, 1, 3])):
        if found := list(places(record.get("data", record) if type(record) is dict else record)):
            holder, key = dice.choice(found)
            like = LIKE.get(type(holder[key])) if dice.random() < 0.9 else None
            holder[key] = dice.choice(like or json.loads(json.dumps(ANY)))
    return seal(json.dumps(record).encode()) + b"\n"


def damage(path, dice):
    lines = path.read_bytes().splitlines(keepends=True)
    at = dice.randrange(len(lines))
    if dice.random() < 0.1:
        lines[at] = dice.randbytes(dice.randrange(40))
    elif path.suffix == ".past" and at:
        signal = lines[at].split(b" ", 2)[2]
        lines[at] = b"%d %d %s" % (dice.choice(LIKE[int]), dice.choice(LIKE[int]), signal)
    else:
        lines[at] = forge(lines[at], dice)
    path.write_bytes(b"".join(lines))


async def leave_records(rig):
    await rig.start(BOARD)
    await rig["core"].set_voltage(1_150_000)
    await rig["gpu"].set_eco_mode(True)
    hold = names.rail_path("gpu"), names.RAIL, "Hold", "uus", (1_050_000, 1_200_000, "a governor")
    rig.world.call("a governor", *hold, lambda *answer: None)
    await rig["io"].inject("short-circuit", duration_us=3000)
    await rig.sleep(0.2)
    await outcome(rig.client.prepare_for_sleep(True))
    rig.kill()


@pytest.mark.parametrize("seed", range(4))
async def test_forged_records_crash_nothing_and_command_no_voltage_out_of_range(seed):
    """A record that lies can break other promises, so the checker is not asked."""
    for round_ in range(ROUNDS):
        rig, dice = VirtualRig(), random.Random(f"{seed} {round_}")
        try:
            await leave_records(rig)
            for path in dice.sample(sorted(rig.runtime.iterdir()), 3):
                damage(path, dice)
            await rig.start()
            # A recorded wait is honoured, up to that of the slowest ramp across a chip's range.
            wait = max(rail.output.ready_at for rail in rig.world.board.rails.values()) - rig.now()
            assert wait < 1300, round_
            if wait > 5:
                continue
            await outcome(rig.client.prepare_for_sleep(False))
            for name in ("core", "gpu", "logic"):
                await outcome(rig[name].set_voltage(1_100_000))
                assert all(800 <= each <= 1300 for each in rig.wires.voltages(name)), round_
            assert len(await rig.client.rails()) == 5 and await rig.client.events()
            assert await rig.client.trace() and not rig.world.errors, round_
        finally:
            await rig.close()


async def test_a_record_with_half_of_a_sleep_leaves_the_rail_as_it_is(rig):
    await rig.start(board(core=readable()))
    await rig["core"].set_voltage(1_100_000)
    rig.kill()
    (path,) = rig.runtime.glob("*.rail")
    record = unseal(path.read_bytes())
    wanted = Wanted(*record["data"][0])
    record["data"][0] = wanted._replace(before_sleep=None, unseen=Requests(eco_mode=True))
    path.write_bytes(seal(json.dumps(record).encode()))
    await rig.start()
    await rig.rest()
    assert (await rig["core"].properties()).state == "on" and not rig.world.errors
    assert rig.wires.output("core") == 1100

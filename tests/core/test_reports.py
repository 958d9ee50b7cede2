"""What a rail's properties and events say about its trouble."""

from tests.core.clocked import CLOCKED, TOP
from tests.core.helpers import OFF, later, outcome
from tests.support.boards import PINS, WIRED, board, kernel, pwm, readable, switched


async def concerns(rig, name):
    return [concern[:2] for concern in (await rig[name].status()).concerns]


async def test_a_wait_for_another_rail_names_no_time(rig):
    first = switched(**OFF, soft_start="100 ms")
    second = switched(**OFF, starts_after=["first"])
    top = {"profile": {"p": {"first": "on", "second": "on"}}}
    await rig.start(board(top, first=first, second=second))
    call = later(rig.client.apply_profile("p"))
    await rig.sleep(0.02)
    status = await rig["second"].status()
    assert (status.state_reason, status.concerns) == ("waits for first, which it starts after", [])
    await call


async def test_a_supplied_rail_has_power_good_only_while_it_is_on(rig):
    await rig.start(board(main=switched(), io=switched(supply="main")))
    assert (await rig["io"].status()).power_good == "good"
    await rig["io"].disable()
    assert (await rig["io"].status()).power_good == "bad"


async def test_power_good_shows_a_rail_that_its_enable_bit_keeps_on(rig):
    await rig.start(board(io=switched(), core=readable(**PINS, after=["io"], slew_rate="1 mV/ms")))
    call = later(outcome(rig["core"].set_voltage(1_200_000)))
    await rig.sleep(0.03)
    await rig["core"].inject("nack")
    await call
    await rig["io"].inject("short-circuit")
    await rig.sleep(0.5)
    status = await rig["core"].status()
    assert rig.wires.switches() == ["core low"] and rig.wires.output("core")
    assert (status.state, status.power_good) == ("unavailable", "good")


async def test_a_kernel_rail_that_is_off_has_no_known_voltage(rig):
    await rig.start(board(sys=kernel()))
    assert (await rig["sys"].status()).voltage_source == "readback"
    await rig["sys"].inject("kernel-off")
    status = await rig["sys"].until(state="off")
    assert (status.voltage, status.voltage_source) == (0, "unknown")


async def test_a_mismatch_is_reported_only_while_the_rail_is_on(rig):
    await rig.start(board(core=readable(**PINS, voltage_sensor=WIRED)))
    await rig["core"].inject("droop")
    mismatch = (await rig.event("mismatch")).message
    assert mismatch in (await rig["core"].status()).state_reason
    assert await concerns(rig, "core") == [("mismatch", "core")]
    await rig["core"].disable()
    assert mismatch not in (await rig["core"].status()).state_reason
    assert await concerns(rig, "core") == []


async def test_a_latched_rail_is_not_available_again_until_its_device_is(rig):
    await rig.start(board(core=switched(fault_response="latchoff")))
    await rig["core"].inject("short-circuit")
    await rig["core"].until(state="latched")
    await rig["core"].inject("gpio-gone")
    for _ in range(3):
        await rig["core"].status()
    assert [e.kind for e in await rig.events("unavailable", "available")] == ["unavailable"]
    await rig["core"].remove_fault("gpio-gone")
    assert (await rig.event("available")).message == "can be reached, and is latched"


async def test_an_unreachable_supply_is_the_concern_unless_the_rail_has_lost_a_device_too(rig):
    main = switched(power_good_gpio=None, **OFF)
    bare = switched(enable_gpio=None, power_good_gpio=None, supply="main")
    await rig.start(board(main=main, bare=bare, core=pwm(power_good_gpio=WIRED, supply="main")))
    await rig["main"].inject("gpio-stall")
    await outcome(rig["main"].enable())  # it may or may not have come on
    assert await concerns(rig, "main") == [("unavailable", "main")]
    assert await concerns(rig, "bare") == await concerns(rig, "core") == [("needs", "main")]
    await rig["core"].inject("gpio-gone")
    assert await concerns(rig, "core") == [("unavailable", "core")]


async def test_a_rail_that_cannot_restart_is_blocked(rig):
    await rig.start(board(CLOCKED, io=switched(), core=readable(**TOP, **PINS, after=["io"])))
    await rig.sleep(0.1)
    await rig["core"].inject("clock-stuck")
    await rig["io"].inject("short-circuit", duration_us=10_000)
    await rig.sleep(3)
    assert rig.wires.output("core") == 0
    assert await concerns(rig, "core") == [("blocked", "core"), ("clock", "core")]


async def test_clearing_a_healthy_rail_does_nothing(rig):
    await rig.start(board(core=readable(**PINS), io=switched(**OFF)))
    with rig.quiet():
        await rig["core"].clear_fault()
        await rig["io"].clear_fault()
    assert await rig.events("cleared") == []

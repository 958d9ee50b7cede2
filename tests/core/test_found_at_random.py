"""Cases with the further parts and with clocks that the random runs came upon."""

from tests.support.boards import PINS, WIRED, board, clock, kernel, pwm, register, select


async def test_a_chip_that_hides_its_strap_recovers_by_its_sensor(rig):
    await rig.start(board(core=register("tps62864", address=0x43, voltage_sensor=WIRED)))
    await rig["core"].set_voltage(1_100_000)
    await rig["core"].inject("brown-out", duration_us=200_000)
    await rig["core"].until(state="fault")
    await rig.rest()
    assert rig.wires.output("core") == 1100


async def test_a_request_sees_that_the_kernel_has_turned_its_supply_on_again(rig):
    await rig.start(board(main=kernel(poll_interval="1 s"), core=pwm(supply="main")))
    await rig["main"].inject("kernel-off")
    await rig["core"].until(state="off")
    await rig["main"].remove_fault("kernel-off")
    await rig.sleep(0.01)
    assert await rig["core"].set_voltage(1_100_000) == 1_100_000


async def test_a_ceiling_that_is_overwritten_before_a_descent_is_written_again(rig):
    await rig.start(board({"clock": {"cpu": clock("core")}}, core=pwm(boot_voltage="1.25 V")))
    governor = rig.world.circuit.clocks["cpufreq policy0"]
    request = governor.request

    def overwritten(now, hertz, by):
        governor.request = request
        request(now, hertz, by)
        governor.lift()

    governor.request = overwritten
    assert await rig["core"].set_voltage(1_000_000) == 1_000_000


async def test_a_restart_moves_no_rail_that_is_coupled_through_one_that_is_off(rig):
    def near(name):
        return {"coupled": {"with": name, "max_spread": "200 mV"}}

    middle = select(**PINS, **near("far"), initial="off")
    await rig.start(board(far=pwm(), middle=middle, core=pwm(**near("middle"))))
    await rig["core"].set_voltage(800_000)
    for _ in range(5):
        with rig.quiet():
            await rig.restart()
            await rig.rest()

"""The tables of the register chips, against their sources' figures and against the models."""

import pytest

from tests.chips.bench import TABLES, Bench
from vregd.chips import PARTS
from vregd.chips.part import Components
from vregd.errors import IO, Unavailable

every_table = pytest.mark.parametrize(("name", "variant", "bank"), TABLES)

VECTORS = {
    ("syr827", None, 0, 0x40): {712_500: "80 00 80", 1_000_000: "80 00 97", 1_500_000: "80 00 BF"},
    ("fan53555", "00", 0, 0x60): {
        600_000: "C0 00 80",
        1_000_000: "C0 00 A8",
        1_230_000: "C0 00 BF",
    },
    ("rk8602", None, 0, 0x42): {550_000: "84 06 08", 800_000: "84 06 30", 1_050_000: "84 06 58"},
    ("tcs4525", None, 0, 0x1C): {712_500: "38 11 92", 900_000: "38 11 B0", 1_150_000: "38 11 D8"},
    ("tps62870", None, None, 0x40): {
        750_000: "80 00 46",
        875_000: "80 00 5F",
        1_050_000: "80 00 82",
    },
    ("tps62864", None, 0, 0x42): {400_000: "84 01 00", 900_000: "84 01 64", 1_675_000: "84 01 FF"},
    ("sy8106a", None, None, 0x65): {
        1_000_000: "CA 01 A0",
        1_200_000: "CA 01 B4",
        1_300_000: "CA 01 BE",
    },
}


def flipped(bench, action):
    """The bits that an action changes in each register that it writes."""
    before, bench.writes = bytes(bench.chip.memory), []
    action()
    registers = {int(write.split()[1], 16) for write in bench.writes}
    return {register: before[register] ^ bench.chip.memory[register] for register in registers}


def every_call(bench):
    driver, voltage = bench.driver, bench.control.grid.lowest
    return [
        driver.read,
        lambda: driver.holds(voltage),
        lambda: driver.set_voltage(voltage),
        lambda: driver.configure({}),
        lambda: driver.configure({"eco_mode": True}),
        lambda: driver.set_enable_bit(False),
    ]


@pytest.mark.parametrize("chip", VECTORS, ids=lambda chip: chip[0])
def test_the_bytes_on_the_wire(chip):
    bench = Bench(*chip)
    bench.driver.configure({"eco_mode": True})
    bench.writes.clear()
    for voltage in VECTORS[chip]:
        bench.driver.set_voltage(voltage)
        assert bench.chip.setpoint == voltage
    assert bench.writes == list(VECTORS[chip].values())
    assert bench.address in bench.control.addresses


@every_table
def test_the_model_gives_every_voltage_of_the_grid(name, variant, bank):
    bench = Bench(name, variant, bank)
    for voltage in bench.control.grid.voltages:
        bench.driver.set_voltage(voltage)
        assert bench.chip.setpoint == bench.driver.read().setpoint == voltage
        assert bench.driver.holds(voltage) and not bench.driver.holds(voltage + 1)
    with pytest.raises(ValueError, match="no code"):
        bench.driver.set_voltage(voltage + bench.control.grid.step)


@pytest.mark.parametrize(
    ("name", "variant", "bank", "lowest", "highest"),
    [
        ("fan53555", "04", 0, 603_000, 1_411_038),
        ("fan53555", "13", 0, 800_000, 1_430_000),
        ("fan53555", "23", 0, 600_000, 1_387_500),
        ("fan53555", "24", 0, 603_000, 1_419_921),
        ("fan53526", None, 0, 600_000, 1_393_750),
        ("rk8603", None, 1, 500_000, 1_493_750),
        ("sy8106a", None, None, 680_000, 1_950_000),
        ("tps62868", "0A", 0, 200_000, 837_500),
        ("tps62869", "2A", 1, 800_000, 3_350_000),
        ("tps62873", "range-0", None, 400_000, 718_750),
        ("tps62873", "range-1", None, 400_000, 1_037_500),
        ("tps62873", "range-3", None, 800_000, 3_350_000),
    ],
)
def test_the_ends_of_a_grid(name, variant, bank, lowest, highest):
    grid = PARTS[name].controls[variant, bank].grid
    assert (grid.lowest, grid.highest) == (lowest, highest)


@pytest.mark.parametrize(
    ("name", "bank", "code", "enable", "eco", "slew"),
    [
        ("syr827", 0, {0: 0x3F}, {0: 0x80}, {0: 0x40}, 8),
        ("syr828", 1, {1: 0x3F}, {1: 0x80}, {1: 0x40}, 8),
        ("rk8600", 1, {1: 0x3F}, {1: 0x80}, {1: 0x40}, 8),
        ("rk8602", 0, {6: 159}, {0: 0x80}, {0: 0x40}, 8),
        ("rk8603", 1, {7: 159}, {1: 0x80}, {1: 0x40}, 8),
        ("tcs4525", 0, {0x11: 0x7F}, {0x11: 0x80}, {0x14: 0x80}, 9.3),
        ("tcs4525", 1, {0x10: 0x7F}, {0x10: 0x80}, {0x14: 0x40}, 9.3),
        ("fan53526", 0, {0: 0x7F}, {0: 0x80}, {2: 0x01}, 8),
        ("fan53526", 1, {1: 0x7F}, {1: 0x80}, {2: 0x02}, 8),
        ("sy8106a", None, {1: 0x7F}, {2: 0x01}, {}, 0.2),
        ("tps62864", 0, {1: 0xFF}, {3: 0x20}, {3: 0x10}, 5),
        ("tps62866", 1, {2: 0xFF}, {3: 0x20}, {3: 0x10}, 5),
        ("tps62871", None, {0: 0xFF}, {1: 0x20}, {1: 0x10}, 5),
    ],
)
def test_each_call_changes_its_own_field_and_no_other_bit(name, bank, code, enable, eco, slew):
    bench = Bench(name, None, bank)
    driver, grid = bench.driver, bench.control.grid
    driver.set_voltage(grid.lowest)
    assert driver.read().slew_rate == round(slew * 1e9)
    assert flipped(bench, lambda: driver.set_voltage(grid.highest)) == code
    for on in (True, False):
        assert flipped(bench, lambda on=on: driver.configure({"eco_mode": on})) == eco
        assert driver.read().options.get("eco_mode") is (on if eco else None)
    assert flipped(bench, lambda: driver.set_enable_bit(False)) == enable
    assert flipped(bench, lambda: driver.set_voltage(grid.lowest)) == code
    assert flipped(bench, lambda: driver.set_enable_bit(True)) == enable
    assert flipped(bench, lambda: driver.set_enable_bit(True)) == {}


@pytest.mark.parametrize(("name", "bank"), [("fan53526", 0), ("tps62864", 0)])
def test_a_reset_bit_that_reads_as_set_is_not_written_back(name, bank):
    bench = Bench(name, None, bank, reset_reads_set=True)
    bench.driver.set_voltage(700_000)
    bench.driver.configure({"eco_mode": True})
    assert bench.chip.setpoint == 700_000


@pytest.mark.parametrize(
    ("name", "bank", "register", "other"),
    [("tps62864", 0, 3, "latchoff"), ("tps62870", None, 1, "current-limit")],
)
def test_the_fault_response_is_the_hiccup_bit(name, bank, register, other):
    bench = Bench(name, None, bank)
    assert bench.part.options["fault_response"] == ("hiccup", other)
    for response in (other, "hiccup", other):
        bench.driver.configure({"fault_response": response})
        readout = bench.driver.read()
        assert bool(bench.chip.memory[register] & 4) == (response == "hiccup")
        assert readout.options["fault_response"] == response
        assert readout.latches == bench.chip.latches() == (response == "latchoff")


@every_table
def test_a_clear_enable_bit_stops_the_output_and_is_named(name, variant, bank):
    bench = Bench(name, variant, bank)
    voltage = bench.driver.read().setpoint
    bench.driver.set_enable_bit(False)
    bench.run()
    readout = bench.driver.read()
    assert not (bench.chip.regulating or readout.enable_bit or readout.power_good)
    assert "software_enable" in readout.cause and not bench.driver.holds(voltage)
    bench.power_cycle()
    assert bench.chip.regulating
    bench.run(enable_pin=False)
    assert not bench.chip.regulating


def test_a_write_that_does_not_stick_is_an_error():
    bench = Bench("syr827", None, 0)
    bench.chip.store = lambda register, value: None
    with pytest.raises(IO, match="did not keep"):
        bench.driver.set_enable_bit(False)


@every_table
def test_configure_reaches_a_chip_that_needs_no_change(name, variant, bank):
    bench = Bench(name, variant, bank)
    bench.run(awake=False)
    with pytest.raises(IO):
        bench.driver.configure({})


def test_only_the_silergy_parts_are_witnesses():
    witnesses = {name for name, *key in TABLES if PARTS[name].controls[tuple(key)].witness}
    assert witnesses == {"syr827", "syr828"}
    bench = Bench("syr827", None, 0)
    bench.run(shorted=True)
    assert not bench.driver.read().power_good and not bench.driver.holds(bench.chip.setpoint)


@pytest.mark.parametrize("table", [t for t in TABLES if t[0][:7] not in ("sy8106a", "tps6286")])
def test_a_chip_that_is_swapped_is_refused_before_any_write(table):
    bench = Bench(*table)
    bench.driver.read()
    bench.chip.wrong_id = True
    for call in every_call(bench):
        with pytest.raises(Unavailable, match="but the configuration means"):
            call()
    assert bench.writes == []
    bench.chip.wrong_id = False
    assert bench.driver.read().power_good


def test_no_option_of_the_fan53555_is_taken_for_one_with_another_grid():
    controls = {v: control for (v, bank), control in PARTS["fan53555"].controls.items() if bank}
    for fitted in controls:
        bench = Bench("fan53555", fitted, 1)
        for control in controls.values():
            if control.grid != bench.control.grid:
                with pytest.raises(Unavailable):
                    control.driver(bench, 0x60).read()


def test_the_range_is_never_written_and_the_error_names_its_variant():
    bench = Bench("tps62870", "range-1")
    bench.driver = PARTS["tps62870"].controls[None, None].driver(bench, bench.address)
    for call in every_call(bench):
        with pytest.raises(Unavailable, match='variant = "range-1"'):
            call()
    assert bench.writes == []


def test_a_code_that_the_part_does_not_define_is_not_given_a_voltage():
    bench = Bench("rk8602", None, 0)
    bench.chip.memory[6] = 160
    with pytest.raises(Unavailable, match="code 160, which has no known voltage"):
        bench.driver.read()


@pytest.mark.parametrize("binds", [True, False])
@pytest.mark.parametrize(("name", "ceiling"), [("rk8600", 23), ("rk8602", 80)])
def test_an_rk860x_is_neither_set_nor_believed_above_its_ceiling(name, ceiling, binds):
    bench = Bench(name, None, 0, ceiling_binds=binds)
    bench.chip.memory[8] = ceiling
    bench.driver.set_voltage(1_000_000)
    with pytest.raises(Unavailable, match=r"0x08 .* caps it at 1(\.0*)? V"):
        bench.driver.set_voltage(1_012_500)
    assert len(bench.writes) == 1 and bench.driver.read().setpoint == bench.chip.setpoint
    bench.chip.memory[8] -= 1
    with pytest.raises(Unavailable, match="caps it"):
        bench.driver.read()


def test_an_sy8106a_leaves_its_divider_in_one_write_and_returns_to_it():
    bench = Bench("sy8106a")
    assert bench.driver.read().setpoint is None and bench.driver.holds(None)
    bench.driver.set_voltage(1_200_000)
    assert not bench.driver.holds(None)
    bench.driver.set_voltage(None)
    assert bench.writes == ["CA 01 B4", "CA 01 34"] and not bench.chip.internal


@pytest.mark.parametrize("hides", [True, False])
@pytest.mark.parametrize("address", range(0x40, 0x50))
def test_a_tps6286x_at_its_strap_is_read_truly_or_as_assumed(address, hides):
    bench = Bench("tps62864", None, 0, address, hides_strap=hides)
    bench.power_cycle()
    readout = bench.driver.read()
    assert readout.assumed == (readout.setpoint != bench.chip.setpoint)
    assert readout.assumed == (hides and address != 0x41)


def test_the_second_voltage_register_is_never_assumed():
    bench = Bench("tps62864", None, 1)
    bench.power_cycle()
    assert bench.chip.setpoint == 900_000 and not bench.driver.read().assumed


@pytest.mark.parametrize(
    ("name", "least"),
    [("syr827", 400e-6), ("rk8602", 360e-6), ("tps62864", 3e-3), ("tps62870", 4e-3)],
)
def test_a_start_is_given_more_than_its_sources_allow(name, least):
    assert least < PARTS[name].timing(Components()).longest_start <= 2 * least
    assert PARTS[name].timing(Components(soft_start=0.02)).longest_start == 0.04

"""Every code of both I2C families, against the datasheets and against the models."""

import pytest

from tests.support.boards import board, readable, write_only
from vregd.chips import PARTS
from vregd.errors import IO
from vregd.sim import models


class Recorder(list):
    def send_byte(self, address, value):
        self.append(bytes([value]))

    def write_register(self, address, register, value):
        self.append(bytes([register, value]))


class Wire:
    """A bus to one model. `before_write` may do something to it."""

    def __init__(self, chip, before_write=lambda: None):
        self.chip, self.before_write = chip, before_write

    def read_register(self, address, register):
        return self._transfer([register], 1)[0]

    def write_register(self, address, register, value):
        self.before_write()
        self._transfer([register, value], 0)

    def _transfer(self, written, length):
        if (data := self.chip.transfer(1, bytes(written), length)) is None:
            raise IO("no acknowledgement")
        return data


def bytes_for(part, microvolts):
    bus = Recorder()
    PARTS[part].control.driver(bus, 0x34).set_voltage(microvolts)
    (written,) = bus
    return written


@pytest.fixture
def model(load):
    def model(rail):
        config = load(board(core=rail)).or_raise().rails["core"]
        chip = models.model(config)
        for now in (0, 1):
            chip.update(now, powered=True, enable_pin=True)
        return chip

    return model


@pytest.mark.parametrize(
    ("part", "microvolts", "wire"),
    [
        ("tps56921", 720_000, "00"),
        ("tps56921", 1_100_000, "a6"),
        ("tps56921", 1_480_000, "cc"),
        ("tps56921", None, "ff"),
        ("tps56520", 600_000, "0080"),
        ("tps56920", 1_100_000, "0032"),
        ("tps56c20", 1_870_000, "007f"),
    ],
)
def test_the_datasheets_own_bytes(part, microvolts, wire):
    assert bytes_for(part, microvolts).hex() == wire


@pytest.mark.parametrize(
    ("rail", "lowest", "codes", "parity"), [(write_only(), 720, 77, 0), (readable(), 600, 128, 1)]
)
def test_every_code_has_its_parity_and_sets_its_voltage(model, rail, lowest, codes, parity):
    chip = model(rail)
    for code in range(codes):
        microvolts = (lowest + 10 * code) * 1000
        written = bytes_for(rail["chip"], microvolts)
        assert (written[-1] & 0x7F, f"{written[-1]:b}".count("1") % 2) == (code, parity)
        before = chip.setpoint
        chip.transfer(1, written[:-1] + bytes([written[-1] ^ 0x80]), 0)
        assert chip.setpoint == before
        assert (chip.transfer(1, written, 0), chip.setpoint) == (b"", microvolts)


def test_the_tps56921_acknowledges_only_its_codes_and_cannot_be_read(model):
    chip = model(write_only())
    taken = [byte & 0x7F for byte in range(256) if chip.transfer(1, bytes([byte]), 0) is not None]
    assert sorted(taken) == [*range(77), 0x78, 0x79, 0x7A, 0x7B, 0x7F]
    assert chip.transfer(1, b"", 1) is None


@pytest.mark.parametrize("part", ["tps56921", "tps56720"])
@pytest.mark.parametrize("microvolts", [0, 590_000, 1_105_000, 1_880_000])
def test_a_voltage_without_a_code_never_reaches_the_wire(part, microvolts):
    with pytest.raises(ValueError, match="no code"):
        bytes_for(part, microvolts)


def test_a_tps56921_that_is_taken_for_a_tps56x20_is_not_moved(model):
    chip = model(write_only())
    driver = PARTS["tps56720"].control.driver(Wire(chip), 0x34)
    for act in (
        driver.read,
        lambda: driver.holds(None),
        lambda: driver.set_enable_bit(False),
        lambda: driver.configure({"fault_response": "hiccup"}),
    ):
        with pytest.raises(IO):
            act()
    assert not chip.internal


def test_a_reset_between_two_writes_does_not_leave_hiccup_beside_latch_off(model):
    chip, writes = model(readable()), []

    def reset_at_the_second():
        writes.append(None)
        if len(writes) == 2:
            chip.lost_power()
            raise IO("no acknowledgement")

    driver = PARTS["tps56720"].control.driver(Wire(chip, reset_at_the_second), 0x34)
    with pytest.raises(IO):
        driver.configure({"fault_response": "latchoff"})
    driver.configure({"fault_response": "latchoff"})  # as the retry does
    assert chip.memory[1:].hex() == "6307"

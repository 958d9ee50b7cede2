"""A register chip's driver, wired straight to its model."""

from vregd.chips import PARTS
from vregd.chips.part import Components
from vregd.chips.registers import RegisterChip
from vregd.config.model import RailConfig
from vregd.errors import IO
from vregd.sim.models import model

#: Every name, variant and bank.
TABLES = [
    (name, *key)
    for name, part in PARTS.items()
    for key, control in part.controls.items()
    if getattr(control.driver, "func", None) is RegisterChip
]


class Bench:
    """It is the bus too. The chip runs as the bootloader left it."""

    def __init__(self, name, variant=None, bank=None, address=None, **quirks):
        self.part = part = PARTS[name]
        self.control = control = part.controls[variant, bank]
        self.address = address or control.addresses[min(3, len(control.addresses) - 1)]
        limits = control.grid.lowest, control.grid.highest
        parts = Components(), part.timing(Components())
        config = RailConfig("core", part, *parts, 1_200_000, *limits, 1, 0, 0, {})
        self.chip = model(config._replace(address=self.address, variant=variant, bank=bank))
        assert quirks.keys() <= self.chip.quirks.keys()
        self.chip.quirks |= quirks
        self.chip.boot()
        self.now, self.writes, self.transfers = 0, [], 0
        self.fail_at = None
        self.run()
        self.driver = control.driver(self, self.address)

    def run(self, powered=True, enable_pin=True, awake=True, **world):
        """Change the chip's world, and let it come to rest."""
        vars(self.chip).update(world)
        for _ in range(4):
            self.now += 1
            self.chip.update(self.now, powered and awake, enable_pin, awake)

    def short_circuit(self):
        self.run(shorted=True)
        self.run(shorted=False)

    def power_cycle(self):
        self.run(awake=False)
        self.run()

    def fail(self, after):
        """Have one transfer fail."""
        self.fail_at = self.transfers + after

    def read_register(self, address, register):
        return self._transfer([register], 1)[0]

    def write_register(self, address, register, value):
        self.writes.append(bytes([2 * address, register, value]).hex(" ").upper())
        self._transfer([register, value], 0)

    def _transfer(self, written, length):
        fails, self.transfers = self.transfers == self.fail_at, self.transfers + 1
        data = None if fails else self.chip.transfer(self.now, bytes(written), length)
        if data is None:
            raise IO("no acknowledgement")
        return data

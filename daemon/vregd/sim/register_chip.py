"""The base of the register chip models: a register map, and an output that needs EN and a bit.

Where the sources give no reset value, time or temperature, the values here are merely plausible.
The simulated bootloader changes the bits that the daemon must leave alone from their reset values,
so that a test can see them being overwritten.
"""

from collections.abc import Iterable, Mapping

from vregd.config.model import RailConfig
from vregd.sim.converter import Behaviour, I2cConverter

USUAL_VOLTAGE = 1_000_000


class RegisterChip(I2cConverter):
    """`memory` is indexed by register. A model may keep `extra` bytes after the last register."""

    has_id = False
    warm = 120  # °C from which it warns, if it can

    def __init__(
        self, config: RailConfig, behaviour: Behaviour, defaults: Mapping[int, int], extra: int = 0
    ) -> None:
        super().__init__(config, behaviour)
        self.quirks = {"off_resets": True, "off_silences": True}
        self.wrong_id = False  # set by an injected fault
        self.powered = True
        self._defaults = defaults
        self.memory = bytearray(max(defaults) + 1 + extra)
        self.reset()

    @property
    def switched_on(self) -> bool:
        """Whether the enable bit is on."""
        raise NotImplementedError

    @property
    def enabled(self) -> bool:
        return self.enable_pin and self.switched_on

    @property
    def internal(self) -> bool:
        return True

    def load(self, register: int) -> int:
        return self.memory[register]

    def store(self, register: int, value: int) -> None:
        self.memory[register] = value

    def note_flags(self) -> None:
        """Set the status flags for the conditions that are present."""

    def reset(self) -> None:
        self.memory[:] = bytes(self._defaults.get(index, 0) for index in range(len(self.memory)))

    def lost_power(self) -> None:
        self.reset()

    def update(self, now: float, powered: bool, enable_pin: bool, awake: bool = True) -> None:
        if self.enable_pin and not enable_pin and self.quirks.get("off_resets"):
            self.reset()
        self.powered = powered
        super().update(now, powered, enable_pin, awake)
        if awake:
            self.note_flags()

    def transfer(self, now: float, written: bytes, read_length: int) -> bytes | None:
        silent = not self.awake or (not self.enable_pin and self.quirks["off_silences"])
        if silent or not written or written[0] not in self._defaults:
            return None
        if (len(written), read_length) == (1, 1):
            return bytes([self.load(written[0])])
        if (len(written), read_length) == (2, 0):
            self.store(written[0], written[1])
            return b""
        return None


def usual_voltage(config: RailConfig) -> int:
    """A plausible start-up voltage within the rail's limits."""
    low, high = config.min_voltage, config.max_voltage
    return USUAL_VOLTAGE if low < USUAL_VOLTAGE < high else (low + high) // 2


def boot_voltage(config: RailConfig) -> int:
    return config.boot_voltage or usual_voltage(config)


def nearest_code(voltages: Iterable[int], voltage: int) -> int:
    return min(enumerate(voltages), key=lambda each: abs(each[1] - voltage))[0]

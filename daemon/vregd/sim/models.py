"""The model for each part."""

from collections.abc import Callable

from vregd.config.model import RailConfig
from vregd.sim import pin_parts, unbussed
from vregd.sim.converter import Converter
from vregd.sim.tps56x20 import Tps56x20
from vregd.sim.tps56921 import Tps56921

MODELS: dict[str, Callable[[RailConfig], Converter]] = {
    "tps56921": Tps56921,
    **dict.fromkeys(("tps56520", "tps56720", "tps56920", "tps56c20"), Tps56x20),
    "tps568215": pin_parts.tps568215,
    "lm21215a": pin_parts.lm21215a,
    "tps40195": pin_parts.tps40195,
    "fixed": pin_parts.fixed,
    "pwm": unbussed.PwmConverter,
    "gpio-select": unbussed.SelectConverter,
    "kernel": unbussed.KernelConverter,
}

"""The model for each part."""

from collections.abc import Callable

from vregd.config.model import RailConfig
from vregd.sim import fan53555, pin_parts, sy8106a, tps6286x, tps6287x, unbussed
from vregd.sim.converter import Converter
from vregd.sim.tps56x20 import Tps56x20
from vregd.sim.tps56921 import Tps56921

MODELS: dict[str, Callable[[RailConfig], Converter]] = {
    "tps56921": Tps56921,
    **dict.fromkeys(("tps56520", "tps56720", "tps56920", "tps56c20"), Tps56x20),
    **dict.fromkeys(fan53555.NAMES, fan53555.Fan53555),
    "sy8106a": sy8106a.Sy8106a,
    **dict.fromkeys(tps6286x.NAMES, tps6286x.Tps6286x),
    **dict.fromkeys(tps6287x.NAMES, tps6287x.Tps6287x),
    "tps568215": pin_parts.tps568215,
    "lm21215a": pin_parts.lm21215a,
    "tps40195": pin_parts.tps40195,
    "fixed": pin_parts.fixed,
    "pwm": unbussed.PwmConverter,
    "gpio-select": unbussed.SelectConverter,
    "kernel": unbussed.KernelConverter,
}

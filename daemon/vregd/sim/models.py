"""The model for each part. Its module is imported when a board first uses the part."""

from importlib import import_module

from vregd.config.model import RailConfig
from vregd.sim.converter import Converter

#: Each model as "module.name", and the parts that it stands for.
_MODELS = {
    "tps56921.Tps56921": "tps56921",
    "tps56x20.Tps56x20": "tps56520 tps56720 tps56920 tps56c20",
    "fan53555.Fan53555": "fan53555 fan53526 syr827 syr828 rk8600 rk8601 rk8602 rk8603 tcs4525",
    "sy8106a.Sy8106a": "sy8106a",
    "tps6286x.Tps6286x": "tps62864 tps62866 tps62868 tps62869",
    "tps6287x.Tps6287x": "tps62870 tps62871 tps62872 tps62873",
    "pin_parts.tps568215": "tps568215",
    "pin_parts.lm21215a": "lm21215a",
    "pin_parts.tps40195": "tps40195",
    "pin_parts.fixed": "fixed",
    "unbussed.PwmConverter": "pwm",
    "unbussed.SelectConverter": "gpio-select",
    "unbussed.KernelConverter": "kernel",
}
_BY_PART = {part: where for where, parts in _MODELS.items() for part in parts.split()}


def model(config: RailConfig) -> Converter:
    module, name = _BY_PART[config.part.name].split(".")
    made: Converter = getattr(import_module(f"vregd.sim.{module}"), name)(config)
    return made

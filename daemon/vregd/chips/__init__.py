"""The regulators: each family's datasheet facts, and the drivers that they share."""

from collections.abc import Iterator, Mapping
from importlib import import_module

from vregd.chips.part import Part
from vregd.names import FAULT_RESPONSES

#: Each module, and the parts that it defines as its PART or its PARTS.
_FAMILIES = {
    "tps56921": "tps56921",
    "tps56x20": "tps56520 tps56720 tps56920 tps56c20",
    "fan53555": "fan53555 fan53526 syr827 syr828 rk8600 rk8601 rk8602 rk8603 tcs4525",
    "sy8106a": "sy8106a",
    "tps6286x": "tps62864 tps62866 tps62868 tps62869",
    "tps6287x": "tps62870 tps62871 tps62872 tps62873",
    "tps568215": "tps568215",
    "lm21215a": "lm21215a",
    "tps40195": "tps40195",
    "pwm": "pwm",
    "select": "gpio-select",
    "kernel": "kernel",
    "fixed": "fixed",
}
_MODULES = {name: module for module, names in _FAMILIES.items() for name in names.split()}

#: Every key that some part has among its `options`, with every value that some part takes.
OPTIONS: Mapping[str, tuple[str | int | bool, ...]] = {
    "power_good_blanking": (0, 4, 8, 16),
    "fault_response": FAULT_RESPONSES,
    "power_good_delay_code": (0, 1, 2, 3),
    "eco_mode": (False, True),
    "dac_settle_code": (0, 1, 2, 3),
    "current_limit_code": (0, 1, 2, 3, 4, 5, 6, 7),
}


class _Parts(Mapping[str, Part]):
    """Imports a family when one of its parts is first used, so a board loads only its own."""

    def __getitem__(self, name: str) -> Part:
        module = import_module(f"{__name__}.{_MODULES[name]}")
        parts: tuple[Part, ...] = getattr(module, "PARTS", None) or (module.PART,)
        return next(part for part in parts if part.name == name)

    def __contains__(self, name: object) -> bool:
        return name in _MODULES

    def __iter__(self) -> Iterator[str]:
        return iter(_MODULES)

    def __len__(self) -> int:
        return len(_MODULES)


PARTS = _Parts()

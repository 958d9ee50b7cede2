"""What is derived from a schematic, against the datasheets' worked examples."""

from importlib import import_module
from pkgutil import iter_modules

import pytest

from vregd import chips
from vregd.chips import PARTS
from vregd.chips.part import Components, Divider


@pytest.mark.parametrize(
    ("part", "top", "bottom", "volts"),
    [
        ("tps56921", 10e3, 26.7e3, 1.0996),
        ("tps568215", 10e3, 10e3, 1.2),
        ("tps568215", 73.2e3, 10e3, 4.992),
        ("lm21215a", 10e3, 10e3, 1.2),
        ("lm21215a", 10e3, 20e3, 0.9),
        ("tps40195", 51e3, 24.9e3, 1.8015),
    ],
)
def test_dividers(part, top, bottom, volts):
    assert Divider(top, bottom).output(PARTS[part].reference) == pytest.approx(volts * 1e6, abs=50)


@pytest.mark.parametrize(
    ("part", "components", "milliseconds"),
    [
        ("tps56921", {"soft_start_capacitor": 10e-9}, 3.5),
        ("tps568215", {"soft_start_capacitor": 47e-9}, 4.7),
        ("tps568215", {"soft_start_capacitor": 1e-9}, 1.045),
        ("lm21215a", {"soft_start_capacitor": 33e-9}, 10.4),
        ("lm21215a", {"soft_start_capacitor": 1e-10}, 0.5),
        ("tps40195", {"timing_resistor": 82.5e3, "soft_start_select": "floating"}, 2.0),
        ("tps40195", {"timing_resistor": "gnd", "soft_start_select": "gnd"}, 4.84),
        ("tps40195", {"timing_resistor": "bp", "soft_start_select": "bp"}, 0.605),
    ],
)
def test_soft_starts(part, components, milliseconds):
    timing = PARTS[part].timing(Components(**components))
    assert timing.soft_start * 1e3 == pytest.approx(milliseconds, rel=0.01)
    assert timing.shortest_start <= timing.soft_start < timing.longest_start


@pytest.mark.parametrize(
    ("part", "components", "kilohertz", "hiccup_ms"),
    [
        ("tps56921", {"timing_resistor": 100e3}, 480, 35.2),
        ("tps56921", {"switching_frequency": 500e3}, 500, 33.8),
        ("tps568215", {"mode_resistors": Divider(51e3, 51e3), "soft_start": 1e-3}, 1200, 8.36),
        ("lm21215a", {}, 500, 0.11),
        ("tps40195", {"timing_resistor": 82.5e3, "soft_start_select": "floating"}, 303, 23.7),
    ],
)
def test_frequencies_and_hiccup_periods(part, components, kilohertz, hiccup_ms):
    timing = PARTS[part].timing(Components(**components))
    assert timing.frequency / 1e3 == pytest.approx(kilohertz, rel=0.005)
    assert timing.hiccup_period * 1e3 == pytest.approx(hiccup_ms, rel=0.005)


def test_the_reference_designs_mode_row():
    mode = PARTS["tps568215"].timing(Components(mode_resistors=Divider(51e3, 51e3))).mode
    assert mode == "row 12: 1200 kHz, DCM (eco mode), ILIM"


@pytest.mark.parametrize(("top", "amperes"), [(62e3, 6), (51e3, 8)])
def test_the_mode_row_sets_the_rated_current(top, amperes):
    timing = PARTS["tps568215"].timing(Components(mode_resistors=Divider(top, 51e3)))
    assert timing.rated_current == amperes * 1_000_000


def test_a_tps56921_goes_above_3v3_only_with_its_vout_pin_floating():
    part = PARTS["tps56921"]
    assert not part.output.holds(5_000_000) and part.without_i2c().output.holds(5_000_000)


def test_the_index_of_parts_names_all_that_their_modules_define():
    modules = [import_module(f"vregd.chips.{m.name}") for m in iter_modules(chips.__path__)]
    defined = [part for m in modules for part in getattr(m, "PARTS", [getattr(m, "PART", None)])]
    assert {part.name: part for part in defined if part} == dict(PARTS)
    offered = {(k, v) for part in PARTS.values() for k in part.options for v in part.options[k]}
    assert offered == {(key, value) for key, values in chips.OPTIONS.items() for value in values}

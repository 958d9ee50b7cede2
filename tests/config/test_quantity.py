import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vregd.config import quantity
from vregd.config.problems import Mistake

KINDS = [kind for kind in vars(quantity).values() if isinstance(kind, quantity.Kind)]


@pytest.mark.parametrize(
    ("kind", "value", "spellings"),
    [
        ("VOLTAGE", 1_100_000, "1.1V|1100 mV|1V1|1,1 V|1100mv|1100 MV| 1.10\u00a0v |1100000 µV"),
        ("RESISTANCE", 26_700, "26.7k|26k7|26K7|26.7 kΩ|26.7 k\u2126|26,7 kOhm|26700R"),
        ("RESISTANCE", 1e6, "1M|1 MΩ|1M0"),
        ("CAPACITANCE", 4.7e-6, "4.7uF|4.7 µF|4.7 μF|4u7|4700 nF|4.7UF"),
        ("DURATION", 0.0005, "500us|0.5 ms|500 µs|.5MS"),
        ("FREQUENCY", 1.2e6, "1.2 MHz|1200kHz|1200 KHZ|1.2mhz"),
        ("TEMPERATURE", 95_000, "95 °C|95C|95 ℃|95 degC|95ºC"),
        ("SLEW_RATE", 50_000_000, "50 mV/ms|50 V/s|50 uV/us|0.05 mV / µs"),
    ],
)
def test_spellings(kind, value, spellings):
    for spelling in spellings.split("|"):
        assert quantity.parse(spelling, getattr(quantity, kind)) == value, spelling


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (1.1, "bare number"),
        ("1.1", "no unit"),
        ("1,100 mV", 'write "1.100 mV" or "1100 mV"'),
        ("1.1 A", "unit of a voltage"),
        ("-12 V", 'give the magnitude, "12 V"'),
        ("0 V", "not within"),
        ("nan V", "no voltage"),
        ("1.1.1 V", "no voltage"),
        (True, "no voltage"),
    ],
)
def test_refusals_name_the_cause(text, complaint):
    with pytest.raises(Mistake, match=complaint):
        quantity.microvolts(text)


@settings(max_examples=3000)
@given(st.text() | st.text("0123456789.,eE-+ VmkKuµΩ°C/sF%²٣"), st.sampled_from(KINDS))
def test_any_text_is_a_value_in_range_or_a_clean_refusal(text, kind):
    try:
        assert kind.low <= quantity.parse(text, kind) <= kind.high
    except Mistake as mistake:
        assert str(mistake).isprintable() and mistake.fix

import json
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vregd.core.memory import BoardRecord, RailRecord, StepRecord
from vregd.core.ramp import Level, Step
from vregd.core.wanted import Hold, Requests, Wanted
from vregd.runtime import records
from vregd.runtime.archive import Journal

TAG = {"boot": "b", "simulated": False}
HOLD = Hold(7, 900_000, 0, "governor", "bus :1.4", 0, 12, True)
WANTED = Wanted(
    Level(1_000_000),
    (HOLD,),
    enabled=True,
    options={"eco_mode": True},
    before_sleep=Requests(enabled=True),
    last_change="Enable",
)
RAIL = RailRecord(WANTED, True, 2.5, True, "", None, 3)
RAIL_2 = (
    '[[[1000000,true],[[7,900000,0,"governor","bus :1.4",0,12,true]],true,false,"",'
    '{"eco_mode":true},[null,true,null],false,"Enable"],true,2.5,true,"",null,3,1,0,false,false,'
    'false,"",false,0.0,"",0,"",0.0,false]'
)
#: Each format as it is stored. These must open in every later version.
STORED = [
    (
        1,
        "[[[1100000,true],200],false,true,[1090000,true]]",
        StepRecord(Step(Level(1_100_000), 200), False, True, Level(1_090_000)),
    ),
    (1, '["standby",null]', BoardRecord("standby")),
    (
        1,
        '[[1000000,true],[[7,900000,0,"governor","bus :1.4",0,12,true]],true,false,false,2.5,"",'
        'null,{"eco_mode":true},false,false,[null,true,null],3,"Enable"]',
        RAIL,
    ),
    (
        2,
        "[[[1100000,true],200],true,false,null,4]",
        StepRecord(Step(Level(1_100_000), 200), True, False, None, 4),
    ),
    (2, '["standby","tv",true]', BoardRecord("standby", "tv", True)),
    (2, RAIL_2, RAIL),
    (2, f'[{{"core":{RAIL_2}}},["tv",null,false]]', Journal({"core": RAIL}, BoardRecord("tv"))),
]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


def sealed(version, data):
    body = f'{{"format":{version},"tag":{json.dumps(TAG)},"data":{data}}}'.encode()
    return b"%08x %s\n" % (zlib.crc32(body), body)


@pytest.mark.parametrize(("version", "data", "meaning"), STORED)
def test_each_format_opens_whole(version, data, meaning):
    assert records.parse(sealed(version, data), TAG, type(meaning)) == meaning


def test_a_record_from_before_its_last_fields_opens_whole():
    assert (
        records.parse(sealed(2, RAIL_2.replace(',0.0,"",0,"",0.0,false]', "]")), TAG, RailRecord)
        == RAIL
    )


def test_a_record_is_whole_after_growing_past_a_page_and_shrinking(tmp_path):
    store = records.Store(str(tmp_path), "b", simulated=False)
    writer = store.record("rail", Wanted)
    for count in (0, 3, 200, 1, 0):
        assert writer.save(Wanted(holds=(HOLD,) * count))
        assert store.record("rail", Wanted).load() == Wanted(holds=(HOLD,) * count)


@given(st.sampled_from(STORED), st.data())
def test_a_record_with_any_byte_changed_is_refused(stored, data):
    raw = bytearray(sealed(*stored[:2]))
    raw[data.draw(st.integers(0, len(raw) - 2))] ^= data.draw(st.integers(1, 255))
    with pytest.raises(ValueError, match="torn"):
        records.parse(bytes(raw), TAG, type(stored[2]))


@settings(max_examples=1500)
@given(st.sampled_from(STORED), st.integers(0, 20), JSON)
def test_any_content_is_read_as_it_is_or_refused_cleanly(stored, position, value):
    fields = json.loads(stored[1])
    fields[position % len(fields)] = value
    try:
        found = records.parse(sealed(stored[0], json.dumps(fields)), TAG, type(stored[2]))
    except ValueError as error:
        assert str(error)
    else:
        assert type(found) is type(stored[2]) and (stored[0] == 1 or len(found) == len(fields))

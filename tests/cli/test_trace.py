import io
import itertools
import random
import re
from xml.etree import ElementTree

import pytest
from vcd.reader import TokenKind, tokenize

from tests.cli.figure import Figure
from tests.support.boards import PINS, board, switched, write_only
from tests.support.rig import vregctl
from vregd.cli.diagram import svg
from vregd.cli.waves import UNKNOWN, Wave

NAME = '</text><a href="x">'
MS, S = 1000, 1_000_000


async def power_up(rig):
    off = {"initial": "off"}
    await rig.start(board(**{NAME: switched(**off)}, core=write_only(**PINS, **off, supply=NAME)))
    await rig["core"].set_voltage(1_080_000)
    await rig["core"].enable()


async def test_the_svg_is_well_formed_and_a_name_stays_text(rig):
    await power_up(rig)
    assert rig.vregctl("trace", rig.directory / "a.svg").returncode == 0
    elements = list(ElementTree.parse(rig.directory / "a.svg").iter())
    tags = {e.tag.partition("}")[2] for e in elements}
    assert tags == {"svg", "title", "defs", "pattern", "rect", "path", "text"}
    assert {"core", "EN", "PGOOD"} < {e.text for e in elements}
    assert any((e.text or "").startswith("</text>") for e in elements)


async def test_a_real_reader_finds_the_power_up_in_the_vcd(rig):
    await power_up(rig)
    dump = rig.vregctl("trace", "--format", "vcd", "--rail", "core").stdout
    names, changes = {}, []
    for token in tokenize(io.BytesIO(dump.encode())):
        if token.kind is TokenKind.VAR:
            names[token.var.id_code] = token.var.reference
        elif token.kind in (TokenKind.CHANGE_SCALAR, TokenKind.CHANGE_REAL):
            changes.append((names[token.data.id_code], token.data.value))
    assert [change for change in changes if change != ("core_voltage", 1.1)][-4:] == [
        ("core_enable", "1"),
        ("core_power_good", "1"),
        ("core_voltage", 1.09),
        ("core_voltage", 1.08),
    ]


async def test_title_and_last_reach_the_diagram(rig):
    await power_up(rig)
    await rig.sleep(0.5)
    await rig["core"].set_voltage(1_070_000)
    drawn = Figure(rig.vregctl("trace", "--format=svg", "--last=1ms", "--title", NAME).stdout)
    assert drawn.words("title") == [NAME]
    assert drawn.across("tick") == ["0"]
    assert {"1.08 V", "1.07 V"} <= set(drawn.words("level")) and "off" not in drawn.words("level")


def test_the_demo_draws_its_tour_from_the_power_up_on(tmp_path):
    assert vregctl("demo", "--trace", tmp_path / "a.svg").returncode == 0
    drawn = Figure((tmp_path / "a.svg").read_text())
    assert "io_3v3 EN rises" in drawn.words("note")[0] and not drawn.flaws()
    assert {"cpu max", "FAULT"} < set(drawn.words("signal"))


def draw(*waves, **options):
    return Figure(svg.render(list(waves), **options))


def voltage(*points, rail="core"):
    return Wave(rail, "voltage", list(points))


def toggling(*times, rail="io", signal="enable"):
    return Wave(rail, signal, [(when, n % 2) for n, when in enumerate((0, *times))])


def ramp(start, levels, pace):
    return [(start + n * pace, level) for n, level in enumerate(levels)]


def test_ticks_count_on_across_cuts():
    drawn = draw(toggling(2 * S, 2 * S + 4 * MS, 3 * S, 3 * S + 4 * MS))
    ticks = [float(tick) for tick in drawn.across("tick")]
    assert ticks == sorted(set(ticks)) and {0, 4, 1000, 1004} <= set(ticks)
    assert "t (ms)" in drawn.words("heading")


def test_a_tick_stands_at_its_time():
    drawn = draw(toggling(2 * S, 2 * S + 4 * MS, 3 * S, 3 * S + 4 * MS))
    places = {float(tick.text): float(tick.get("x")) for tick in drawn.all("tick")}
    assert drawn.edges() == [places[time] for time in (0, 4, 1000, 1004)]


def test_a_cut_breaks_the_axis_and_each_wave_and_has_its_length():
    drawn = draw(toggling(2 * S, 2 * S + 150 * MS, 3 * 3600 * S), voltage((0, S)))
    assert drawn.across("pause") == ["150 ms", "3 h"]
    assert (len(drawn.all("axis-break")), len(drawn.all("break"))) == (2, 4)


def test_a_note_says_what_zero_is():
    drawn = draw(voltage((0, S), (3 * S, 0)), toggling(2 * S))
    assert drawn.words("note") == ["t = 0 is the first change shown: io EN rises."]


def test_a_short_burst_stays_visible_beside_a_long_one():
    drawn = draw(toggling(*range(2 * S, 4 * S, 10 * MS), 9 * S, 9 * S + 50, 9 * S + 100))
    assert all(b - a >= 8 for a, b in itertools.pairwise(drawn.edges()[-3:]))
    assert "magnified" in drawn.words("note")[0] and drawn.across("burst")[-1] == "100 µs"


def test_a_slow_ramp_is_drawn_whole_with_each_step_that_has_room_labelled():
    drawn = draw(voltage((0, 900_000), *ramp(2 * S, range(912_500, 1_012_501, 12_500), 50 * MS)))
    assert not drawn.all("pause") and not drawn.flaws()
    assert drawn.across("level")[:4] == ["0.90 V", "0.9125 V", "0.925 V", "0.9375 V"]
    assert len(drawn.all("level")) == 10


def test_the_first_the_last_and_each_resting_level_are_labelled():
    down, up = range(1_090_000, 899_999, -10_000), range(910_000, 1_200_001, 10_000)
    drawn = draw(
        voltage((0, 0), (2 * S, 1_100_000), *ramp(3 * S, down, 200), *ramp(4 * S, up, 200))
    )
    assert drawn.across("level") == ["off", "1.10 V", "0.90 V", "1.20 V"]


def test_a_ceiling_has_its_clocks_name_and_its_levels():
    points = [(0, 1_416_000_000), (2 * S, 600_000_000), (2 * S + MS, 1_000_000_000)]
    drawn = draw(Wave("core", "ceiling:cpu", points))
    assert drawn.words("signal") == ["cpu max"]
    assert drawn.across("level") == ["1.416 GHz", "600 MHz", "1 GHz"]


def test_an_odd_level_is_rounded_unless_it_would_read_like_another():
    drawn = draw(voltage((0, 3_331_364), (2 * S, 1_099_625), (3 * S, 1_100_000)))
    assert list(dict.fromkeys(drawn.across("level"))) == ["3.331 V", "1.0996 V", "1.10 V"]


def test_a_governors_levels_are_on_a_scale():
    levels = itertools.islice(itertools.cycle((900_000, 1_112_500, 950_000, 1_250_000)), 500)
    drawn = draw(voltage((0, S), *ramp(2 * S, levels, 10 * MS)))
    assert drawn.words("scale") == ["1.25 V", "1.1125 V", "0.95 V", "0.90 V"]
    assert drawn.across("level") == ["1.00 V", "1.25 V"] and not drawn.flaws()


def test_a_logic_row_names_its_levels():
    off, on = draw(toggling(2 * S)).all("logic")
    assert (off.text, on.text) == ("off", "on") and float(on.get("y")) < float(off.get("y"))


def test_the_title_names_the_rails_and_the_span():
    drawn = draw(voltage((0, S)), toggling(2 * S, 2 * S + 12 * MS))
    assert drawn.words("title") == ["Timing of core and io over 12 ms"]


def test_the_legend_has_only_what_appears():
    def keys(*waves):
        return [entry.partition(":")[0] for entry in draw(*waves).words("legend")]

    assert keys(toggling(2 * S), toggling(signal="fault")) == ["EN"]
    assert keys(voltage((0, S), (2 * S, UNKNOWN)), toggling(3 * S, signal="fault")) == [
        *("VOUT set", "FAULT", "unknown", "pause, cut out")
    ]


@pytest.mark.parametrize("name", ["W" * 300, "電源" * 99, "a b " * 99, f"{NAME}\x00\ufffe\n"])
def test_a_name_stays_inside_the_picture(name):
    waves = toggling(2 * S, rail=name), Wave(f"{name}2", f"ceiling:{name}", [(0, 10**9)])
    assert not draw(*waves).flaws() and not draw(*waves, title=name).flaws()


def test_an_empty_trace_says_so():
    assert draw().words("note") == ["Nothing has been recorded."]


def test_one_sample_is_a_labelled_line():
    drawn = draw(voltage((5, 1_100_000)))
    assert drawn.words("note") == ["Nothing has changed."]
    assert set(drawn.words("level")) == {"1.10 V"} and not drawn.flaws()


def test_a_hundred_rails_have_the_axis_repeated():
    drawn = draw(*(toggling(2 * S + n * MS, rail=f"r{n}") for n in range(100)))
    assert drawn.words("title") == ["Timing of 100 rails over 99 ms"]
    assert len(drawn.all("rail")) == 100 and len(drawn.all("axis")) > 3 and not drawn.flaws()


def test_the_note_on_bursts_that_are_left_out_says_how_to_see_them():
    wave = toggling(*range(2 * S, 22 * S, S))
    note = draw(wave).words("note")[-1]
    assert note.startswith("13 earlier bursts are left out")
    whole = draw(wave, since=wave.points[-1][0] - int(re.search(r"--last (\d+)s", note)[1]) * S)
    assert len(whole.edges()) == 20 and len(whole.words("note")) == 1


def test_a_restarts_unknown_moment_is_visible_between_labelled_levels():
    blink = voltage((0, S), (2 * S + 9 * MS, UNKNOWN), (2 * S + 9 * MS + 1, S))
    drawn = draw(blink, toggling(2 * S, 2 * S + 18 * MS))
    assert [float(shade.get("width")) >= 3 for shade in drawn.all("unknown")] == [True]
    assert set(drawn.words("level")) == {"1.00 V"} and not drawn.flaws()


def test_a_reading_that_is_dated_back_leaves_no_shading():
    assert not draw(voltage((0, 0), (2 * S, UNKNOWN), (2 * S, S))).all("unknown")


def test_only_the_first_look_extends_back():
    assert not draw(voltage((0, UNKNOWN), (300, S)), toggling(2 * S)).all("unknown")
    assert draw(voltage((3 * S, S)), toggling(2 * S)).all("unknown")


def random_waves(seed):
    dice, now = random.Random(seed), 0
    levels = {
        "enable": [0, 1],
        "voltage": [0, 1_099_625, *range(800_000, 1_300_000, 12_500)],
        "ceiling:cpu": [408 * 10**6, 1416 * 10**6, 1_398_123_456, 2 * 10**9],
        "fault": [0, 1],
    }
    waves = [Wave(r, s, [(0, dice.choice(v))]) for r in "ab" for s, v in levels.items()]
    for _ in range(dice.randrange(1, 12)):
        now += int(10 ** dice.uniform(4, dice.choice((6, 12))))
        pace = dice.uniform(0.5, 4.3)
        for _ in range(dice.choice((1, 2, 5, 20, 100))):
            now += int(10 ** dice.uniform(0, pace))
            wave = dice.choice(waves)
            wave.points.append((now, dice.choice([*levels[wave.signal], UNKNOWN])))
    return waves, dice.choice((None, 0, now // 2))


@pytest.mark.parametrize("seed", [*range(60), 107, 632])
def test_nothing_overlaps_and_no_tick_repeats(seed):
    waves, since = random_waves(seed)
    drawn = draw(*waves, since=since)
    ticks = [float(tick) for tick in drawn.across("tick")]
    assert ticks == sorted(set(ticks)) and not drawn.flaws()

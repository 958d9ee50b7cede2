"""The pure planners, over all their inputs."""

from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from vregd.chips import PARTS
from vregd.config.model import Directed
from vregd.core import arbiter, ramp
from vregd.core.ramp import Level

CONTROLS = [PARTS[name].control for name in ("tps56921", "tps56720")]


@st.composite
def ramps(draw):
    control = draw(st.sampled_from(CONTROLS))
    lowest, highest, step = control.grid.lowest, control.grid.highest, control.grid.step
    divider = Level(draw(st.integers(lowest - step, highest + step)), internal=False)
    levels = st.sampled_from(range(lowest, highest + 1, step)).map(Level) | st.just(divider)
    return draw(levels), draw(levels), control


@settings(max_examples=1000)
@given(ramps(), st.integers(10_000, 500_000), st.integers(1000, 10**12))
def test_a_plan_arrives_in_safe_steps_with_full_waits(case, max_step, slew_rate):
    start, goal, control = case
    pace = ramp.Pace(max_step, Directed(slew_rate, slew_rate), Directed(0, 0))
    steps = ramp.plan(start, goal, control, pace)
    levels = [start, *(step.level for step in steps)]
    assert levels[-1] == goal
    for (old, new), step in zip(pairwise(levels), steps, strict=True):
        distance = abs(new.voltage - old.voltage)
        assert distance <= max_step
        assert 94 * new.voltage <= 100 * old.voltage <= 104 * new.voltage
        assert 0 <= step.wait_us * slew_rate - distance * 10**6 < slew_rate
        assert not new.internal or control.grid.nearest(new.voltage) == new.voltage
        if old.internal and new.internal:
            last = control.grid.nearest(goal.voltage)
            assert abs(last - new.voltage) < abs(last - old.voltage)


@settings(max_examples=500)
@given(st.lists(st.integers(80, 130), min_size=6, max_size=6), st.integers(1, 20))
def test_a_route_never_stretches_a_coupling(codes, spread):
    grid, spread = CONTROLS[0].grid, spread * 10_000
    links = [arbiter.Link(a, b, spread) for a, b in ("ab", "ba", "bc", "cb")]

    def settle(requests):
        demands = {
            name: arbiter.Demand(grid, 800_000, 1_300_000, Level(code * 10_000))
            for name, code in zip("abc", requests, strict=True)
        }
        levels, conflict = arbiter.targets(demands, links)
        assert not conflict
        assert all(levels[name] >= demand.request for name, demand in demands.items())
        return levels

    at, goals = settle(codes[:3]), settle(codes[3:])
    for name, level in arbiter.route(dict(at), goals, dict.fromkeys("abc", grid), links):
        at[name] = level
        assert all(at[link.other].voltage - at[link.rail].voltage <= spread for link in links)
    assert at == goals

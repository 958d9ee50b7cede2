"""Whatever the wiring, the loader answers, and what it accepts is in order."""

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.config.findings import buck, en, fixed
from tests.support.boards import board, clock, kernel, pwm, register, select
from vregd.cli.check import _derive, _show, _stages

NAMES = st.sampled_from("abcd")
OFFSETS = st.sampled_from(["-0.2 V", "0 V", "0.1 V", "0.3 V"])
EDITS = st.one_of(
    st.tuples(st.sampled_from(["supply", "enabled_by", "after", "starts_after"]), NAMES),
    st.tuples(st.just("enable_gpio"), st.sampled_from([None, en("X"), en("X"), en("Y")])),
    st.tuples(st.just("coupled"), st.fixed_dictionaries({"with": NAMES, "min_offset": OFFSETS})),
    st.sampled_from(
        [
            *[("dropout", "0.1 V"), ("always_on", True), ("initial", "on"), ("initial", "off")],
            *[("start_delay", "1 ms"), ("min_voltage", None), ("external_voltage", "0.9 V")],
            *[("chip", "none"), ("input_voltage", {"min": "1 V", "max": "5 V"})],
        ]
    ),
)
PROFILES = st.dictionaries(NAMES, st.sampled_from(["on", "off", "0.8 V", "1.3 V"]), max_size=3)


@settings(max_examples=600)
@given(st.lists(st.tuples(NAMES, EDITS), max_size=7), PROFILES)
def test_any_wiring_is_refused_cleanly_or_put_in_order(load, edits, profile):
    rails = {"a": buck("X"), "b": buck("B"), "c": fixed("X"), "d": fixed(external_voltage="1 V")}
    for name, (key, value) in edits:
        rails[name][key] = value
    verdict = load(board({"profile": {"p": profile}}, **rails))
    assert all(problem.cause and problem.fix for problem in verdict.problems)
    if config := verdict.board:
        order = list(config.nodes)
        for position, node in enumerate(config.nodes.values()):
            assert {*node.needs, *node.starts_after} <= set(order[:position])
        assert sorted(name for stage in _stages(config) for name in stage) == list("abcd")


VOLTAGES = st.sampled_from([None, "0.7 V", "0.9 V", "0.905 V", "1 V", "1.1 V", "1.25 V", "1.4 V"])
STATES = st.dictionaries(VOLTAGES.filter(bool), st.integers(0, 4), min_size=1)
KINDS = st.sampled_from([pwm(), select(), kernel(), register("syr827"), buck(), fixed("X")])
LIMITS = ["min_voltage", "max_voltage", "boot_voltage", "default_voltage", "max_step"]
MORE_EDITS = st.one_of(
    EDITS,
    st.tuples(st.sampled_from(LIMITS), VOLTAGES),
    st.tuples(st.just("states"), STATES),
    st.tuples(st.just("coupled"), st.fixed_dictionaries({"with": NAMES, "max_spread": OFFSETS})),
    st.sampled_from([("software_enable", True), ("bank", None), ("duty", None)]),
)


@settings(max_examples=600)
@given(
    st.fixed_dictionaries(dict.fromkeys("abcd", KINDS)),
    st.lists(st.tuples(NAMES, MORE_EDITS), max_size=4),
    st.none() | NAMES,
    st.none() | PROFILES,
)
def test_any_mix_of_parts_is_refused_cleanly_or_can_be_shown(load, kinds, edits, clocked, profile):
    rails = {name: dict(kind) for name, kind in kinds.items()}
    for name, (key, value) in edits:
        rails[name][key] = value
    top = {"profile": {"p": profile or {}}, "clock": {"cpu": clock(clocked)} if clocked else {}}
    verdict = load(board(top, **rails))
    assert all(problem.cause and problem.fix for problem in verdict.problems)
    for rail in verdict.board.rails.values() if verdict.board else ():
        _show(_derive(rail, verdict.board.rails))
        assert all(rail.min_voltage >= each.points[0][1] for each in rail.clocks)

"""The promises in random runs, and proof that those runs can see them broken."""

import subprocess
import sys

import pytest

from tests.proof import plant, run, scenario
from tests.support.boards import ROOT
from vregd.chips import PARTS


def must_be_clean(seed, board, steps):
    if complaints := run.play(seed, board, steps):
        advice = f"to see it cut down: python -m tests.proof.soak --seed {seed}"
        pytest.fail(f"{complaints[0]}\n{advice}", pytrace=False)


@pytest.mark.parametrize("first", [1000, 0, 1020, 20, 1040, 40, 1060, 60, 80, 100])
def test_random_boards_calls_faults_and_crashes_break_no_promise(first):
    for seed in range(first, first + 20):
        must_be_clean(seed, *scenario.storm(seed))


@pytest.mark.parametrize("first", [0, 1000])
def test_long_runs_of_calls_break_no_promise(first):
    for seed in range(first, first + 10):
        must_be_clean(seed, *scenario.traffic(seed))


def test_the_random_boards_have_every_part():
    rails = [
        rail for seed in range(1000, 1200) for rail in scenario.storm(seed, 0)[0]["rail"].values()
    ]
    assert {rail["chip"] for rail in rails} == set(PARTS)


def test_a_seed_gives_the_same_log_in_any_process():
    def log(seed, hash_seed):
        command = [sys.executable, "-m", "tests.proof.soak", "--seed", str(seed), "--log"]
        return subprocess.check_output(command, cwd=ROOT, env={"PYTHONHASHSEED": hash_seed})

    first = log(3, "1")
    assert b'"killed"' in first and b'"inject"' in first
    assert first == log(3, "2") != log(4, "1")


@pytest.mark.parametrize("seed", [1, 2, 8, 1001, 1004])
def test_a_crash_at_every_write_of_a_record_a_chip_or_a_line_breaks_no_promise(seed):
    board, _ = scenario.storm(seed)
    steps = [
        (0.0, "call", "a", None, "ApplyProfile", "high"),
        (0.1, "call", "a", None, "PrepareForSleep", True),
        (0.1, "call", "a", None, "PrepareForSleep", False),
        (0.1, "call", "a", None, "PrepareForShutdown"),
        (0.1, "rest", ""),
    ]
    for write in range(1, 1000):
        with run.running(seed, board) as each:
            assert not each.play([(0.0, "crash", write, 0.001), *steps]), write
            if not each.world.log.entries(kind="killed"):
                break
    assert 20 < write < 999


@pytest.mark.parametrize("bug", plant.BUGS)
def test_the_random_runs_catch_a_planted_bug(bug):
    command = [sys.executable, "-m", "tests.proof.plant", bug]
    found = subprocess.check_output(command, cwd=ROOT, text=True)
    assert bool(found) == (bug != "none"), found


def test_a_failure_is_cut_down_to_a_few_steps(monkeypatch):
    monkeypatch.setattr("vregd.core.goals.Dispatcher._drop_changes", lambda self, call: None)
    seed = next(seed for seed in range(20) if run.play(seed, *scenario.storm(seed)))
    board, steps = scenario.storm(seed)
    complaint = run.play(seed, board, steps)[0]
    few = run.shrink(seed, board, steps, complaint)
    assert len(few) <= 5 and run.play(seed, board, few)

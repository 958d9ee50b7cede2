"""`make mutants`: change the core in one place at a time, and see whether a test fails."""

import argparse
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from tests.mutation import mutants, plugin
from tests.support.boards import ROOT

#: The tests that get their turn at a mutant, the quickest first.
STAGES = {
    "core": ["tests/core"],
    "random": ["tests/proof/test_runs.py", "-k", "no_promise"],
    "slow": ["tests/core"],
    "chips": ["tests/chips", "tests/proof/test_found.py"],
    "daemon": [f"tests/{name}" for name in ("compatibility", "service", "daemon", "cli", "client")],
}
EQUIVALENT = Path(__file__).with_name("equivalent.txt")
QUICK = 0.5  # seconds that a test of the first stage may take, with its lines being recorded
TARGET = 0.9
MOST_MEMORY = 4 << 30  # bytes, for a mutant may loop and allocate for ever
ENDLESS = 120  # seconds after which a test counts as hanging


def pytest(arguments, output=subprocess.DEVNULL, **environment):
    """The exit status."""
    command = [sys.executable, "-m", "pytest", "-qx", "-p", plugin.__name__, "--tb=line"]
    command += ["-p", "no:cacheprovider", f"--timeout={ENDLESS}", "--timeout-method=thread"]
    with subprocess.Popen(
        [*command, *arguments],
        cwd=ROOT,
        env=os.environ | environment,
        stdout=output,
        stderr=output,
        start_new_session=True,
    ) as process:
        resource.prlimit(process.pid, resource.RLIMIT_DATA, (MOST_MEMORY, MOST_MEMORY))
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        os.killpg(process.pid, signal.SIGKILL)  # the daemons that a hanging test has left behind
    return process.returncode


def record_lines():
    """Each test of tests/core with its time and the lines that it runs, the quickest first."""
    with tempfile.NamedTemporaryFile("r") as file:
        if pytest([*STAGES["core"], "-n", "auto"], sys.stderr, **{plugin.RECORD_IN: file.name}):
            sys.exit("the tests fail without a mutant; mend that first")
        return sorted(map(json.loads, file), key=lambda row: row[0])


def killer(stages, tests, mutant):
    """The stage that notices the mutant, if any does."""
    chosen = {"core": [], "slow": []}
    for seconds, name, ran in tests:
        if set(ran.get(mutant.file, ())) & set(mutant.lines):
            chosen["core" if seconds < QUICK else "slow"].append(name)
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o755)  # some tests run the daemon's code as another user
        package = shutil.copytree(mutants.CORE.parent, Path(directory, "vregd"))
        (package / "core" / mutant.file).write_bytes(mutant.source())
        for stage in (stage for stage in stages if chosen.get(stage) != []):
            (choice := Path(directory, "chosen")).write_text(json.dumps(chosen.get(stage)))
            only = {plugin.CHOSEN_IN: str(choice)} if stage in chosen else {}
            if pytest(STAGES[stage], PYTHONPATH=directory, **only):
                return stage
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="try these mutants in place of a sample")
    parser.add_argument("--sample", type=int, default=300, help="its size; default: %(default)s")
    parser.add_argument("--skip", type=int, default=0, help="begin after this many, for another")
    parser.add_argument("--stage", choices=STAGES, action="append", help="default: all")
    arguments = parser.parse_args()

    every = sorted(mutants.everything(), key=lambda mutant: mutant.name)  # a hash, so at random
    sample = [mutant for mutant in every if mutant.name in arguments.names]
    sample = sample if arguments.names else every[arguments.skip :][: arguments.sample]
    equivalent = {line[:8] for line in EQUIVALENT.read_text().splitlines()}
    tried = [mutant for mutant in sample if mutant.name not in equivalent]
    stages, outcomes = arguments.stage or list(STAGES), Counter()
    judge = partial(killer, stages, record_lines() if {"core", "slow"} & set(stages) else [])
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for mutant, stage in zip(tried, pool.map(judge, tried), strict=True):
            outcomes[stage] += 1
            print(f"killed by {stage}" if stage else "SURVIVED", mutant, flush=True)
    killed = len(tried) - outcomes[None]
    print(f"{len(sample)} of {len(every)} mutants; {len(sample) - len(tried)} change nothing")
    by_stage = ", ".join(f"{outcomes[stage]} by {stage}" for stage in stages)
    print(f"{killed} of the other {len(tried)} killed: {by_stage}")
    return killed < TARGET * len(tried)


if __name__ == "__main__":
    sys.exit(main())

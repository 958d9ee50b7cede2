"""`make soak`: a storm and a run of traffic on each seed's board, on every core."""

import argparse
import gc
import json
import multiprocessing
import sys
import time
from collections import Counter

from tests.proof import run, scenario

OPERATIONS = ("call", "fault", "crash", "restart", "reload", "leave", "rest")


def try_seed(seed):
    """Gives the first complaint about each run, what was done, and the parts on the board."""
    complaints, tally = [], Counter()
    for kind, write in scenario.KINDS.items():
        board, steps = write(seed)
        with run.running(seed, board) as each:
            complaints += [f"seed {seed}, {kind}: {text}" for text in each.play(steps)[:1]]
        tally += each.tally
    return complaints, tally, Counter({rail["chip"] for rail in board["rail"].values()})


def replay(seed, whole_log):
    for write in scenario.KINDS.values():
        board, steps = write(seed)
        complaints = run.play(seed, board, steps)
        steps = run.shrink(seed, board, steps, complaints[0]) if complaints else steps
        if whole_log:
            with run.running(seed, board) as each:
                each.play(steps)
                print(*map(json.dumps, each.world.log.everything()), sep="\n")
        if complaints:
            print(run.describe(seed, board, steps))
            return True
    print(f"seed {seed} is clean")
    return False


def soak(seeds):
    began, total, parts, failed = time.monotonic(), Counter(), Counter(), []
    gc.freeze()
    gc.set_threshold(50_000)  # a run keeps its whole log, so frequent collections find nothing
    with multiprocessing.Pool() as pool:
        for seed, (complaints, tally, chips) in zip(seeds, pool.imap(try_seed, seeds), strict=True):
            total, parts = total + tally, parts + chips
            if complaints:
                failed.append(seed)
                print(*complaints, sep="\n", flush=True)
    took, count = time.monotonic() - began, sum(total[verb] for verb in OPERATIONS)
    clean = len(seeds) - len(failed)
    print(f"{clean} of {len(seeds)} boards clean: {count} operations in {took:.0f} s")
    outcomes = Counter({what: n for what, n in total.items() if what not in OPERATIONS})
    for title, counts in (
        ("operations", total - outcomes),
        ("replies", outcomes),
        ("boards", parts),
    ):
        print(f"{title}:", ", ".join(f"{n} {what}" for what, n in counts.most_common()))
    if failed:
        print(f"to see one cut down: python -m tests.proof.soak --seed {failed[0]}")
    return bool(failed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000, help="how many; default: %(default)s")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--seed", type=int, help="replay this one, cut down if it fails")
    parser.add_argument("--log", action="store_true", help="with --seed: print its log too")
    arguments = parser.parse_args()
    if arguments.seed is not None:
        return replay(arguments.seed, arguments.log)
    return soak(range(arguments.first, arguments.first + arguments.seeds))


if __name__ == "__main__":
    sys.exit(main())

"""`make soak`: deterministic runs, one for each seed, on every core."""

import argparse
import json
import multiprocessing
import sys
import time
from collections import Counter

from tests.proof import run, scenario


def try_seed(seed):
    board, steps = scenario.write(seed)
    with run.running(seed, board) as each:
        return seed, each.play(steps), each.tally


def replay(seed, whole_log):
    _, complaints, _ = try_seed(seed)
    if whole_log:
        board, steps = scenario.write(seed)
        steps = run.shrink(seed, board, steps, complaints[0]) if complaints else steps
        with run.running(seed, board) as each:
            each.play(steps)
            print(*map(json.dumps, each.world.log.everything()), sep="\n")
    print(run.explain(seed, complaints) if complaints else f"seed {seed} is clean")
    return bool(complaints)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many; default: %(default)s")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--seed", type=int, help="replay this one, cut down if it fails")
    parser.add_argument("--log", action="store_true", help="with --seed: print its log too")
    arguments, began = parser.parse_args(), time.monotonic()
    if arguments.seed is not None:
        return replay(arguments.seed, arguments.log)

    seeds, total, failed = range(arguments.first, arguments.first + arguments.seeds), Counter(), []
    with multiprocessing.Pool() as pool:
        for seed, complaints, tally in pool.imap(try_seed, seeds, chunksize=4):
            total += tally
            if complaints:
                failed.append(seed)
                print(f"seed {seed}: {complaints[0]}", flush=True)
    took = time.monotonic() - began
    print(f"{len(seeds) - len(failed)} of {len(seeds)} seeds clean in {took:.0f} s")
    for what, count in total.most_common():
        print(f"{count:>9} {what}")
    if failed:
        print(f"to see one cut down: python -m tests.proof.soak --seed {failed[0]}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())

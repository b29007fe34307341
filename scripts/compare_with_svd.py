"""Runs the differential test against the dense SVD, and prints every problem that went badly.

    python scripts/compare_with_svd.py 10000            seeds 0 to 9999, on all cores
    python scripts/compare_with_svd.py 1 --first 4711   one problem again
    python scripts/compare_with_svd.py 1000 --smallest  smallest_singular, on the same matrices
    python scripts/compare_with_svd.py 1000 --lstsq     lstsq, pinv and projector

The exit code is 1 if an answer is wrong, a solve raises, or under 99.8% of those with a gap are certified.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections import Counter
from multiprocessing import Pool

REQUIRED_SHARE = 0.998


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", type=int, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many processes")
    parser.add_argument("--slow", type=float, default=30, help="also print those that take this many seconds")
    parser.add_argument("--smallest", action="store_true", help="test smallest_singular instead")
    parser.add_argument("--lstsq", action="store_true", help="test lstsq, pinv and projector instead")
    arguments = parser.parse_args()
    # Before NumPy starts: with one thread, a seed gives the same matrix on every run.
    os.environ["OMP_NUM_THREADS"] = "1"
    from differential import judge, least_squares, smallest

    run = smallest.run if arguments.smallest else least_squares.run if arguments.lstsq else judge.run

    counts: Counter[str] = Counter()
    with Pool(arguments.jobs) as pool:
        for outcome in pool.imap(run, range(arguments.first, arguments.first + arguments.count)):
            missed = outcome.has_gap and not outcome.succeeded
            counts.update(
                {outcome.status: 1, "wrong": bool(outcome.fault), "gap": outcome.has_gap, "missed": missed}
            )
            if outcome.fault or missed or outcome.seconds > arguments.slow:
                label = "WRONG" if outcome.fault else "MISSED" if missed else "SLOW"
                what = f"{outcome.status} in {outcome.seconds:.1f} s: {outcome.fault or outcome.message}"
                print(f"{label} {outcome.seed}: {outcome.description}\n    {what}", flush=True)
    share = 1 - counts["missed"] / max(counts["gap"], 1)
    doubtful = "unverified" if arguments.smallest else "ambiguous"
    statuses = ", ".join(
        f"{counts[name]} {name}" for name in ("certified", doubtful, "unconverged", "raised")
    )
    print(f"{arguments.count} problems: {statuses}; {counts['wrong']} wrong or raised")
    print(f"{counts['gap'] - counts['missed']} of the {counts['gap']} with a gap are certified: {share:.2%}")
    return int(counts["wrong"] > 0 or share < REQUIRED_SHARE)


if __name__ == "__main__":
    sys.exit(main())

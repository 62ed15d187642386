"""Random problems with exact answers, from `tests/problems`: how often is the product wrong, and sure?

python benchmarks/random_problems.py FIRST_SEED COUNT [--family NAME] [--workers N] [--json FILE]
python benchmarks/random_problems.py FIRST_SEED COUNT --oracles
python benchmarks/random_problems.py --show SEED
"""

import argparse
import json
import logging
import multiprocessing
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path

import common  # noqa: F401
import numpy as np
from problems.catalogue import (
    CLOSED_FORM,
    FAMILIES,
    GRID,
    QUADRATURE,
    difference,
    generate,
    refined,
    seeds_from,
)
from problems.judge import FAR_OFF, OFF, judge
from problems.oracles import index_of

logging.disable(logging.WARNING)  # of channels that a temporary file has no column for

RECORDS_SHOWN = 12
MOST_OFF, MOST_IN_DOUBT, LEAST_WITHIN = 0.005, 0.03, 0.97


def solve(seed, seconds):
    start = time.process_time()
    problem = generate(seed)
    return time.process_time() - start, judge(problem, seconds)


def check_oracle(seed):
    start = time.process_time()
    problem = generate(seed)
    seconds = time.process_time() - start
    indices = [index_of(exact) for step in problem.steps for exact in step.exact.values()]
    return (
        problem.family,
        seed,
        difference(problem, refined(problem)),
        seconds,
        indices,
        problem.recipe.attempt,
    )


def report_oracles(results):
    titles = "problems", "stated", "worst", "at seed", "redrawn", "s each", "rows each", "1 to 6", "beyond 7"
    print(f"{'family':18}{''.join(f'{title:>10}' for title in titles)}")
    for name, family in FAMILIES.items():
        if own := [result[1:] for result in results if result[0] == name]:
            seeds, changes, seconds, rows, attempts = zip(*own, strict=True)
            indices = np.concatenate(rows)
            print(
                f"{name:18}{len(own):10}{family.accuracy:10.4f}{max(changes):10.4f}"
                f"{seeds[np.argmax(changes)]:10}{sum(attempts):10}{np.mean(seconds):10.3f}"
                f"{len(indices) / len(own):10.1f}{np.mean(np.abs(indices - 3.5) < 2.5):10.0%}"
                f"{np.mean(np.abs(indices) > 7):10.0%}"
            )


def show(seed, seconds):
    problem = generate(seed)
    records = [(number, record) for number, step in enumerate(problem.steps) for record in step.records]
    print(f"# {problem.family}\n{problem.text}\n{len(records)} records, by step:")
    for number, record in records[:RECORDS_SHOWN]:
        print(f"{number:4} {json.dumps(record)}")
    print(f"\n{judge(problem, seconds).table()}")
    print(
        f"Halving the oracle's grids moves an index by at most {difference(problem, refined(problem)):.4f}."
    )


def print_line(name, results):
    verdicts = [verdict for _, verdict in results]
    within = [one for verdict in verdicts for one in verdict.within_three_cov]
    counts = [
        len(verdicts),
        sum(verdict.error > FAR_OFF for verdict in verdicts),
        sum(verdict.error > OFF for verdict in verdicts),
        sum(verdict.in_doubt for verdict in verdicts),
        sum(bool(verdict.failure) for verdict in verdicts),
        sum(verdict.timed_out for verdict in verdicts),
        sum(len(verdict.rows) for verdict in verdicts),
        sum(verdict.unjudged for verdict in verdicts),
    ]
    share = np.mean(within) if within else np.nan
    print(
        f"{name:18}{''.join(f'{count:9}' for count in counts)} {share:9.1%}"
        f"{sum(verdict.seconds for verdict in verdicts):9.1f}{sum(seconds for seconds, _ in results):9.1f}"
    )
    return counts, share


def report(results):
    """Returns whether every target is met."""
    titles = "problems", "over 1", "over .25", "in doubt", "failed", "too slow", "rows", "held"
    print(f"{'family':18}{''.join(f'{title:>9}' for title in titles)}  in 3 cov    CPU s oracle s")
    for name in FAMILIES:
        if own := [result for result in results if result[1].family == name]:
            print_line(name, own)
    (total, far_off, off, in_doubt, failed, too_slow, *_), within = print_line("all", results)
    print(
        f"\nThree cov are widened by the oracle's accuracy: an index of {CLOSED_FORM} for closed forms, "
        f"{QUADRATURE} for quadrature and {GRID} for grids.\n"
    )
    targets = {
        f"Off by over {FAR_OFF:g} without doubt: {far_off}, for none": far_off == 0,
        f"Off by over {OFF}: {off / total:.2%}, for at most {MOST_OFF:.1%}": off <= MOST_OFF * total,
        f"In doubt: {in_doubt / total:.2%}, for at most {MOST_IN_DOUBT:.0%}": in_doubt
        <= MOST_IN_DOUBT * total,
        f"Within three cov: {within:.2%}, for at least {LEAST_WITHIN:.0%}": within >= LEAST_WITHIN,
        f"Failed or too slow: {failed + too_slow}, for none": failed + too_slow == 0,
    }
    for target, met in targets.items():
        print(f"{'met   ' if met else 'MISSED'} {target}")
    print()
    for verdict in sorted((verdict for _, verdict in results), key=lambda verdict: -verdict.error):
        if verdict.error > OFF or verdict.failure or verdict.timed_out:
            remark = "too slow" if verdict.timed_out else verdict.failure or ""
            print(
                f"seed {verdict.seed:<7} {verdict.family:18} off by {verdict.error:5.2f}  {remark}".rstrip()
            )
    return all(targets.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=100, help="how many problems")
    parser.add_argument("--family", action="append", choices=FAMILIES, metavar="NAME", help="only its seeds")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60, help="the CPU time allowed for each; 0 for any")
    parser.add_argument("--json", type=Path, metavar="FILE", help="a line for each problem, as it finishes")
    parser.add_argument("--show", type=int, metavar="SEED", help="one problem in full")
    parser.add_argument(
        "--oracles", action="store_true", help="check the oracles, by halving their grids again"
    )
    arguments = parser.parse_args()
    if arguments.show is not None:
        return show(arguments.show, arguments.seconds)
    seeds, results = seeds_from(arguments.first, arguments.count, arguments.family), []
    with ExitStack() as stack:
        each = map
        if arguments.workers > 1:
            each = stack.enter_context(
                multiprocessing.get_context("spawn").Pool(arguments.workers)
            ).imap_unordered
        if arguments.oracles:
            return report_oracles(list(each(check_oracle, seeds)))
        file = stack.enter_context(arguments.json.open("w")) if arguments.json else None
        for seconds, verdict in each(partial(solve, seconds=arguments.seconds), seeds):
            results.append((seconds, verdict))
            if file:
                summary = {"error": verdict.error, "in_doubt": verdict.in_doubt, "oracle_seconds": seconds}
                print(json.dumps(summary | asdict(verdict)), file=file, flush=True)
    return 0 if report(results) else 1


if __name__ == "__main__":
    sys.exit(main())

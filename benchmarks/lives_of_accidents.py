"""Simulated lives of ten years, with accidents mixed at random. See tests/lives.py for the promises.

python benchmarks/lives_of_accidents.py [LIVES [FIRST_SEED [KIND…]]]
"""

import logging
import sys
from collections import Counter
from tempfile import TemporaryDirectory

import common  # noqa: F401
from lives import KINDS, BrokenPromiseError, Life


def main(count="200", first="0", *kinds):
    logging.getLogger("shm_daemon").setLevel(logging.ERROR)
    tally, broken = Counter(), 0
    for seed in range(int(first), int(first) + int(count)):
        with TemporaryDirectory() as scratch:
            try:
                tally += Life(scratch, seed, kinds or KINDS).live()
            except BrokenPromiseError as error:
                broken += 1
                print(f"seed {seed}: {error}", flush=True)
    print(f"{int(count) - broken} of {count} lives kept every promise. In those: {dict(tally)}")
    return broken


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))

"""Known series in random layouts, orders, date forms, zones and units: how many are read rightly?

    python benchmarks/random_files.py [COUNT [FIRST_SEED]]

`tests/files/layouts.py` writes each file and judges it. After a change to the readers, use new seeds.
"""

import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from files.layouts import judge, write_case

ROUTES = ("the draft, unedited", "the draft, its CHECK lines answered", "columns and units alone")
VERDICTS = ("right", "refused", "told", "silent", "crashed")


def main(count=5000, first=0):
    logging.getLogger("shm_daemon").addHandler(logging.NullHandler())
    counts = [Counter() for _ in ROUTES]
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            verdicts = judge(case := write_case(seed, Path(folder)))
            for route, verdict in zip(counts, verdicts, strict=True):
                route[verdict] += 1
            if verdicts[1] != "right" or verdicts[2] in ("silent", "crashed"):
                print(seed, *verdicts[1:], list(case.choices.values()), flush=True)
    print(f"{'':36}", *(f"{verdict:>8}" for verdict in VERDICTS))
    for name, route in zip(ROUTES, counts, strict=True):
        print(f"{name:36}", *(f"{route[verdict]:8}" for verdict in VERDICTS))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

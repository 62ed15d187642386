"""Simulation-based calibration at default settings: how often 90 % intervals hold the truth.

python benchmarks/interval_coverage.py [RUNS]
"""

import sys

import common  # noqa: F401

# isort: split
import calibration

if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    for case in calibration.static, calibration.drifting:
        shares = ", ".join(f"{name} {share:.1%}" for name, share in calibration.coverage(case, runs).items())
        print(f"{case.__name__}, {runs} runs: {shares}", flush=True)

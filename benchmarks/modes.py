"""Subspace identification of the timber building on one core, beside pyOMA-2's.

    pip install --no-deps pyoma-2 tqdm scikit-learn joblib threadpoolctl narwhals
    python benchmarks/modes.py

Both get the same ten minutes of six channels, already thinned to 25 Hz, with the same block rows and the
same orders. pyOMA-2 uses the faster of its two covariance methods; it labels stable poles, and leaves the
picking of modes to a person. Ours also covers removing drift, clustering, and testing each mode.
"""

import logging
import os
import time
from functools import partial

os.environ["TQDM_DISABLE"] = "1"

import common  # noqa: F401
import numpy as np
import pyarrow.parquet
from pyoma2.algorithms.ssi import SSI
from pyoma2.setup.single import SingleSetup
from support import shared

from shm_plugins.features.modes.identification import Search, identify_band
from shm_plugins.signals.trace import decimated
from shm_plugins.signals.windows import detrended

RATE, PUBLISHED, TURNS = 25, np.array([1.88, 2.42, 2.68]), 5


def ours(samples, rows, order):
    modes = identify_band(samples, RATE, 1.0, Search((1.0, 10.0), (0.001, 0.1), rows, order))
    return np.array([mode.frequency for mode in modes])


def peer(samples, rows, order, **criteria):
    setup, algorithm = (
        SingleSetup(samples.T, RATE),
        SSI(name="ssi", method="cov_R", br=rows, ordmax=order, step=2),
    )
    algorithm.run_params.hc |= criteria
    setup.add_algorithms(algorithm)
    setup.run_all()
    return algorithm.result.Fn_poles[algorithm.result.Lab == 1]


JOBS = {
    "pyOMA-2": peer,
    "pyOMA-2, without its checks of shapes": partial(peer, mpc_lim=None, mpd_lim=None),
    "shm-daemon": ours,
}


def main():
    logging.disable(logging.INFO)
    table = pyarrow.parquet.read_table(shared("data/timber-building.parquet"))[:60_000]
    samples = detrended(
        np.array([decimated(table[f"a{i}"].to_numpy().astype(float), 4) for i in range(1, 7)])
    )
    samples = samples[:, np.isfinite(samples).all(axis=0)]
    for rows, order in (40, 60), (60, 100):
        seconds, found = dict.fromkeys(JOBS, np.inf), {}
        for _ in range(TURNS):
            for name, job in JOBS.items():
                start = time.process_time()
                found[name] = job(samples, rows, order)
                seconds[name] = min(seconds[name], time.process_time() - start)
        print(f"{rows} block rows, even orders to {order}")
        for name, spent in seconds.items():
            near = [np.median(found[name][np.abs(found[name] / each - 1) < 0.02]) for each in PUBLISHED]
            ratio = spent / seconds["shm-daemon"]
            print(f"  {name:38}{spent * 1e3:5.0f} ms {ratio:4.1f} × {np.round(near, 3)} Hz")


if __name__ == "__main__":
    main()

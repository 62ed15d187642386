"""Scores series with canari's switching Kalman filter, for `baseline_delays.py`, in canari's own environment.

    PYTHON benchmarks/baseline_canari.py JOB.npz OUT.npz

The job has a regression's residuals on a regular grid, in deviations, and the additions to try on them.
"""

import copy
import sys

import numpy as np
from canari import SKF, Model
from canari.component import Autoregression, LocalAcceleration, LocalTrend, WhiteNoise


def switching_filter(learned, jolt):
    """An autoregression and white noise, by the moments of the learning period."""

    def covariance(lag):
        return np.nanmean(learned[lag:] * learned[: len(learned) - lag])

    kept = float(np.clip(covariance(2) / covariance(1), 0.1, 0.99))
    slow = float(np.clip(covariance(1) / kept, 0.05 * covariance(0), 0.95 * covariance(0)))

    def noise():
        return (
            Autoregression(
                std_error=np.sqrt(slow * (1 - kept**2)), phi=kept, mu_states=[0], var_states=[slow]
            ),
            WhiteNoise(std_error=np.sqrt(covariance(0) - slow)),
        )

    trend = LocalTrend(mu_states=[0, 0], var_states=[1, len(learned) ** -2.0])
    return SKF(Model(trend, *noise()), Model(LocalAcceleration(), *noise()), jolt, norm_to_abnorm_prob=1e-4)


def scores(skf, values):
    found = []
    for value in values:
        skf.forward(input_covariates=np.empty(0), obs=np.array([value]))
        skf.backward(np.array([value]))
        skf.set_states()
        found.append(float(np.ravel(skf.marginal_prob["abnorm"])[0]))
    return found


if __name__ == "__main__":
    job = np.load(sys.argv[1])
    residuals, additions, onsets = job["residuals"], job["additions"], job["onsets"]
    skf = switching_filter(residuals[: job["learned"]], float(job["jolt"]))
    skf.filter({"x": np.empty((1, 0)), "y": residuals[:1, None], "time": [0]})  # sets it up
    skf.set_states()
    sound, changed = [0.0], []
    for onset, own in zip(onsets, additions, strict=True):
        sound += scores(skf, residuals[len(sound) : onset])
        later = residuals[onset : onset + own.shape[1]]
        changed.append([scores(copy.deepcopy(skf), later + each) for each in own])
    sound += scores(skf, residuals[len(sound) :])
    np.savez(sys.argv[2], sound=sound, changed=changed)

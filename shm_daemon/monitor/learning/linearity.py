"""Says why a model is not one that the Kalman filter solves exactly."""

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.config.validation import KeyedError
from shm_daemon.monitor.learning.binding import Binding, per_point


def require_linear_gaussian(binding: Binding) -> None:
    def refuse(key: str, reason: str) -> KeyedError:
        return KeyedError(
            key, f'the Kalman filter needs a linear Gaussian model, and {reason}. Use filter = "particle".'
        )

    for name, prior in binding.spec.priors.items():
        if prior.dist != "normal" or prior.lower is not None or prior.upper is not None:
            raise refuse(f"parameters.{name}", "this prior is not an unbounded normal")
        if prior.jumps:
            raise refuse(f"parameters.{name}", "jumps are not Gaussian")
    for kind in binding.plugin.likelihoods():
        raise refuse("filter", f"{kind} evidence is not linear")
    for channel, observation in binding.spec.observations.items():
        if observation.error_name != "normal":
            raise refuse(f"observe.{channel}", f"this error is {observation.error_name}")
        if binding.vocabulary.trace(observation.terms["sd"].evaluate).parameters:
            raise refuse(f"observe.{channel}.sd", "this depends on an uncertain parameter")
        for age in 0.37, 13.7:
            row = np.array([[age, *[age + 1] * len(binding.reads[channel].known), 0, 0]])
            if _bends(binding, channel, row):
                raise refuse(f"observe.{channel}.of", "this is not linear in the parameters")


def _bends(binding: Binding, channel: str, row: Array) -> bool:
    """False too if the made-up inputs are out of range."""
    size = len(binding.walk)
    checks = 4 * np.sin(np.outer(np.arange(1, size + 1), [1.1, -2.3, 3.7, -5.3]) + 0.5)
    points = np.hstack([np.zeros((size, 1)), np.eye(size), checks])
    error = binding.normal_error(channel, row, points)
    residuals = per_point(error.difference / error.sd, points.shape[1])
    bend = residuals[size + 1 :] - residuals[0] - (residuals[1 : size + 1] - residuals[0]) @ checks
    return bool(np.isfinite(residuals[0]) and not np.abs(bend).max() <= 1e-6 * (1 + np.abs(residuals).max()))

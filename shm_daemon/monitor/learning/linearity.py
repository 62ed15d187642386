"""Says why a model is not one that the Kalman filter solves exactly."""

import numpy as np

from shm_daemon.config.validation import KeyedError
from shm_daemon.inference.evidence import Term
from shm_daemon.inference.filter import UnusableError
from shm_daemon.inference.kalman import KalmanFilter
from shm_daemon.monitor.learning.binding import Binding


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
            term = Term(channel, np.array([age, *[age + 1] * len(binding.reads[channel].known), 0, 0]))
            size = len(binding.layout.tracked)
            if not np.isfinite(binding.residual(term, np.zeros((size, 1)))).all():
                continue  # the made-up inputs are out of range; real readings are checked as they come
            try:
                KalmanFilter(binding.layout.tracked_walk, binding, 1).absorb(term)
            except UnusableError:
                raise refuse(f"observe.{channel}.of", "this is not linear in the parameters") from None

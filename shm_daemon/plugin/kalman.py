"""The core's square-root Kalman filter, for a plugin that keeps linear states of its own."""

from shm_daemon.inference.exact.kalman import Rows, Transitions, condition
from shm_daemon.inference.posterior import Gaussians

__all__ = ["Gaussians", "Rows", "Transitions", "condition"]

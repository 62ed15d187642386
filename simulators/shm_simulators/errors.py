"""Errors of simulated sensors."""

import math
from collections.abc import Iterator

import numpy as np


def wandering(generator: np.random.Generator, sd: float, memory_steps: float) -> Iterator[float]:
    """An Ornstein-Uhlenbeck error at even steps: what `correlated` declares."""
    kept, error = math.exp(-1 / memory_steps), generator.normal(0, sd)
    while True:
        yield error
        error = generator.normal(kept * error, sd * math.sqrt(1 - kept**2))

"""The scales on which an input or an output may be fitted."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from shm_daemon.plugin import Array

Name = Literal["plain", "root", "logarithm"]
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class InputScale:
    """Takes (inputs, points) to features that have no mean and a deviation of one over the runs."""

    knees: Array
    """Above its knee an input is taken by its logarithm, and below it along the tangent, so that a prior
    may reach zero. Infinite for an input that is taken as it is."""
    centres: Array
    spreads: Array

    @classmethod
    def of(cls, inputs: Array, logarithmic: Array) -> "InputScale":
        knees = np.where(logarithmic, inputs.min(axis=1) / 2, np.inf)
        features = cls(knees, np.zeros(len(inputs)), np.ones(len(inputs)))(inputs)
        return cls(knees, features.mean(axis=1), features.std(axis=1))

    def __call__(self, inputs: Array) -> Array:
        features = inputs.copy()
        for row in np.flatnonzero(np.isfinite(self.knees)):
            ratio = inputs[row] / self.knees[row]
            features[row] = np.log(np.maximum(ratio, 1)) + np.minimum(ratio, 1)
        return (features - self.centres[:, None]) / self.spreads[:, None]


@dataclass(frozen=True)
class OutputScale:
    """An increasing function. A root or a logarithm needs outputs that all have one `sign`."""

    name: Name
    sign: float = 1.0

    def __call__(self, values: Array) -> Array:
        if self.name == "plain":
            return values
        return np.asarray(self.sign * (np.sqrt if self.name == "root" else np.log)(self.sign * values))

    def back(self, values: Array) -> Array:
        if self.name == "logarithm":
            return np.asarray(self.sign * np.exp(np.minimum(self.sign * values, _LARGEST_EXPONENT)))
        return values * np.abs(values) if self.name == "root" else values

    def log_slope(self, values: Array) -> Array:
        """It makes densities on different scales comparable."""
        if self.name == "plain":
            return np.zeros_like(values)
        return np.asarray(-np.log(4 * np.abs(values)) / 2 if self.name == "root" else -np.log(np.abs(values)))


def output_scales(values: Array) -> list[OutputScale]:
    sign = float(np.sign(values[0]))
    curved = [OutputScale("logarithm", sign), OutputScale("root", sign)] if (sign * values > 0).all() else []
    return [OutputScale("plain"), *curved]

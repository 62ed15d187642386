"""Models that are known through the runs of another program, and that `design` can choose runs for."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.plugin.base import SettingsT
from shm_daemon.plugin.models import Draws, Model


class Tabulated(Model[SettingsT], ABC):
    """It is `waiting` while it has no runs."""

    @abstractmethod
    def run_inputs(self) -> Sequence[str]:
        """The names in the scope that a run is given. If empty, all with a prior or a range."""

    @abstractmethod
    def run_ranges(self) -> Mapping[str, tuple[float, float]]:
        """For the inputs that are not to be spread by their priors."""

    @abstractmethod
    def fewest_runs(self, inputs: int) -> int:
        """In a first table."""

    @abstractmethod
    def fits(self) -> Mapping[str, str]:
        """By output, how it was fitted and how well."""

    @abstractmethod
    def next_runs(
        self, shown: Sequence[Draws], wide: Array, count: int, generator: np.random.Generator
    ) -> Array:
        """(inputs, count), for the numbers behind `shown`. `wide` holds places all over the priors."""

"""What a kind of structure must say about itself: its matrices, and the names of its places."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.plugin import Array, Parameter, Scope


@dataclass(frozen=True)
class Sum:
    """A matrix that is linear in parameters: `fixed` + Σ parameter · `terms`[parameter]."""

    fixed: Array
    terms: Mapping[str, Array] = field(default_factory=dict)

    def at(self, scope: Scope) -> Array:
        """(..., n, n), which is NaN where a parameter is not above zero."""
        if not self.terms:
            return self.fixed
        values = np.stack(np.broadcast_arrays(*(scope[name] for name in self.terms)), axis=-1)
        factors = np.where((values > 0) & (values < 1e100), values, np.nan)
        return np.asarray(self.fixed + np.tensordot(factors, np.array(list(self.terms.values())), 1))


@dataclass(frozen=True)
class Assembly:
    """Rows are (n,), and pick a quantity out of the degrees of freedom."""

    mass: Sum
    stiffness: Sum
    influence: Array
    points: Mapping[str, Array]
    """Rows of places. "2" gives `displacement2`, and "deck" `displacement_deck`; likewise the derivatives."""
    deformations: Mapping[str, Array]
    """Rows of what strains the structure, such as `drift1`."""
    dashpots: Array | None = None

    @property
    def mode_count(self) -> int:
        return int(np.count_nonzero(np.diag(self.mass.fixed + sum(self.mass.terms.values()))))

    def parameters(self) -> dict[str, Parameter]:
        return {
            name: Parameter(f"a factor on {what}", 1.0)
            for what, matrix in (("stiffness", self.stiffness), ("mass", self.mass))
            for name in matrix.terms
        }

"""Miner's sum on an S-N curve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field

from shm_daemon.plugin import Array, Context, Estimate, InputError, Output, Parameter, Positive, Scope
from shm_plugins.deterioration.cyclic import Cyclic, CyclicSettings
from shm_plugins.deterioration.priors import lognormal

_CATEGORY_CYCLES = 2e6
_USUAL_CUTOFF = 1e8


class FatigueSettings(CyclicSettings):
    category: Positive
    """The detail category: the stress range in MPa that is endured two million times."""
    slopes: list[float] = Field([3, 5], min_length=1, max_length=2)
    """The curve's slope above the knee and, if it has two, below it."""
    knee: float = Field(5e6, ge=_CATEGORY_CYCLES)
    """The endurance, in cycles, at which the second slope starts."""
    cutoff: float | None = Field(None, ge=_CATEGORY_CYCLES, allow_inf_nan=True)
    """Ranges endured longer than this do no damage: by default 1e8 with two slopes, and inf with one."""


class Fatigue(Cyclic[FatigueSettings]):
    """Miner's sum on an S-N curve (EN 1993-1-9 by default), from counted cycles or a cycle rate.

    damage = Σ count / (endurance_factor × N(stress_factor × range))

      parameter         default             meaning
      capacity          lognormal (1, 0.3)  the damage at failure (mean, cov)
      endurance_factor  1                   the detail's life over the curve's
      stress_factor     1                   multiplies every range
      load_error        normal (0, 1)       of unmeasured load, in deviations
      stress_range      none                MPa, while no cycles are counted
      cycle_rate        none                cycles a year, likewise

    A repair renews capacity and endurance_factor. With `cycles`, the last two are optional: without them,
    the time before counting began is filled at the mean measured load.

    Output: damage. Limit: fatigue, where it passes the capacity.
    Listed with the parameters: counted_damage, the plain sum over all measured cycles.
    """

    settings_type = FatigueSettings
    knots = np.arange(-60, 61) / 40
    """Logarithms of the stress factor."""
    can_backcast = True

    def __init__(self, settings: FatigueSettings, context: Context) -> None:
        self._upper, self._lower = settings.slopes[0], settings.slopes[-1]
        if not 1 <= self._upper <= self._lower <= 30:
            raise InputError("slopes are between 1 and 30, with the smaller first, like [3, 5].")
        self._cutoff = settings.cutoff or (_USUAL_CUTOFF if len(settings.slopes) == 2 else np.inf)
        self._knee_range = settings.category * (_CATEGORY_CYCLES / settings.knee) ** (1 / self._upper)
        super().__init__(settings, context)

    def worth(self, stress_range: Any, knot: Any) -> Array:
        """1 / N."""
        ratio = np.abs(stress_range) * np.exp(knot) / self._knee_range
        damage = ratio ** np.where(ratio < 1, self._lower, self._upper) / self.settings.knee
        return np.where(damage < 1 / self._cutoff, 0.0, damage)

    def between(self, table: Array, knot: Any) -> Array:
        """Exact on one slope. Beyond the knots, whichever slope gives more damage."""
        step = self.knots[1] - self.knots[0]
        below, above, position = self.bracket(table, knot)
        inside = np.clip(position, 0, 1)
        level = (1 - inside) * below + inside * above * np.exp(-self._upper * step)
        steeper = (self._lower - self._upper) * np.maximum(position - 1, 0)
        return np.asarray(level * np.exp(step * (self._upper * position + steeper)))

    def parameters(self) -> Mapping[str, Parameter]:
        return {
            "capacity": Parameter("Miner's sum at failure", lognormal(1, 0.3), renewed=True),
            "endurance_factor": Parameter("the detail's life over the curve's", 1.0, renewed=True),
            **super().parameters(),
        }

    def _damage(self, scope: Scope) -> Any:
        knot = np.log(np.maximum(np.abs(scope["stress_factor"]), 1e-12))
        return self.load(scope, knot) / scope["endurance_factor"]

    def outputs(self) -> Mapping[str, Output]:
        return {"damage": self._damage}

    def default_limits(self) -> Mapping[str, Mapping[str, Any]]:
        return {"fatigue": {"margin": "capacity - damage"}}

    def estimates(self) -> Mapping[str, Estimate]:
        if not self.settings.cycles:
            return {}
        damage = float(self.loading.counted[len(self.knots) // 2])
        return {"counted_damage": Estimate(damage, 0.0, damage, damage, damage)}

"""An example model: carbonation, whose front moves into concrete with the root of time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shm_daemon.plugin import Model, Output, Parameter, Scope, Settings


class CarbonationSettings(Settings):
    sheltered: bool = True
    """Whether the face is out of the rain. Wet concrete is taken to carbonate half as fast."""


class Carbonation(Model[CarbonationSettings]):
    """Carbonation of concrete: front = speed × √years (an example, with illustrative priors).

    Parameters: speed (mm per √year) and cover (mm). Output: front (mm). Limit: depassivation.
    """

    settings_type = CarbonationSettings

    def parameters(self) -> Mapping[str, Parameter]:
        return {
            "speed": Parameter("in mm per √year", {"dist": "lognormal", "mean": 4, "cov": 0.35}),
            "cover": Parameter("the concrete over the bars, in mm", renewed=True),
        }

    def outputs(self) -> Mapping[str, Output]:
        return {"front": self._front}

    def default_limits(self) -> Mapping[str, Mapping[str, Any]]:
        return {"depassivation": {"margin": "cover - front"}}

    def _front(self, scope: Scope) -> Any:
        exposure = 1.0 if self.settings.sheltered else 0.5
        return exposure * scope["speed"] * np.sqrt(scope["service_age"])

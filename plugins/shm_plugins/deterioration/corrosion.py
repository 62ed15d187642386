"""Loss of steel thickness."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shm_daemon.plugin import Model, Output, Parameter, Scope, Settings
from shm_plugins.deterioration.priors import lognormal


def _loss(scope: Scope) -> Any:
    exposed = np.maximum(scope["service_age"] - scope["coating_life"], 0)
    return scope["first_year_loss"] * exposed ** scope["exponent"]


class Corrosion(Model[Settings]):
    """Power-law loss of steel thickness, once the coating has failed.

    loss = first_year_loss × (service_age − coating_life)^exponent

    The default priors are ILLUSTRATIVE. Lognormal priors are shown as (mean, cov).

      parameter           default       meaning
      original_thickness  required      mm; renewed by a repair
      allowed_loss        0.25          share of the original thickness
      first_year_loss     (0.08, 0.5)   mm, over all exposed faces
      exponent            (0.7, 0.2)    1 is a steady rate
      coating_life        0             years; renewed by a repair

    Outputs: loss and thickness, in mm.
    Limit: thinning, where the loss passes allowed_loss.
    """

    def parameters(self) -> Mapping[str, Parameter]:
        return {
            "original_thickness": Parameter("the thickness when new, in mm", renewed=True),
            "allowed_loss": Parameter("the share of the thickness that may be lost", 0.25),
            "first_year_loss": Parameter("the loss in the first bare year, in mm", lognormal(0.08, 0.5)),
            "exponent": Parameter("the power of time", lognormal(0.7, 0.2)),
            "coating_life": Parameter("years until the steel is bare", 0.0, renewed=True),
        }

    def outputs(self) -> Mapping[str, Output]:
        return {
            "loss": _loss,
            "thickness": lambda scope: np.maximum(scope["original_thickness"] - scope["loss"], 0),
        }

    def units(self) -> Mapping[str, str]:
        return dict.fromkeys(["original_thickness", "first_year_loss", "loss", "thickness"], "mm")

    def default_limits(self) -> Mapping[str, Mapping[str, Any]]:
        return {"thinning": {"margin": "allowed_loss * original_thickness - loss"}}

"""Floors that only slide, each joined to the one below by a spring: equally, a chain of masses."""

import numpy as np
from pydantic import Field, NonNegativeFloat

from shm_daemon.plugin import InputError, Positive
from shm_plugins.dynamics.assembly import Assembly, Sum
from shm_plugins.dynamics.model import DynamicModel, DynamicSettings


class ShearBuildingSettings(DynamicSettings):
    masses: list[Positive] = Field(min_length=1, max_length=120)
    """Of the floors from the lowest up, in kg. The parameters m1, m2… multiply them."""
    stiffnesses: list[Positive]
    """Of the storeys from the ground up, in N/m. The parameters k1, k2… multiply them."""
    dashpots: list[NonNegativeFloat] | None = None
    """Viscous dampers across the storeys, in N s/m."""


class ShearBuilding(DynamicModel[ShearBuildingSettings]):
    """A building of rigid floors, or a chain of masses and springs."""

    settings_type = ShearBuildingSettings

    def part_in_words(self, parameter: str) -> str:
        return f"Storey {parameter.removeprefix('k')}"

    def assemble(self) -> Assembly:
        settings, count = self.settings, len(self.settings.masses)
        for key, values in ("stiffnesses", settings.stiffnesses), ("dashpots", settings.dashpots):
            if values is not None and len(values) != count:
                raise InputError(f"there are {count} masses but {len(values)} {key}. Give one a storey.")
        floors = np.eye(count)
        drifts = floors - np.eye(count, k=-1)

        def scaled(letter: str, sizes: list[float], rows: np.ndarray) -> Sum:
            terms = {f"{letter}{i + 1}": sizes[i] * np.outer(row, row) for i, row in enumerate(rows)}
            return Sum(np.zeros((count, count)), terms)

        return Assembly(
            mass=scaled("m", settings.masses, floors),
            stiffness=scaled("k", settings.stiffnesses, drifts),
            influence=np.ones(count),
            points={str(number): row for number, row in enumerate(floors, 1)},
            deformations={f"drift{number}": row for number, row in enumerate(drifts, 1)},
            dashpots=None if settings.dashpots is None else drifts.T * settings.dashpots @ drifts,
        )

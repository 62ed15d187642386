"""Operational modal analysis without an operator. `docs/vibration.md` is the guide."""

from shm_plugins.features.modes.feature import ModesFeature

__all__ = ["ModesFeature"]

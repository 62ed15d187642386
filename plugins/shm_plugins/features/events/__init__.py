"""Blasts, impacts and earthquakes: a level trigger with memory, as in a seismograph."""

from shm_plugins.features.events.feature import Events

__all__ = ["Events"]

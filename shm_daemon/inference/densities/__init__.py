"""Distributions and weighted points. Nothing here knows of readings or filters."""

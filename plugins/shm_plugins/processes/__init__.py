"""Quantities that change over time: trends, wandering, wear and doses."""

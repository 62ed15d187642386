"""Problems on which a shortcut once gave a sharp, wrong answer, each with its right index."""

from scipy.stats import norm

INDICES = {
    "stale-sample": {("section", 0): -4.25},
    "settlement": {("too_much", 0.507): norm.isf(0.877)},
    "step-compressed": {("g", 0): 3.72},
    "many-parameters": {("g", 0): norm.isf(1e-4)},
    "unknown-noise": {("g", 0): norm.isf(1.21e-4)},
    "banana": {("g", 0): norm.isf(1.79e-7)},
    "funnel": {("g", 0): norm.isf(2.1e-3)},
    "drifting-bias": {("p3", 0): norm.isf(1e-3), ("p6", 0): norm.isf(1e-6)},
    "tight-readings": {("g", 0): norm.isf(9.87e-10)},
    "under-cutoff": {("fatigue", 0): norm.isf(5.46e-8)},
}
"""By folder of `faults/numbers`, and then by limit and horizon."""

PARAMETERS = {
    "settlement": {"final": (297, 35)},
    "step-compressed": {"c": (0.155, 0.018)},
    "unknown-noise": {"sigma": (1.042, 0.077)},
    "tight-readings": {"a": (1, 5e-4)},
}
"""Means and deviations."""


def last(table, *keys):
    return {tuple(row[key] for key in keys): row for row in table}

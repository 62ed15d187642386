"""Turns the learning period into a description of normal behaviour, and a filter that has seen it."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from shm_daemon.plugin import DAY, Array
from shm_plugins.behaviour.basis import Basis, Kind, Ramp, beyond, curve, cycles, line
from shm_plugins.behaviour.conditions import LAGS
from shm_plugins.behaviour.regression import Fit, fit_channel
from shm_plugins.behaviour.tracker import MISFIT_DAYS, Normal, Tracker

_CURVES = 2
"""Lags of each covariate that may act nonlinearly."""
_UNSEEN_SLOPE = {Kind.BEYOND: 40.0, Kind.BEYOND_COARSE: 10.0}
"""The prior deviation of a slope in unseen conditions, in noise deviations across the range that was seen.
Frost can stiffen a deck tens of times faster than cooling does."""
_CHOOSING = 2100
"""Moments used to choose the lags."""


def learn(days: Array, values: Array, conditions: Array) -> Tracker:
    """`days` (moments,) ends near 0; `values` is (moments, channels), `conditions` (moments, 2, inputs)."""
    inputs, span = conditions[:, 0], max(float(np.ptp(days)), 1e-6)
    slow_days = min(span / 4, 365.0)
    mean = np.nanmean(values, axis=0)
    sd = np.nanstd(values, axis=0)
    sd = np.where(sd > 1e-12 * np.abs(mean), sd, 1e-3 * np.maximum(np.abs(mean), 1))
    scaled = (values - mean) / sd
    usable = _usable_lags(inputs, days)
    curved = _choose_curves(days, scaled, inputs, usable, slow_days)
    ramps: list[Ramp] = []
    for index in usable:
        ramps += line(index, inputs[:, index]) + beyond(index, inputs[:, index], fine=index in curved)
        ramps += curve(index, inputs[:, index]) if index in curved else []
    basis = Basis.of(ramps, cycles(days))
    fits = _fit(basis, days, scaled, inputs, slow_days, varying=True)

    noise = np.array([astuple(fit.noise) for fit in fits]).T
    total = np.maximum(noise[:3].sum(axis=0), 1e-6)
    unit, shares = np.sqrt(total), noise[:3] / noise[:3].sum(axis=0)
    rises = basis.ramps(inputs)
    coefficients = np.array([fit.coefficients for fit in fits])[:, : len(ramps)] / unit[:, None]
    effects = np.zeros((len(fits), inputs.shape[1]))
    for index in usable:
        own = basis.input == index
        effects[:, index] = (rises[:, own] @ coefficients[:, own].T).std(axis=0)
    spread = np.array([fit.spread for fit in fits])
    normal = Normal(
        basis=basis,
        mean=mean,
        unit=sd * unit,
        centre=np.concatenate([rises.mean(axis=0), np.zeros(2 * len(basis.periods))]),
        white=shares[0],
        wander=np.column_stack([*shares[1:], np.ones(len(fits))]),
        memory=np.column_stack([*noise[3:], np.full(len(fits), MISFIT_DAYS)]),
        spread=spread,
        spread_offset=-spread @ np.clip(rises, 0, 1).mean(axis=0),
        effects=effects,
        prior=_prior(basis, np.array([fit.variances for fit in fits]) / total[:, None], effects, span),
        interval=max(float(np.median(np.diff(days))), 1e-8),
        correlation=np.eye(len(fits)),
    )
    tracker = Tracker.start(normal, float(days[0]))
    errors = np.full(values.shape, np.nan)
    for row, day in enumerate(days.tolist()):
        step = tracker.update(day, values[row], tracker.forecast(day, conditions[row]))
        errors[row, step.present] = step.errors[step.present]
    tracker.normal = replace(normal, correlation=_error_covariance(errors))
    return tracker


def _usable_lags(inputs: Array, days: Array) -> list[int]:
    """Those short enough to have varied many times, and not just a copy of a shorter one."""
    usable: list[int] = []
    for index in range(inputs.shape[1]):
        lag = index % len(LAGS)
        if lag == 0 or (
            LAGS[lag] / DAY < np.ptp(days) / 6
            and np.std(inputs[:, index] - inputs[:, usable[-1]]) > 0.05 * np.std(inputs[:, index])
        ):
            usable.append(index)
    return usable


def _choose_curves(
    days: Array, values: Array, inputs: Array, usable: list[int], slow_days: float
) -> set[int]:
    """For each covariate, the lags that explain most when all are allowed to bend."""
    chosen: set[int] = set()
    if not usable:
        return chosen
    keep = np.arange(len(days)) // 7 % -(-len(days) // _CHOOSING) == 0
    keep |= (~np.isnan(values[:, (~np.isnan(values[keep])).sum(axis=0) < _CHOOSING // 10])).any(axis=1)
    days, values, inputs = days[keep], values[keep], inputs[keep]
    ramps = [ramp for index in usable for make in (line, curve) for ramp in make(index, inputs[:, index])]
    basis = Basis.of(ramps, cycles(days))
    rises = basis.ramps(inputs)
    worth = np.zeros(inputs.shape[1])
    for fit in _fit(basis, days, values, inputs, slow_days, varying=False):
        for index in usable:
            own = basis.input == index
            effect = rises[:, own] @ fit.coefficients[: len(ramps)][own]
            along = inputs[:, index] - inputs[:, index].mean()
            bend = effect - along * (along @ effect) / (along @ along + 1e-300)
            worth[index] += np.log1p((bend.var() + 0.01 * effect.var()) / fit.noise.total)
    for first in range(0, len(worth), len(LAGS)):
        candidates = [index for index in usable if first <= index < first + len(LAGS)]
        chosen.update(sorted(candidates, key=lambda index: -worth[index])[:_CURVES])
    return chosen


def _fit(
    basis: Basis, days: Array, values: Array, inputs: Array, slow_days: float, varying: bool
) -> list[Fit]:
    """Coefficients are for the ramps, the harmonics, a constant, and a drift across the whole period."""
    rises, pairs = basis.ramps(inputs), np.tile(np.arange(len(basis.periods)), 2)
    drift = (days - days.mean()) / max(float(np.ptp(days)), 1e-6)
    design = np.column_stack([rises - rises.mean(axis=0), basis.harmonics(days), np.ones(len(days)), drift])
    labels = np.concatenate([len(Kind) * basis.input + basis.kind, -3 - pairs, [-2, -1]])
    seen = np.concatenate([basis.seen, np.ones(len(pairs) + 2, bool)])
    groups = np.unique(labels[seen], return_inverse=True)[1]
    bends = (basis.kind == Kind.CURVE) & varying
    shape = np.clip(rises[:, bends], 0, 1)
    shape -= shape.mean(axis=0)
    fits = []
    for column in values.T:
        rows = ~np.isnan(column)
        fit = fit_channel(
            days[rows], column[rows], design[np.ix_(rows, seen)], groups, shape[rows], slow_days
        )
        fits.append(
            Fit(
                _place(fit.coefficients, seen),
                _place(fit.variances, seen),
                fit.noise,
                _place(fit.spread, bends),
            )
        )
    return fits


def _place(values: Array, where: Any) -> Array:
    whole = np.zeros(len(where))
    whole[where] = values
    return whole


def _prior(basis: Basis, variances: Array, effects: Array, span: float) -> Array:
    """Prior variances in noise units. What the learning period did not show is made small, not impossible."""
    ramps = variances[:, : len(basis.kind)]
    np.maximum(ramps, 0.1 * basis.reach, out=ramps)
    covariate = basis.input // len(LAGS)
    strength = effects.reshape(len(effects), -1, len(LAGS)).sum(axis=2)[:, covariate]
    for kind, slope in _UNSEEN_SLOPE.items():
        own = basis.kind == kind
        ramps[:, own] = (slope * (1 + strength[:, own] / 20) * basis.reach[own]) ** 2
    variances[:, -2] += 100
    variances[:, -1] /= span**2
    return variances


def _error_covariance(errors: Array) -> Array:
    """At least that of single errors, and at least that of their sums: a change is judged on both."""
    errors = errors[len(errors) // 10 :]
    present, filled = ~np.isnan(errors), np.nan_to_num(errors)
    length = int(np.clip(len(errors) // 40, 1, 48))
    starts = np.arange(0, len(errors), length)
    single, summed = (
        (sums.T @ sums) / np.sqrt(np.outer(*2 * [np.maximum(present.sum(axis=0), 1)]))
        for sums in (filled, np.add.reduceat(filled, starts))
    )
    single += np.diag(np.maximum(1 - np.diag(single), 0.02))
    sizes, directions = np.linalg.eigh(summed - single)
    return np.asarray(single + (directions * np.maximum(sizes, 0)) @ directions.T)

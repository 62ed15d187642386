"""The long view of one limit: its index over the years, when it will alert, and the remaining life."""

from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.densities.marginals import QUANTILES
from shm_daemon.monitor.judging.assessor import Assessor
from shm_daemon.monitor.judging.limits import LimitEvents
from shm_daemon.plugin import YEAR
from shm_daemon.reliability.probability import Probability

HORIZONS = (0.0, 1.0, 2.0, 5.0, 10.0, 20.0, 30.0, 50.0)
LONGEST_LIFE = 200.0
_LIVES = 4000
_AVERAGED_LIVES = 400
_NEARLY_CERTAIN = 0.99


@dataclass(frozen=True)
class Outlook:
    curve: dict[float, Probability]
    alert_time: int | None
    """When the index first falls under the alert level; None if not within the curve."""
    life: list[float | None]
    """Years to failure at 5, 50 and 95 %; None beyond `LONGEST_LIFE`."""


def look_ahead(assessor: Assessor, limit: LimitEvents, horizons: list[float]) -> Outlook:
    curve: dict[float, Probability] = {}
    for horizon in sorted({*HORIZONS, *horizons}):
        curve[horizon] = assessor.probability(limit, horizon)
        if curve[horizon].value > _NEARLY_CERTAIN and horizon >= max(horizons):
            break
    level = limit.limit.alert_beta
    crossing = None if level is None else _crossing(assessor, limit, curve, level)
    alert_time = None if crossing is None else assessor.now + round(crossing * YEAR)
    return Outlook(dict(sorted(curve.items())), alert_time, _life(assessor, limit))


def _crossing(
    assessor: Assessor, limit: LimitEvents, curve: dict[float, Probability], level: float
) -> float | None:
    """Bisects the first interval in which the index passes the level, adding to the curve as it goes."""
    if limit.limit.settings.alert_ahead_years:
        worst, horizon = assessor.worst_ahead(limit)
        curve[horizon] = worst
    late = min((horizon for horizon in curve if curve[horizon].beta < level), default=None)
    if not late:
        return late
    early = max(horizon for horizon in curve if horizon < late)
    for _ in range(3):
        middle = (early + late) / 2
        curve[middle] = assessor.probability(limit, middle)
        early, late = (early, middle) if curve[middle].beta < level else (middle, late)
    return float(np.interp(level, [curve[late].beta, curve[early].beta], [late, early]))


def _life(assessor: Assessor, limit: LimitEvents) -> list[float | None]:
    years = np.concatenate([[0], np.geomspace(0.02, LONGEST_LIFE, 60)])
    failed = _failed_by(assessor, limit, years)
    brackets = [after for after in np.searchsorted(failed, QUANTILES) if 0 < after < len(years)]
    if brackets:
        finer = [
            np.linspace(years[max(after - 2, 0)], years[min(after + 1, len(years) - 1)], 19)
            for after in brackets
        ]
        years = np.unique(np.concatenate([years[: max(brackets) + 3], *finer]))
        failed = _failed_by(assessor, limit, years)
    lives: list[float | None] = []
    for level, after in zip(QUANTILES, np.searchsorted(failed, QUANTILES), strict=True):
        pair = slice(max(after - 1, 0), after + 1)
        lives.append(float(np.interp(level, failed[pair], years[pair])) if after < len(years) else None)
    return lives


def _failed_by(assessor: Assessor, limit: LimitEvents, years: Array) -> Array:
    """The probability of having failed by each of these years from now."""
    ahead = [limit.moment(limit.age + year) for year in years]
    settings = limit.limit.settings
    if not limit.limit.is_margin:
        chances = np.nan_to_num(
            assessor.sample(limit, limit.series(ahead, span=False), _AVERAGED_LIVES), nan=1
        )
        if settings.period != "annual":
            return np.asarray(np.maximum.accumulate(chances, axis=0).mean(axis=1))
        hazards = -np.log1p(-np.minimum(chances, 1 - 1e-12))
        exposure = np.cumsum((hazards[:-1] + hazards[1:]) / 2 * np.diff(years)[:, None], axis=0)
        return np.concatenate([[0], -np.expm1(-exposure).mean(axis=1)])
    before = (
        []
        if settings.period == "instant"
        else limit.past(limit.age, None if limit.conditional else limit.stood_until)
    )
    margins = assessor.sample(limit, limit.series([*before, *ahead], span=True), _LIVES)
    failed = np.maximum.accumulate(~(margins >= 0), axis=0)[len(before) :]
    if limit.conditional and (standing := ~failed[0]).sum() >= 20:
        failed = failed[:, standing]
    return np.asarray(failed.mean(axis=1))

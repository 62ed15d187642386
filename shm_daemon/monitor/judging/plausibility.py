"""Doubts that an assessment finds in the model as a whole."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.monitor.judging.case import Case
from shm_daemon.monitor.judging.quantity import Quantity
from shm_daemon.monitor.learning.binding import SURVIVAL
from shm_daemon.monitor.learning.scope import states_of
from shm_daemon.monitor.records.inputs import MissingInputError
from shm_daemon.plugin import Diffusion, Scatter

_FAR_OUT = 2.8
"""Prior deviations. A sound prior puts the truth further out once in 200 times."""
_PROBES, _FINER = 200, 8
_OF_ERROR, _OF_SPREAD = 0.5, 0.1
"""What cells may leave out: a share of a reading's own error, or of a margin's deviation."""


def outside_priors(case: Case, summaries: Mapping[str, Array]) -> Iterator[str]:
    """`summaries` hold each parameter's mean, deviation and quantiles."""
    layout, age = case.binding.layout, case.binding.spec.plugin.context.age(case.now)
    for name, prior in case.binding.spec.priors.items():
        column = layout.column(name, age)
        # A sensor's errors have priors that nobody stated, and a jump is meant to lead far.
        if column not in layout.tracked or not name.removesuffix(".first").isidentifier() or prior.jumps:
            continue
        reach = _FAR_OUT * np.sqrt(1 + layout.walk.variance(0, age)[column]) if prior.drift else _FAR_OUT
        low, high = layout.stated_marginals[name].value(np.array([-reach, reach]))
        if not low <= (median := summaries[name][3]) <= high:
            yield (
                f"The readings put {name} at {median:.4g}, far outside its prior ({low:.4g} to {high:.4g}). "
                "The prior, a unit or the model may be wrong."
            )


def rough_tallies(case: Case) -> Iterator[str]:
    age = case.binding.spec.plugin.context.age(case.now)
    for tally in (case.tallies or {}).values():
        start = case.binding.layout.last_repair(age) * tally.piece.renewed
        with suppress(MissingInputError):
            if doubt := tally.doubt(case.inputs, start, age, age):
                yield doubt


def coarse_paths(case: Case, horizon: float, generator: np.random.Generator) -> Iterator[str]:
    """Tries paths on far finer cells, and sees how much of them the model's own cells would leave out."""
    binding, layout = case.binding, case.binding.layout
    for channel, observation in binding.spec.observations.items() if len(layout.cells) else ():
        reads, dense = binding.reads[channel], bool(layout.columns.spacing)
        if not reads.paths or not (dense or reads.averaged):
            continue
        edges = layout.cells.edges
        age = max(float(edges[-2:].mean() if dense else edges[-1]), layout.last_repair(np.inf))
        with suppress(MissingInputError):
            fine, coarse = _both_ways(Quantity(channel, observation.of, case, spans=True), [age], generator)
            allowed = _OF_SPREAD * np.nanstd(fine)
            if isinstance(error := observation.error, Scatter):
                sds = _both_ways(
                    Quantity(channel, observation.terms["sd"], case, spans=True), [age], generator
                )[0]
                fine, coarse, allowed = (
                    error.difference(fine, coarse),
                    np.zeros(1),
                    _OF_ERROR * np.nanmedian(sds),
                )
            if _apart(fine, coarse).max() > allowed:
                yield (
                    f"{_names(reads.paths)} is followed at {len(layout.cells)} times only, too few for "
                    "the readings "
                    f"of {channel}. For a sensor, use a trend."
                )
    for name, limit in binding.spec.limits.items():
        reads = binding.reads[SURVIVAL + name]
        if reads.averaged:
            with suppress(MissingInputError):
                quantity = Quantity(SURVIVAL + name, limit.expression, case)
                end = quantity.age + horizon
                last = [*pairwise(quantity.cells([end]).edges.tolist())][-1]
                within = [sum(last) / 2] * (
                    limit.settings.period != "instant" and sum(last) / 2 > quantity.age
                )
                fine, coarse = _both_ways(quantity, [*within, end], generator)
                spread = np.subtract(*np.nanquantile(fine, [0.84, 0.16], axis=1)) / 2
                if (_apart(fine, coarse) > _OF_SPREAD * spread).any():
                    yield f"{_names(reads.paths)} changes too quickly to be summed over time for {name}."


def _names(paths: tuple[str, ...]) -> str:
    return ", ".join(dict.fromkeys(path.partition("/")[0] for path in paths))


def _apart(first: Array, second: Array) -> Array:
    """For each age. A curve may make a few differences vast, so it is the size that a third exceed."""
    return np.asarray(np.quantile(np.nan_to_num(np.abs(first - second)), 2 / 3, axis=1))


def _both_ways(quantity: Quantity, ages: list[float], generator: np.random.Generator) -> tuple[Array, Array]:
    """(ages, probes), on fine cells, and on the usual ones for the same paths."""
    along = quantity.along([(age, quantity.moment(max(age, quantity.age))[1]) for age in ages], ages[-1:])
    noise = generator.standard_normal((along.noise_size, _PROBES))
    states, cells = along.draws.states(quantity.draw(_PROBES, generator), noise), along.cells.split(_FINER)
    normals = generator.standard_normal((quantity.normals_for(cells, 0), _PROBES))
    fine, coarse = (quantity.timeline(each, states, normals, fresh=True) for each in (cells, along.cells))
    values = along.evaluate(states, noise, fine)
    for path in quantity.paths:
        for state in states_of(path.part):
            if state in fine.tracks:
                coarse.tracks[state] = fine.tracks[state].merged(
                    along.cells, not isinstance(path.part, Diffusion)
                )
    return values, along.evaluate(states, noise, coarse)

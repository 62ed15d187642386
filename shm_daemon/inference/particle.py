"""The particle filter.

The posterior is always known as a formula, anchor × terms, so moves can leave it exactly unchanged and
small probabilities can be computed far from any particle. The anchor starts as the prior. Two things keep
the list of terms short: old readings are compressed, and when parameters have drifted, or costly evidence
has piled up, terms are folded into the anchor.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from shm_daemon.arrays import Array, State
from shm_daemon.inference.compression import compress
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.densities.walk import Walk
from shm_daemon.inference.densities.weights import effective_size, moments, resample
from shm_daemon.inference.evidence import Keep, Likelihood, Scorer, Term, pack, possible, unpack
from shm_daemon.inference.filter import Bookmark, Correction, Density, Diagnostics, Posterior, UnusableError
from shm_daemon.inference.folded.folding import fold, refit
from shm_daemon.inference.folded.unfolding import Fold, is_exact, remembered, unfold
from shm_daemon.inference.sampling.tempering import (
    LEAST_SHARE,
    Population,
    best_explanation,
    importance_sample,
    temper,
    tempered_from,
)
from shm_daemon.inference.slicing import fold_in_slices

_FRESH_TERMS = 256
"""Readings between compressions."""
_MOST_EXACT = 1000
_MOST_COSTLY = 3
_MOST_IN_A_FOLD = 48
_USUAL_STEPS = 2


class Run(NamedTuple):
    """Several terms in a row. The arrays are (terms, particles)."""

    table: Array
    log_weights: Array
    weights_before: Array
    healthy: int
    """How many go in before the particles need rejuvenating."""


class ParticleFilter:
    age: float
    _population: Population
    _compress_at: int

    def __init__(self, walk: Walk, scorer: Scorer, particles: int, generator: np.random.Generator) -> None:
        self._walk, self._scorer, self._count, self._generator = walk, scorer, particles, generator
        self._revision = self._earlier_resamples = 0
        self._history_variance = 0.0
        self._acceptance: float | None = None
        self._view: tuple[int, Mixture] | None = None
        self._folds: list[Fold] = []
        self._start(Bookmark(0.0, walk.prior(), [], 0.0))

    def advance(self, age: float, exactly: bool) -> None:
        if age <= self.age:
            return
        if not len(self._walk.moving):
            self.age = age
        elif exactly or not self._walk.negligible(self.age, age, moments(*self.cloud())[1]):
            lasting = [t for t in self._terms if t.keep is Keep.EXACT and not self._scorer.moves(t.source)]
            folded = self._folded(lasting, self._generator)
            step = Fold(self._walk, self.age, age, folded, self._inexact(folded, lasting))
            self._folds = remembered([*self._folds, step])
            self._start_equivalent(age, step.spread[0], lasting)

    def _inexact(self, folded: Mixture, spared: list[Term]) -> list[Term] | None:
        """The terms of a fold, if its error is worth taking out again."""
        terms = [term for term in self._terms if term not in spared]
        if not terms or any(term.keep is Keep.FOLDED for term in terms):
            return None
        if is_exact(self._anchor, Likelihood(self._scorer, terms), folded, self._generator):
            return None
        if len(terms) > _MOST_IN_A_FOLD:
            return compress(terms, self._scorer, *self.cloud(), self._anchor, self._generator).terms
        return terms

    def cloud(self) -> tuple[Array, Array]:
        return self._population.points, self._population.weights

    def likeliest(self) -> Array:
        return self._population.points[:, [self._population.log_density.argmax()]]

    def absorb(self, term: Term, log_likelihood: Array | None = None) -> float:
        if term.keep is Keep.FOLDED and sum(old.keep is Keep.FOLDED for old in self._terms) >= _MOST_COSTLY:
            cheap, self._folds = self._cheap_terms(), []
            self._start_equivalent(self.age, self._folded(cheap, self._generator), cheap)
        power = self._multiply([term], log_likelihood)
        if len(self._terms) >= self._compress_at:
            self._compress()
        return power

    @property
    def room(self) -> int:
        """How many terms `follow` may take."""
        return self._compress_at - len(self._terms) - 1

    def foresee(self, table: Array) -> Run:
        """What absorbing these (terms, particles) log-likelihoods one after another would do."""
        log_weights = np.empty((len(table) + 1, table.shape[1]))
        log_weights[0] = self._population.log_weights
        for index, row in enumerate(table):
            np.add(log_weights[index], row, out=log_weights[index + 1])
        weights = np.exp((log_weights - log_weights.max(axis=1, keepdims=True)).astype(np.float32))
        weights /= weights.sum(axis=1, keepdims=True)
        # A little stricter than `Population.healthy`, so that rounding cannot make them disagree.
        sound = np.einsum("ij,ij->i", weights[1:], weights[1:]) * LEAST_SHARE * table.shape[1] < 0.999
        sound &= np.isfinite(table.sum(axis=1))
        return Run(table, log_weights[1:], weights[:-1], len(table) if sound.all() else int(sound.argmin()))

    def follow(self, run: Run, terms: Sequence[Term]) -> None:
        """Absorbs the first terms of a run, which must be among its healthy ones."""
        log_density = self._population.log_density.copy()
        for row in run.table[: len(terms)]:
            log_density += row
        self._population = self._population.weighted_by(run.log_weights[len(terms) - 1].copy(), log_density)
        self._terms += terms
        self.age = max(self.age, *(term.age for term in terms))

    def retract(self, term: Term) -> None:
        exact = [old for old in self._terms if old.keep is Keep.EXACT and old.same_reading(term)]
        if not exact:
            raise UnusableError("it is no longer kept exact")
        self.resume(replace(self.bookmark(), terms=[old for old in self._terms if old is not exact[-1]]))

    def bookmark(self) -> Bookmark:
        return Bookmark(self.age, self._anchor, list(self._terms), self._anchor_evidence)

    def resume(self, bookmark: Bookmark) -> None:
        self._earlier_resamples += self._population.resamples
        self._acceptance = self._population.acceptance or self._acceptance
        self._folds = [step for step in self._folds if step.end <= bookmark.age]
        self._start(bookmark)

    def posterior(self, generator: np.random.Generator) -> Posterior:
        anchor, terms, revision = self._anchor, self._terms, self._revision
        correction: Correction | None = None
        if len(self._folds) > 1:
            correction = partial(unfold, self._folds, self._scorer)
        if len(cheap := self._cheap_terms()) < len(terms):
            revision = -1 - revision * 2 * _MOST_EXACT - len(terms)
            if self._view is None or self._view[0] != revision:
                # Seeded from the state alone, so that having this cached never changes a result.
                self._view = (revision, self._folded(cheap, np.random.default_rng(-revision)))
            anchor, terms = self._view[1], cheap
            if not len(self._walk.moving):  # under drift, the next window folds these terms in any case
                true = Density(self._anchor, self._scorer, self._terms)
                correction = partial(_log_ratio, true, Density(anchor, self._scorer, terms))
        own = self._population
        return Posterior(
            self.age,
            own.points,
            own.weights,
            own.families,
            anchor,
            terms,
            self._scorer,
            revision,
            correction=correction,
        )

    def diagnostics(self) -> Diagnostics:
        own = self._population
        return Diagnostics(
            ess=effective_size(own.weights),
            resamples=self._earlier_resamples + own.resamples,
            acceptance=own.acceptance or self._acceptance,
            log_evidence=self._anchor_evidence + own.log_mass,
            history_error=self._history_variance**0.5,
        )

    def _start(self, bookmark: Bookmark) -> None:
        self.age, self._anchor_evidence = bookmark.age, bookmark.log_evidence
        self._anchor = anchor = self._walk.padded(bookmark.anchor, bookmark.age)
        self._terms: list[Term] = []
        self._revision += 1
        self._population = importance_sample(
            anchor.evened(), anchor.log_density, self._count, self._generator
        )
        self._population = self._population.with_mass(0.0)
        if bookmark.terms:
            self._multiply(bookmark.terms, None)
        self._compress_at = len(self._terms) + _FRESH_TERMS

    def _start_equivalent(self, age: float, anchor: Mixture, terms: Sequence[Term]) -> None:
        """Starts again from another formula for the same evidence."""
        log_evidence = self._anchor_evidence + self._population.log_mass
        self.resume(Bookmark(age, anchor, terms, 0.0))
        self._anchor_evidence = log_evidence - self._population.log_mass

    def _multiply(self, terms: Sequence[Term], values: Array | None) -> float:
        before = self._population
        values = Likelihood(self._scorer, terms)(before.points) if values is None else possible(values)
        after, power = before.reweighted(values), 1.0
        if not after.healthy:
            density = Density(self._anchor, self._scorer, self._terms)
            likelihood = Likelihood(self._scorer, terms)
            after, power = temper(before, density, likelihood, values, self._anchor.evened(), self._generator)
        self._terms += terms if power == 1 else [replace(term, weight=term.weight * power) for term in terms]
        if len(self._walk.jumping) > 1 and after.resamples - before.resamples > _USUAL_STEPS:
            with suppress(UnusableError):
                after = best_explanation(
                    after, self._anchor, Likelihood(self._scorer, self._terms), self._generator
                )
        self._population = after
        return power

    def _cheap_terms(self) -> list[Term]:
        return [term for term in self._terms if term.keep is not Keep.FOLDED]

    def _folded(self, spared: list[Term], generator: np.random.Generator) -> Mixture:
        """The anchor that stands for the present one and all terms but the `spared`."""
        anchor, own = self._anchor, self._population
        by_source: dict[str, list[Term]] = {}
        for term in self._terms:
            if term not in spared:
                by_source.setdefault(term.source, []).append(term)
        if not by_source:
            return anchor
        chosen = np.unique(resample(own.weights, min(self._count, 600 + 3 * len(self._walk) ** 2), generator))
        points, awkward = own.points[:, chosen], list[Term]()
        for terms in by_source.values():
            likelihood = Likelihood(self._scorer, terms)
            if len(by_source) == 1:  # its values are known already, which spares a costly likelihood
                values: Array = own.log_density[chosen] - Density(anchor, self._scorer, spared)(points)
            else:
                values = likelihood(points)
            folded = None
            if terms[0].keep is not Keep.FOLDED and len(self._walk.moving) and not len(self._walk.jumping):
                folded = fold_in_slices(anchor, likelihood, points, values, self._walk.drift == 0, generator)
            if folded := folded or fold(anchor, likelihood, points, values, generator):
                anchor = folded
            else:
                awkward += terms
        if not awkward:
            return anchor
        likelihood = Likelihood(self._scorer, awkward)
        if spared:  # the particles follow these too, so others are needed
            own = tempered_from(anchor, likelihood, self._count, generator)[0]
        return refit(anchor, likelihood, own.points, own.weights, generator)

    def _compress(self) -> None:
        fixed = [term for term in self._terms if term.keep is not Keep.COMPRESSED]
        spared = fixed[-_MOST_EXACT:]
        loose = [term for term in self._terms if term not in spared]
        if len(loose) >= _FRESH_TERMS // 2:
            result = compress(loose, self._scorer, *self.cloud(), self._anchor, self._generator)
            self._terms = [replace(term, keep=Keep.COMPRESSED) for term in result.terms] + spared
            own = self._population
            self._population = replace(
                own, log_density=own.log_density + result.offset, log_scale=own.log_scale + result.offset
            )
            self._anchor_evidence -= result.offset
            self._history_variance += result.error**2
            self._revision += 1
        self._compress_at = len(self._terms) + _FRESH_TERMS

    def state(self) -> State:
        return {
            "age": self.age,
            "anchor": self._anchor.state(),
            "anchor_evidence": self._anchor_evidence,
            "terms": pack(self._terms),
            "folds": [step.state() for step in self._folds],
            "population": asdict(self._population),
            "generator": self._generator.bit_generator.state,
            "compress_at": self._compress_at,
            "revision": self._revision,
            "earlier_resamples": self._earlier_resamples,
            "acceptance": self._acceptance,
            "history_variance": self._history_variance,
        }

    def restore(self, state: State) -> None:
        self.age, self._anchor_evidence = state["age"], state["anchor_evidence"]
        self._anchor, self._terms = Mixture(**state["anchor"]), [*unpack(state["terms"])]
        self._folds = [Fold.restored(self._walk, step) for step in state["folds"]]
        self._population = Population(**state["population"])
        self._generator.bit_generator.state = state["generator"]
        self._compress_at, self._revision = state["compress_at"], state["revision"]
        self._earlier_resamples, self._acceptance = state["earlier_resamples"], state["acceptance"]
        self._history_variance, self._view = state["history_variance"], None


def _log_ratio(true: Density, stand_in: Density, points: Array, _: np.random.Generator) -> Array:
    return true(points) - stand_in(points)

"""Checks particles against a run from scratch.

Particles that took the readings one by one may have given up an explanation that later readings favour,
and no move is likely to find it again. Tempering the whole likelihood from the prior takes another road to
the same density. If it arrives where the particles are not, they are made again from both.
"""

from dataclasses import dataclass

import numpy as np

from shm_daemon.inference.densities.merging import reduced
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.evidence import LogFunction, UnusableError
from shm_daemon.inference.sampling.population import Population
from shm_daemon.inference.sampling.rejuvenation import approximate
from shm_daemon.inference.sampling.tempering import Tempered, temper_from

_WIDER = 3.0
"""Than the prior. So an explanation far in its tail keeps particles early on the way, and becomes a rival."""
_OVERLOOKED = 3.0
"""In logarithms: how far the density may exceed the particles' fit to it, beyond what they themselves see."""
_STRAYS = 0.005
"""The share of the second run that may lie in such places."""


@dataclass(frozen=True)
class Opinion:
    replacement: Tempered | None
    """None if the particles stand."""
    rivals: Mixture | None
    """Where the explanations lie that came second."""


def from_scratch(
    density: LogFunction, prior: Mixture, count: int, generator: np.random.Generator
) -> Tempered | None:
    """With fewer particles than the filter has. None if it did not arrive."""
    try:
        fewer = min(count, 400 + 60 * prior.dimension)
        wide = prior.evened().widened(_WIDER)
        found = temper_from(
            Mixture.blend([(0.3, prior.evened()), (0.7, wide)]), density, fewer, wide, generator
        )
    except UnusableError:
        return None
    return found if found.power == 1 else None


def second_opinion(
    population: Population,
    density: LogFunction,
    prior: Mixture,
    earlier: Mixture | None,
    generator: np.random.Generator,
) -> Opinion:
    """`earlier` are the last opinion's rivals. They are kept too, since any one run may miss some."""
    count = len(population.weights)
    if (other := from_scratch(density, prior, count, generator)) is None:
        return Opinion(None, earlier)
    own, rivals = approximate(population, generator), approximate(other.rivals, generator)
    rivals = reduced(Mixture.blend([(0.7, rivals), (0.3, earlier)])) if earlier else rivals
    found = other.population
    bulk = population.weights > 0.1 / count
    usual = np.quantile(population.log_density[bulk] - own.log_density(population.points[:, bulk]), 0.99)
    strays = found.weights @ (found.log_density - own.log_density(found.points) > usual + _OVERLOOKED)
    if strays <= _STRAYS:
        return Opinion(None, rivals)
    both = Mixture.blend([(0.45, own), (0.45, approximate(found, generator)), (0.1, rivals)])
    return Opinion(temper_from(both, density, count, both, generator), rivals)

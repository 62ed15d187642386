"""The families, their shares, and the problem that a seed stands for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from problems import built_in, conditional, inspected, linear, processes, wandering
from problems.draft import Draft, Recipe
from problems.oracles import index_of

CLOSED_FORM, QUADRATURE, GRID = 0.0001, 0.003, 0.01
"""An oracle's accuracy, as an index."""
FINEST, MOST_ATTEMPTS = 4, 20


@dataclass(frozen=True)
class Family:
    write: Callable[[Draft], None]
    share: int
    accuracy: float
    sudden: bool = False

    @property
    def name(self):
        return self.write.__name__.replace("_", "-")


FAMILIES = {
    family.name: family
    for family in [
        Family(linear.thickness_survey, 3, CLOSED_FORM),
        Family(linear.regression, 2, CLOSED_FORM),
        Family(linear.drifting_level, 3, CLOSED_FORM),
        Family(linear.lognormal_drift, 2, CLOSED_FORM),
        Family(linear.corrected_records, 2, CLOSED_FORM),
        Family(linear.repairs, 2, CLOSED_FORM),
        Family(linear.overload, 1, CLOSED_FORM),
        Family(conditional.settlement, 4, GRID),
        Family(conditional.positive_rate, 3, QUADRATURE),
        Family(conditional.unknown_noise, 2, QUADRATURE),
        Family(conditional.step, 2, CLOSED_FORM, sudden=True),
        Family(conditional.onset, 1, QUADRATURE, sudden=True),
        Family(conditional.population, 1, QUADRATURE),
        Family(conditional.several_modes, 1, QUADRATURE),
        Family(conditional.thin_curve, 1, QUADRATURE),
        Family(wandering.jumps, 2, QUADRATURE, sudden=True),
        Family(wandering.nonlinear_drift, 2, GRID),
        Family(wandering.confounded_drift, 1, GRID),
        Family(wandering.first_passage, 1, QUADRATURE),
        Family(inspected.any_prior, 3, GRID),
        Family(inspected.survival, 1, GRID),
        Family(inspected.grades, 1, GRID),
        Family(inspected.long_gauge, 1, QUADRATURE),
        Family(inspected.proof_load, 1, QUADRATURE),
        Family(processes.correlated_gauge, 2, CLOSED_FORM),
        Family(processes.learned_correlation, 1, QUADRATURE),
        Family(processes.changing_rate, 3, QUADRATURE),
        Family(processes.inspected_trend, 1, GRID),
        Family(processes.rising_traffic, 1, CLOSED_FORM),
        Family(processes.gamma_wear, 2, GRID),
        Family(processes.dose, 1, GRID),
        Family(processes.recurring_load, 2, QUADRATURE),
        Family(processes.wandering_load, 1, GRID),
        Family(built_in.corrosion, 2, GRID),
        Family(built_in.chloride, 1, GRID),
        Family(built_in.crack_growth, 2, GRID),
        Family(built_in.fatigue, 1, QUADRATURE),
        Family(built_in.shear_building, 1, GRID),
    ]
}
# Seeds take the families in turn, so that any run of them has each in its share.
_TURNS = [family for turn in range(4) for family in FAMILIES.values() if family.share > turn]


def family_of(seed):
    return _TURNS[seed % len(_TURNS)]


def seeds_from(first, number, families=None):
    """The next seeds, of any family or of those named."""
    return list(
        islice((seed for seed in count(first) if not families or family_of(seed).name in families), number)
    )


def generate(seed):
    """Grids are halved until no answer moves by more than the family's accuracy.

    The rare problem for which that would take too long is drawn again.
    """
    for attempt in range(MOST_ATTEMPTS):
        problem = _write(seed, Recipe(attempt))
        if problem.accuracy == CLOSED_FORM:
            return problem
        while problem.recipe.fineness < FINEST:
            coarse, problem = problem, refined(problem)
            if difference(coarse, problem) <= problem.accuracy:
                return problem
    raise ArithmeticError(f"the oracle of seed {seed} does not converge.")


def refined(problem):
    """The same problem, answered on grids of half the spacing."""
    return _write(problem.seed, replace(problem.recipe, fineness=2 * problem.recipe.fineness))


def difference(problem, twin):
    """The largest between their answers, as an index."""
    pairs = zip(problem.steps, twin.steps, strict=True)
    gaps = [index_of(one.exact[key]) - index_of(two.exact[key]) for one, two in pairs for key in one.exact]
    return float(np.abs(gaps).max())


def _write(seed, recipe):
    draft, family = Draft(seed, recipe), family_of(seed)
    family.write(draft)
    return draft.finish(family)

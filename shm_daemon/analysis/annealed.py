"""The method `annealed-mcmc`."""

from dataclasses import asdict

import numpy as np

from shm_daemon.analysis import annealing
from shm_daemon.analysis.opinion import Opinion, Request
from shm_daemon.analysis.problem import Problem

SAMPLES = 20_000
_LEAST_ACCEPTANCE = 0.05


def annealed_mcmc(problem: Problem, request: Request, generator: np.random.Generator) -> Opinion:
    belief = problem.belief
    run = annealing.anneal(belief, request.samples or SAMPLES, generator)
    warnings = []
    if any(level.acceptance < _LEAST_ACCEPTANCE for level in run.levels):
        warnings.append(
            "At some level hardly any candidate from the kernel density was accepted, so separate modes may "
            "have the wrong weights. Raise --samples, or compare another --seed."
        )
    return Opinion(
        belief,
        run.chains,
        annealing.answers(belief, run.chains, generator),
        {"log_evidence": run.log_evidence},
        {"levels": [{"level": number, **asdict(level)} for number, level in enumerate(run.levels, 1)]},
        warnings,
    )

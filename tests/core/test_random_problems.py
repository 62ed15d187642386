"""A slice of `benchmarks/random_problems.py`: every assessment is right, or says that it is in doubt."""

import pytest
from problems.catalogue import FAMILIES, generate, seeds_from
from problems.judge import OFF, judge

SEEDS = {f"{name}-{seed}": seed for name in FAMILIES for seed in seeds_from(0, 2, [name])}


@pytest.mark.parametrize("seed", SEEDS.values(), ids=SEEDS)
def test_every_assessment_is_right_or_in_doubt(seed):
    verdict = judge(generate(seed))
    report = f"python benchmarks/random_problems.py --show {seed}\n{verdict.table()}"
    assert not verdict.failure, report
    assert verdict.error <= OFF, report
    assert any(not row.doubt for row in verdict.rows), f"doubt is no substitute for an answer: {report}"

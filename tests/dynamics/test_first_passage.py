"""Rice's formula at its edges."""

import numpy as np
import pytest
from scipy import stats

from shm_daemon.reliability.first_passage import first_passage

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("threshold", [-6, -1e-9, 0, -np.inf])
@pytest.mark.parametrize(("deviation", "duration"), [(1, 100), (1, 0), (0, 100)])
def test_a_threshold_at_or_under_zero_is_passed_for_certain(threshold, deviation, duration):
    assert first_passage(deviation, deviation, threshold, duration) == 1


@pytest.mark.parametrize("duration", [0, 0.1, 100])
def test_the_chance_falls_from_one_without_a_step(duration):
    chances = first_passage(1, 1, np.linspace(-1, 8, 9001), duration)
    assert np.diff(chances).min() > -1e-3 and np.diff(chances).max() <= 1e-15


def test_it_starts_outside_the_band_or_crosses_out_of_it():
    outside = 2 * stats.norm.sf(6)
    assert first_passage(2, 2, 12, 0) == pytest.approx(outside, rel=1e-9, abs=0)
    assert first_passage(1, 1, 6, 100) == pytest.approx(outside + 100 / np.pi * np.exp(-18), rel=1e-6, abs=0)


def test_a_response_that_never_moves_stays_inside():
    assert first_passage(np.zeros(2), np.array([0, 1]), 1, 100).tolist() == [0, 0]


@pytest.mark.parametrize("threshold", [-1, 1])
@pytest.mark.parametrize("deviation", [0, 1])
def test_what_is_unknown_or_impossible_gives_no_number(deviation, threshold):
    for place, value in [*enumerate([np.nan] * 4), (0, -1), (1, -1), (3, -1)]:
        arguments = [deviation, 1, threshold, 100]
        arguments[place] = value
        assert np.isnan(first_passage(*arguments))

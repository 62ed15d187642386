"""A few simulated lives. benchmarks/lives_of_accidents.py runs many."""

import pytest
from lives import KINDS, BrokenPromiseError, Life

from shm_daemon.storage.outbox import Outbox


@pytest.mark.parametrize("seed", range(3))
def test_ten_years_of_accidents_lose_no_alert_and_no_reading(tmp_path, seed):
    tally = Life(tmp_path, seed, KINDS).live()
    assert tally["breaches"] and tally["all-clears"]


def test_a_life_notices_an_alert_that_is_swallowed(tmp_path, monkeypatch):
    monkeypatch.setattr(Outbox, "_note", lambda *_, **__: None)
    with pytest.raises(BrokenPromiseError, match="not notified"):
        Life(tmp_path, 0, ["kill"]).live()

from pathlib import Path

from shm_daemon.conformance import problems

HERE = Path(__file__).parent


def test_it_conforms():
    assert problems(HERE / "car-park.toml", HERE / "car-park.csv") == []

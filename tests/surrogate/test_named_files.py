"""The files that a structure file names are journaled with it."""

import signal

import faults
import numpy as np
import pytest
from scipy.stats import norm
from services import Daemon
from support import wait_for
from surrogate.programs import Program, normal

from shm_daemon.config.structure import load_structure
from shm_daemon.storage.entries import Configuration, decode, encode

PRIORS = {"x": normal(0, 1), "y": normal(0, 1)}
FRAME = """
built = 2000-01-01
[models.frame]
type = "matrices"
mass = "mass.csv"
stiffness = [[2e3, -1e3], [-1e3, 1e3]]
"""


def test_changed_runs_are_noticed_and_the_replay_is_exact(tmp_path):
    (path := tmp_path / "s.toml").write_text(Program(PRIORS, None, 2).structure("particles = 1000"))

    def write_runs(shift):
        (tmp_path / "runs.csv").unlink(missing_ok=True)
        Program(PRIORS, lambda x, y: x + y + shift, 2).run(
            np.random.default_rng(0).uniform(-4, 4, (20, 2)), tmp_path
        )

    def shows(shift):
        rows = daemon.status("s").get("reliability")
        return rows and rows[0]["probability"] == pytest.approx(norm.sf((2 - shift) / np.sqrt(2)), rel=0.25)

    write_runs(0)
    with Daemon(tmp_path, path) as daemon:
        wait_for(lambda: shows(0))
        write_runs(1)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: shows(1))
        daemon.stop()
        (tmp_path / "runs.csv").write_text("x,y\n")
        daemon.start()
        wait_for(lambda: shows(1) and daemon.metric("shm_structure_file_errors"))
        daemon.stop()
        write_runs(2)
        daemon.start()
        wait_for(lambda: shows(2))
        daemon.stop()
    assert daemon.log.count("rebuilt: ['m']") == 2
    faults.assert_replay_is_exact(path, daemon.data)


def test_a_journaled_matrix_outlives_its_file(tmp_path):
    (path := tmp_path / "s.toml").write_text(FRAME)
    (mass := tmp_path / "mass.csv").write_text("1,0\n0,2\n")
    first = load_structure(path)
    entry = decode(0, 0, encode(Configuration.of(first, 0)))
    mass.write_text("1,0\n0,3\n")
    assert entry.describes(first) and not entry.describes(load_structure(path))
    mass.unlink()
    assert entry.parse(path).files.digest("frame") == first.files.digest("frame") != ""

"""A baseline saved in format 1 goes on from where it was.

Each sample is the plugin's state, as the release that wrote format 1 had it after so many of `RECORDS`.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest

from shm_daemon.plugin import ChannelInfo, Context
from shm_daemon.storage import checkpoint
from shm_plugins.behaviour.baseline import Baseline, BaselineSettings
from shm_simulators.seasons import NOISE, simulate

HISTORY = simulate(3, "2020-05-01", 130, every_hours=12).damage(100, -6 * NOISE).damage(115, 6 * NOISE)
RECORDS = list(HISTORY.records())
SETTINGS = {"channels": ["f1", "f2"], "depends_on": ["temperature"], "learn_until": "2020-07-15"}
CONTEXT = Context(channels=dict.fromkeys(["f1", "f2", "temperature"], ChannelInfo()))
LEARNING, SOUND, SUSPECTED, CHANGED = 60, 190, 202, 222


def restored(count, folder):
    with zipfile.ZipFile(Path(__file__).with_name("format-1-baselines.zip")) as archive:
        saved = checkpoint.load(Path(archive.extract(f"{count}.zip", folder)))
    baseline = Baseline(BaselineSettings(**SETTINGS), CONTEXT)
    baseline.restore(saved["state"])
    return baseline, saved


@pytest.mark.parametrize("count", [SOUND, CHANGED])
def test_its_number_and_its_next_forecast_are_as_they_were(count, tmp_path):
    baseline, saved = restored(count, tmp_path)
    assert baseline.recall(0)["change"] == saved["change"]
    assert len(baseline.learned()["channels"]) == 2
    found = baseline.process(RECORDS[count]).predictions
    for name, (mean, sd) in saved["next"].items():
        assert found[name][0] == pytest.approx(mean, abs=0.1 * sd)
        assert found[name][1] == pytest.approx(sd, rel=0.3)


@pytest.mark.parametrize("count", [LEARNING, SOUND, SUSPECTED, CHANGED])
def test_it_finds_the_change_holds_it_and_lets_it_go(count, tmp_path):
    baseline, alarmed = restored(count, tmp_path)[0], np.zeros(len(RECORDS), bool)
    for index in range(count, len(RECORDS)):
        baseline.process(RECORDS[index])
        alarmed[index] = baseline.recall(0)["change"] > 0.95
    assert not alarmed[:200].any()
    assert alarmed[max(count, 206) : 230].all()
    assert not alarmed[-5:].any()

"""A folder of each format whose raw samples have expired: what they showed is only in its checkpoints.

The samples are never made again, so a change that breaks this test needs a migration. Their structures are
assessed only on request, so that today's date does not move them on.
"""

import json
import shutil
import zipfile
from contextlib import closing
from pathlib import Path

import pytest
from services import Daemon, read

from shm_daemon.storage.journal import Journal

NAMES = ("weld", "frame", "pier")
FIGURES = {
    "weld.miner.stress_factor mean": (1.2, 1.2, 0),
    "weld.miner.stress_factor sd": (0.2, 0.2, 0),
    "weld.miner.counted_damage mean": (4.54654e-06, 5.89934e-06, 0),
    "weld.crack.initial_size mean": (1.24475, 1.27292, 0.017),
    "weld.crack.initial_size sd": (0.184736, 0.185546, 0.0091),
    "weld.crack.exponent mean": (3.01872, 3.02832, 0.0091),
    "weld.crack.exponent sd": (0.0981532, 0.0796553, 0.0052),
    "weld.crack.load_error mean": (0.249942, 0.207483, 0.083),
    "weld.crack.load_error sd": (0.986893, 0.886867, 0.048),
    "weld.miner.fatigue index at 0": (0.458398, 0.421578, 0.076),
    "weld.crack.deep index at 0": (0.0440971, -2.46926, 0.081),
    "frame.sway.k1 mean": (0.970543, 0.966961, 0.00076),
    "frame.sway.k1 sd": (0.00806913, 0.00738736, 0.0004),
    "frame.sway.k2 mean": (1.02013, 1.02592, 0.00066),
    "frame.sway.k2 sd": (0.00700562, 0.00621779, 0.00032),
    "frame.sway.force_by_mass mean": (0.419398, 0.487854, 0.029),
    "frame.sway.force_by_mass sd": (0.44844, 0.445194, 0.028),
    "frame.sway.force_tilt mean": (0.156805, 0.197883, 0.017),
    "frame.sway.force_tilt sd": (0.260256, 0.254597, 0.016),
    "frame.sway.force_direct mean": (0.834913, 0.882578, 0.0043),
    "frame.sway.force_direct sd": (0.0271444, 0.0221725, 0.0016),
    "frame.sway.force_lead mean": (0.375467, 0.410331, 0.0098),
    "frame.sway.force_lead sd": (0.0389873, 0.0295556, 0.0095),
    "frame.sway.soft index at 0": (0.346586, -0.131516, 0.11),
    "pier.opening.level mean": (0.326584, 0.329051, 0.0049),
    "pier.opening.level sd": (0.0541994, 0.0538263, 0.0026),
    "pier.opening.rate mean": (0.055192, 0.055876, 0.0012),
    "pier.opening.rate sd": (0.0136412, 0.0128556, 0.00055),
    "pier.sinking.final mean": (60.4421, 60.259, 0.09),
    "pier.sinking.final sd": (1.48126, 1.28494, 0.07),
    "pier.sinking.pace mean": (4.05777, 4.04127, 0.0086),
    "pier.sinking.pace sd": (0.141567, 0.125024, 0.0072),
    "pier.leaning.lean mean": (0.667465, 0.602022, 0),
    "pier.leaning.lean sd": (0.118671, 0.121531, 0),
    "pier.coat.speed mean": (0.16257, 0.165261, 0.002),
    "pier.coat.speed sd": (0.0282522, 0.0178647, 0.0012),
    "pier.opening.too_wide index at 0": (0.0831917, -2.47625, 0.12),
    "pier.sinking.too_low index at 0": (0.352267, 0.555775, 0.059),
    "pier.leaning.tilted index at 0": (0.274164, 0.806198, 0),
    "pier.coat.bare index at 0": (0.0194983, -1.18048, 0.08),
}
"""What the release of format 1 gave: as stored, after `further.json`, and the deviation between
17 seeds, which is 0 for what is exact."""


def misses(statuses, moment):
    """Two estimates differ by √2 deviations, and four of those are allowed."""
    found = {}
    for name, status in statuses.items():
        for row in status["parameters"]:
            found |= {f"{name}.{row['model']}.{row['name']} {key}": row[key] for key in ("mean", "sd")}
        for row in status["reliability"]:
            found[f"{name}.{row['model']}.{row['limit_state']} index at {row['horizon_years']:g}"] = row[
                "beta"
            ]
    return {
        key: (found.get(key), figures[moment])
        for key, figures in FIGURES.items()
        if found.get(key) != pytest.approx(figures[moment], rel=1e-5, abs=4 * 2**0.5 * figures[2])
    }


def firing(statuses):
    return [(name, row["name"]) for name, status in statuses.items() for row in status["alerts"]]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("damaged", [False, True], ids=["from the latest", "from a kept checkpoint"])
def test_it_opens_with_its_posteriors_and_its_alert_and_carries_on(tmp_path, damaged, version):
    def send(records):
        for name in NAMES:
            assert daemon.post(name, records[name])[1]["accepted"] == len(records[name])
            counts[name] += len(records[name])
        return {name: daemon.wait_for_records(name, counts[name]) for name in NAMES}

    with zipfile.ZipFile(Path(__file__).with_name(f"format-{version}-expired.zip")) as archive:
        archive.extractall(tmp_path)
    data = tmp_path / "data"
    stored = {name: json.loads((data / f"structures/{name}.json").read_text()) for name in NAMES}
    counts = {name: status["counts"]["records"] for name, status in stored.items()}
    with closing(Journal(data)) as journal:
        assert all(journal.expired_through(name) for name in NAMES)
    for latest in list(data.glob("checkpoints/*.zip")):  # the kept copies were left out for their size
        shutil.copy(latest, latest.with_suffix(".001700000000.kept"))
        if damaged:
            latest.write_bytes(b"damaged")
    alerts, rows = len(read(data, "alerts")), read(data, "reliability")

    with Daemon(tmp_path, *(tmp_path / f"{name}.toml" for name in NAMES), "--workers", 1) as daemon:
        # A record with only a time has the restored state assessed afresh.
        again = send({name: [{"time": status["now"] + 1_000_000}] for name, status in stored.items()})
        assert all(again[name]["assessed_at"] > stored[name]["assessed_at"] for name in NAMES)
        assert not misses(again, 0)
        assert firing(again) == [("pier", "too_wide")]
        further = send(json.loads((tmp_path / "further.json").read_text()))
        assert not misses(further, 1)
        assert firing(further) == [("pier", "too_wide")]
        daemon.stop()
    assert ("unusable" in daemon.log) == damaged and "Traceback" not in daemon.log
    assert ("earlier format; rebuilt: ['opening'" in daemon.log) == (version == 1)
    assert len(read(data, "alerts")) == alerts
    assert len(read(data, "reliability").drop_duplicates().merge(rows.drop_duplicates())) == len(
        rows.drop_duplicates()
    )

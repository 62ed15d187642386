import json
from pathlib import Path

import pytest
from services import Daemon, read
from support import command

from shm_daemon.errors import InputError
from shm_daemon.replay.ownership import inputs_by_structure
from shm_daemon.shards import shard_of

NAMES = ["north", "south", "east", "west 2.b"]
RECORDS = [{"age": 1 + day / 365, "y": 10 + (day * 3 % 7 - 3) / 6} for day in range(12)]


@pytest.fixture
def fleet(tmp_path, beam):
    (folder := tmp_path / "fleet").mkdir()
    for index, name in enumerate(NAMES):
        (folder / f"{name}.toml").write_text(
            beam.read_text().replace("mean = 9,", f"mean = {9 + index / 10},")
        )
        (folder / f"{name}.csv").write_text(
            "age,y\n" + "".join(f"{row['age']},{row['y']}\n" for row in RECORDS)
        )
    return folder


def results(*folders):
    """Of the records' own times: a daemon goes on to assess at the time of day."""
    rows = [row for folder in folders for row in read(folder, "reliability").itertuples(index=False)]
    return sorted(row for row in rows if row.time.year < 2002)


def test_processes_a_dask_cluster_and_shards_give_the_same_results(tmp_path, fleet):
    from distributed import LocalCluster

    command("replay", fleet, fleet, "--out", tmp_path / "one", "--workers", 1)
    expected = results(tmp_path / "one")
    assert len(expected) == len(NAMES) * len(RECORDS)
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        command("replay", fleet, fleet, "--out", tmp_path / "dask", "--scheduler", cluster.scheduler_address)
    assert results(tmp_path / "dask") == expected
    for shard in range(2):
        with Daemon(tmp_path / f"shard{shard}", fleet, "--shard", f"{shard}/2") as daemon:
            own = [entry["name"] for entry in json.loads(daemon.get("/api/structures")[1])["structures"]]
            assert 0 < len(own) < len(NAMES)
            elsewhere = next(name for name in NAMES if name not in own).replace(" ", "%20")
            assert f"shard {1 - shard}/2" in daemon.post(elsewhere, RECORDS)[1]["error"]
            for name in own:
                daemon.post(name.replace(" ", "%20"), RECORDS)
            daemon.stop()
    assert results(tmp_path / "shard0/data", tmp_path / "shard1/data") == expected


def test_a_further_shard_takes_its_share_and_moves_nothing_else():
    moves = [(shard_of(f"bridge {i}", 3), shard_of(f"bridge {i}", 4)) for i in range(1000)]
    assert all(after in (before, 3) for before, after in moves)
    assert 200 < sum(after == 3 for _, after in moves) < 300


def test_no_structure_is_given_anothers_recording(tmp_path, monkeypatch, caplog):
    def shares(*inputs):
        found = inputs_by_structure(["pier", "pier.2", "deck"], [*map(Path, inputs)])
        return [[path.name for path in paths] for paths in found.values()]

    monkeypatch.chdir(tmp_path)
    Path("in/deck").mkdir(parents=True)
    for file in "in/pier.csv", "in/pier.2.csv", "in/deck/2020.csv", "in/Deck-2021.txt", "weather.csv":
        Path(file).touch()
    assert shares("in") == [["pier.csv"], ["pier.2.csv"], ["deck"]]
    assert caplog.text.count("No structure reads") == 1 and "Deck-2021.txt" in caplog.text
    assert shares("in/pier.csv", "in/pier.2.csv", "in/deck") == shares("in")
    assert shares("in/**/*.csv", "weather.csv") == [
        [own, "weather.csv"] for own in ("pier.csv", "pier.2.csv", "2020.csv")
    ]
    assert "Every structure reads weather.csv." in caplog.text
    assert shares("in", "pier_2021.csv") == [["pier.csv", "pier_2021.csv"], ["pier.2.csv"], ["deck"]]
    with pytest.raises(InputError, match="no recording for 'deck'"):
        shares("in/*.csv")

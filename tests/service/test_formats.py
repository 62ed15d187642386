"""Parquet files of an earlier format are brought up to date or read as they stand. Later ones are refused."""

import json
import shutil
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest
from services import Daemon, read
from support import command, free_port

from shm_daemon.monitor.results import DATASETS, ReliabilityRow, Results
from shm_daemon.storage import migration
from shm_daemon.storage.files import NewerFormatError
from shm_daemon.storage.formats import WIDENED, version_of
from shm_daemon.storage.parquet import ParquetWriter
from shm_daemon.storage.tables import VERSION, VERSION_KEY, schema
from shm_daemon.views.history import History

DOUBTED = ReliabilityRow(17 * 10**14, "m", "g", "instant", 0.0, 0.1, 1.28, 0.1, False, "subset", "It is odd.")


@pytest.fixture
def data(tmp_path):
    """The sample, with two more segments, as a long history has."""
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    first = tmp_path / "data/reliability/part-beam-00000000.parquet"
    for name in "part-gone-00000000", "part-gone-00000001":
        shutil.copy(first, first.with_stem(name))
    return tmp_path / "data"


def contents(folder):
    """SQLite makes its side files even for a reader."""
    kept = (path for path in folder.rglob("*.*") if not path.name.endswith(("-wal", "-shm")))
    return {path: path.read_bytes() for path in kept}


def check_whole(data, before):
    for dataset in WIDENED:
        after = read(data, dataset)
        assert after[before[dataset].columns].equals(before[dataset])
        assert after.drop(columns=before[dataset].columns).isna().all(axis=None)
        assert all(pq.read_schema(path).equals(schema(dataset)) for path in (data / dataset).iterdir())
    assert {version_of(data / dataset / "columns.parquet") for dataset in DATASETS} == {VERSION}


def test_rows_stay_and_a_second_migration_writes_nothing(data, monkeypatch):
    before = {dataset: read(data, dataset) for dataset in WIDENED}
    migration.migrate(data)
    check_whole(data, before)
    monkeypatch.delattr(migration, "write_segment")
    migration.migrate(data)


@pytest.mark.parametrize("done", range(13))
def test_a_migration_that_is_cut_short_leaves_it_readable_and_is_taken_up_again(data, monkeypatch, done):
    before, renames, rename = {dataset: read(data, dataset) for dataset in WIDENED}, [], Path.replace

    def crash(path, target):
        if len(renames) == done:
            raise KeyboardInterrupt
        renames.append(rename(path, target))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", crash)
        patch.setattr(Path, "unlink", lambda *_, **__: None)  # a killed process tidies nothing
        migration.migrate(data)
    for dataset, rows in before.items():
        assert read(data, dataset)[rows.columns].equals(rows)
        assert duckdb.sql(f"SELECT count(time) FROM '{data / dataset}/*.parquet'").fetchall() == [
            (len(rows),)
        ]
    migration.migrate(data)
    check_whole(data, before)


def test_a_damaged_segment_does_not_hold_the_others_back(data):
    (data / "reliability/part-gone-00000001.parquet").write_bytes(b"damaged")
    migration.migrate(data)
    assert version_of(data / "reliability/part-gone-00000000.parquet") == VERSION


def test_a_summary_gives_way_and_a_new_doubt_reaches_readers_and_charts(data):
    old = History(data, "gone", store=True).view()
    assert old["reliability"] and not old["problems"] and list(data.glob("summaries/gone.reliability.*"))
    migration.migrate(data)
    assert History(data, "gone", store=True).view() == old
    writer, results = ParquetWriter(data, "gone"), Results()
    writer.restore({"reliability": (1, 1)})
    results.add("reliability", DOUBTED)
    writer.write(results)
    assert read(data, "reliability").doubt.dropna().tolist() == [DOUBTED.doubt]
    drawn = History(data, "gone").view()["reliability"]
    assert [doubt for series in drawn for doubt in series.get("doubt", ()) if doubt] == [DOUBTED.doubt]


def test_commands_that_only_read_take_format_1_as_it_stands(data, tmp_path):
    before = contents(data)
    assert not command("report", data, "--out", tmp_path / "report.html").stderr
    assert json.loads(command("status", data, "beam", "--json").stdout)["reliability"][0]["method"] is None
    command("replay", tmp_path / "beam.toml", data, "--out", tmp_path / "out")
    command("move", "beam", "--from", data, "--to", tmp_path / "new/data")
    assert contents(data) == before
    assert "doubt" in read(tmp_path / "out", "reliability")


def test_a_daemon_migrates_a_folder_that_a_structure_was_moved_into(data, tmp_path):
    (other := tmp_path / "other.toml").write_text((tmp_path / "beam.toml").read_text())
    with Daemon(tmp_path / "old", other) as daemon:
        daemon.post("other", {"time": 1_600_000_000, "core": 10.0}, "?wait=true")
        daemon.stop()
    command("move", "other", "--from", daemon.data, "--to", data)
    before = len(read(data, "reliability"))
    with Daemon(tmp_path, tmp_path / "beam.toml", other, "--workers", 1) as daemon:
        daemon.wait_for_records("other", 1)
        daemon.stop()
    assert "Rebuilding" not in daemon.log
    assert {version_of(path) for path in (data / "reliability").iterdir()} == {VERSION}
    after = read(data, "reliability")
    assert len(after) > before and "doubt" in after and "other" in set(after.structure)


def stamp_as_later(path):
    pq.write_table(pq.read_table(path).replace_schema_metadata({VERSION_KEY: str(VERSION + 1)}), path)


def test_a_later_format_is_refused_and_left_untouched(data, tmp_path):
    stamp_as_later(data / "life/columns.parquet")
    before, beam = contents(data), tmp_path / "beam.toml"
    for arguments in (
        ["run", beam, "--data", data, "--http", f"127.0.0.1:{free_port()}"],
        ["report", data, "--out", tmp_path / "report.html"],
        ["replay", beam, data, "--out", tmp_path / "out"],
        ["move", "beam", "--from", data, "--to", tmp_path / "new"],
    ):
        said = command(*arguments, status=1, timeout=60).stderr
        assert f"format version {VERSION + 1}, from a later release" in said
    assert contents(data) == before


def test_one_later_segment_stops_the_migration_before_it_begins(data):
    stamp_as_later(data / "forecasts/part-beam-00000000.parquet")
    before = contents(data)
    with pytest.raises(NewerFormatError):
        migration.migrate(data)
    assert contents(data) == before

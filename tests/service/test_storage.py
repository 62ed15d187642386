import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from services import Daemon, read
from support import command

from shm_daemon.monitor.results import ReadingRow, Results
from shm_daemon.plugin import Action, Record
from shm_daemon.storage import checkpoint, parquet
from shm_daemon.storage.entries import decode, encode
from shm_daemon.storage.files import NewerFormatError
from shm_daemon.storage.journal import Addition, Journal

NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
VALUES = NUMBERS | st.text() | st.lists(st.floats(), min_size=1).map(np.array)
ACTIONS = st.none() | st.builds(Action, st.text(), st.none() | st.text(), st.none() | NUMBERS)


@given(st.dictionaries(st.text(), VALUES), ACTIONS, st.none() | st.text())
def test_any_record_comes_back_from_the_journal_as_it_was(values, action, note):
    back = decode(5, 7, encode(Record(5, values, action, note, note, 7)))
    np.testing.assert_equal(back.values, values)
    assert (back.time, back.action, back.id, back.note, back.received) == (5, action, note, note, 7)


def test_everything_stored_is_stamped_and_a_later_format_is_refused(tmp_path, monkeypatch):
    parquet.create_datasets(tmp_path)
    assert pq.read_schema(tmp_path / "readings/columns.parquet").metadata[b"shm_daemon.format"] == b"2"
    Journal(tmp_path, writable=True).close()
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(NewerFormatError):
        Journal(tmp_path, writable=True)
    with monkeypatch.context() as later:
        later.setattr(checkpoint, "VERSION", checkpoint.VERSION + 1)
        checkpoint.save(tmp_path / "state", {})
    with pytest.raises(NewerFormatError):
        checkpoint.load(tmp_path / "state")


@pytest.mark.parametrize("seed", range(4))
def test_rows_written_after_a_checkpoint_are_undone_whatever_the_segments(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(parquet, "SEGMENT_ROWS", 10)
    generator, writer = np.random.default_rng(seed), parquet.ParquetWriter(tmp_path, "007.a/b")
    written, saved = 0, (0, writer.state())
    for _ in range(30):
        results, count = Results(), int(generator.integers(1, 14))
        results.add("readings", *(ReadingRow(n, "y", float(n)) for n in range(written, written + count)))
        writer.write(results)
        written += count
        if generator.random() < 0.4:
            saved = (written, writer.state())
        elif generator.random() < 0.5 and saved[0]:
            written, writer = saved[0], parquet.ParquetWriter(tmp_path, "007.a/b")
            writer.restore(saved[1])
        assert read(tmp_path, "readings").value.tolist() == list(range(written))


def test_a_data_folder_of_format_1_opens_whole_and_carries_on(tmp_path):
    """The sample is never made again: a change that breaks this test needs a migration."""
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    with Daemon(tmp_path, tmp_path / "beam.toml") as daemon:
        assert daemon.post("beam", {"time": 1_600_000_000, "y": 10.0})[1]["repeated"] == 1
        daemon.post("beam", {"time": 1_600_000_020, "core": 10.0})
        parameter = daemon.wait_for_records("beam", 14)["parameters"][0]
        daemon.stop()
    assert "Rebuilding" not in daemon.log
    assert read(daemon.data, "readings").value.dropna().tolist() == [10.0] * 11 + [1, 2, 3, 10]
    assert parameter["sd"] == pytest.approx((1 + 10 * 4 + 2 * 100) ** -0.5, rel=0.2)
    command("replay", tmp_path / "beam.toml", daemon.data, "--out", tmp_path / "again")
    for dataset in "readings", "rejected":
        assert len(read(tmp_path / "again", dataset)) == len(read(daemon.data, dataset)) > 0


def test_a_note_is_no_part_of_a_records_identity_though_the_first_release_made_it_so(tmp_path, monkeypatch):
    def add(value, *notes):
        positions = journal.add(
            [Addition("s", Record(1, {"y": value}, note=note), True) for note in notes], 2
        )
        return [position is not None for position in positions]

    with closing(Journal(tmp_path, writable=True)) as journal:
        with monkeypatch.context() as earlier:
            earlier.setattr("shm_daemon.storage.journal.finding", lambda entry, body: body)
            assert add(1.0, "first") == [True]
        assert add(1.0, "first") == [False]
        assert add(2.0, "north", "south") == [True, True] and add(2.0, "checked", None) == [False, False]

import os
import shutil
import signal
import time
from contextlib import closing

import numpy as np
import pytest
from services import Daemon, read
from support import command, wait_for

from shm_daemon.monitor.results import ReadingBlock, ReadingRow, Results
from shm_daemon.storage import checkpoint
from shm_daemon.storage.journal import Journal
from shm_daemon.storage.parquet import ParquetWriter, segment_paths
from shm_daemon.storage.retention import Retention

GAUGE = """built = 2020-01-01
keep_raw = "1 s"
[channels]
strain = { rate = 300 }
core = { inspection = true }
[features.cycles]
type = "rainflow"
channel = "strain"
window = "1 min"
moments = { cubed = 3 }
[models.m]
type = "formula"
parameters.x = { dist = "normal", mean = 10, sd = 1 }
observe.core = { of = "x", sd = 0.1 }
"""


def minute(index):
    samples = np.random.default_rng(index).normal(0, 1, 18_000).round(3)
    return {"time": 1_600_000_000 + 60 * index, "strain": samples.tolist()}


def test_raw_samples_expire_and_what_they_showed_does_not(tmp_path):
    (path := tmp_path / "gauge.toml").write_text(GAUGE)
    (whole := tmp_path / "whole.toml").write_text(GAUGE.replace('keep_raw = "1 s"', ""))
    with Daemon(tmp_path, path, whole) as daemon:

        def send(*records):
            for name in "gauge", "whole":
                daemon.post(name, list(records))

        def raw_rows_left():
            send({"core": 10.0})
            time.sleep(1)
            with closing(Journal(daemon.data)) as journal:
                return sum(
                    "strain" in getattr(entry, "values", {}) for _, entry in journal.scan("gauge", False)
                )

        send(*map(minute, range(3)))
        wait_for(lambda: raw_rows_left() == 0)
        path.write_text(GAUGE.replace("cubed = 3", "cubed = 4"))
        daemon.process.send_signal(signal.SIGHUP)
        assert "expired" in wait_for(lambda: daemon.metric("shm_structure_file_errors") and daemon.log)
        path.write_text(GAUGE.replace("sd = 0.1", "sd = 0.2"))  # this model needs no raw samples
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "rebuilt: ['m']" in daemon.log)
        daemon.stop()
        checkpoint.checkpoint_path(daemon.data, "gauge").write_bytes(b"damaged")
        daemon.start()
        send(minute(3), minute(4))
        daemon.stop()
        readings = read(daemon.data, "readings").groupby(["structure", "channel"]).value
        assert readings.sum()["gauge", "cubed"] == pytest.approx(readings.sum()["whole", "cubed"], rel=1e-12)
        assert readings.count()["gauge", "core"] == readings.count()["whole", "core"]
        assert readings.count()["gauge", "strain"] <= 36_000 < readings.count()["whole", "strain"]
        assert "expired" in command("replay", path, daemon.data, "--out", tmp_path / "out", status=2).stderr
        shutil.rmtree(daemon.data / "checkpoints")
        daemon.ready = False
        daemon.start()
        wait_for(lambda: "expired" in daemon.get("/readyz")[1])
    kept = read(daemon.data, "readings").query("structure == 'gauge' and channel == 'cubed'")
    assert len(kept) == readings.count()["whole", "cubed"]


def test_emptied_segments_are_merged_and_a_crash_doubles_nothing(tmp_path, monkeypatch):
    writer, results = ParquetWriter(tmp_path, "s"), Results()
    for index in range(6):
        results.add_block(ReadingBlock(index * 10**8, "raw", 1000, np.zeros(60_000)))
        results.add("readings", ReadingRow(index * 10**8, "feature", float(index)))
        writer.write(results)
    Journal(tmp_path, writable=True).close()
    checkpoint.save(
        checkpoint.checkpoint_path(tmp_path, "s"), {"playback": {"position": 0}, "writer": writer.state()}
    )
    for now in 10**15, 5 * 10**15, 10**15 + 10**7, 10**15 + 2 * 10**7, 10**15 + 3 * 10**7:
        Retention(tmp_path, "s").tend(now, 10**6, ["raw"])  # a clock that leaps makes nothing old
    assert len(segment_paths(tmp_path, "readings", "s")) == 6
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):

        def crash(path, real=os.unlink):
            if str(path).endswith("3.parquet"):
                raise KeyboardInterrupt
            real(path)

        patch.setattr(os, "unlink", crash)
        Retention(tmp_path, "s").tend(2 * 10**15, 10**6, ["raw"])
    Retention(tmp_path, "s").tend(2 * 10**15, 10**6, ["raw"])
    assert read(tmp_path, "readings").value.tolist() == [0, 1, 2, 3, 4, 5]
    assert len(segment_paths(tmp_path, "readings", "s")) == 1

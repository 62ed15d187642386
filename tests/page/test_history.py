"""Thinning keeps what matters, and summaries give the same picture as the rows that they stand for."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shm_daemon.monitor.results import AlertRow, ReadingBlock, ReadingRow, ReliabilityRow, Results
from shm_daemon.plugin import DAY, SECOND, YEAR
from shm_daemon.storage import parquet
from shm_daemon.storage.parquet import ParquetWriter, segment_paths
from shm_daemon.views.history import BUCKETS, History
from shm_daemon.views.summaries import FOLDER, Keeper
from shm_daemon.views.thinning import Shape, thin_by_age, thin_evenly

START = 30 * YEAR
SEGMENT = 60_000
STEP = 600 * SECOND


@given(st.integers(0, 10**6), st.integers(1, 6000), st.sampled_from([1, 10**6, 10**11]), st.integers(1, 5))
@settings(max_examples=40)
def test_thinning_in_steps_keeps_real_rows_with_each_series_ends_and_extremes(seed, count, step, pieces):
    generator, shape = np.random.default_rng(seed), Shape(("name",), ("value",), "value")
    whole = pa.table(
        {
            "time": generator.permutation(count) * step - 10**13,
            "name": generator.choice(["a", "b", "rare"], count, p=[0.6, 0.399, 0.001]),
            "value": generator.standard_cauchy(count),
        }
    )
    kept = whole.slice(0, 0)
    for part in np.array_split(np.arange(count), pieces):
        kept = thin_by_age(pa.concat_tables([kept, whole.take(part)]), shape)
    drawn, rows = thin_evenly(kept, shape, 10).to_pandas(), whole.to_pandas()
    assert len(drawn) <= 3 * 4 * 10
    assert len(drawn.merge(rows)) == len(drawn)
    assert drawn.groupby("name").agg(["min", "max"]).equals(rows.groupby("name").agg(["min", "max"]))
    assert (drawn.name == "rare").sum() == (rows.name == "rare").sum()


def write(writer, dataset, *rows):
    results = Results()
    results.add(dataset, *rows)
    writer.write(results)


def record(folder, segments, seed=0, keeper=None):
    """A sensor with one spike in each segment and, between them, an inspection. Gives the sensor's values."""
    values = np.random.default_rng(seed).normal(size=(segments, SEGMENT))
    values[:, 1234] = 50 + seed + np.arange(segments)
    writer = ParquetWriter(folder, "deck")
    for number, block in enumerate(values):
        time = START + number * SEGMENT * STEP
        inspection = ReadingRow(time + 7, "caliper", 18.0, note=f"Visit {number}")
        write(writer, "readings", ReadingBlock(time, "strain", SECOND / STEP, block), inspection)
        if keeper:
            keeper.follow(writer.state())
    return values


def series(view, channel):
    return next(each for each in view["readings"] if each["channel"] == channel)


def test_every_spike_and_inspection_of_a_long_history_is_drawn(tmp_path):
    values = record(tmp_path, 8, keeper=Keeper(tmp_path, "deck"))
    view = History(tmp_path, "deck", seconds=0).view()
    strain = series(view, "strain")
    assert view["unread"] == 0 and view["thinned"] == ["readings"]
    assert len(strain["time"]) <= 4 * BUCKETS
    assert set(values[:, 1234]) | {values.min(), values[0, 0], values[-1, -1]} <= set(strain["value"])
    assert strain["value"] == values.ravel()[(np.array(strain["time"]) - START) // STEP].tolist()
    assert series(view, "caliper")["note"] == [f"Visit {number}" for number in range(8)]


def test_a_recent_span_is_drawn_finely_across_the_summary_and_the_open_segment(tmp_path):
    values = record(tmp_path, 3, keeper=Keeper(tmp_path, "deck"))
    end = START + values.size * STEP
    write_after = ParquetWriter(tmp_path, "deck")
    write_after.restore({"readings": [3, 0]})
    write(write_after, "readings", ReadingRow(end, "strain", 0.5))
    history = History(tmp_path, "deck", store=True)
    assert history.spans == [365, 30, 1]
    assert series(history.view(1), "strain")["value"] == [*values[-1, -DAY // STEP :], 0.5]
    assert np.diff(series(history.view(365), "strain")["time"]).max() < 4 * DAY


def test_summarised_segments_are_not_read_again(tmp_path):
    record(tmp_path, 4)
    first = History(tmp_path, "deck", store=True).view()
    segment_paths(tmp_path, "readings", "deck")[0].write_bytes(b"damaged")
    again = History(tmp_path, "deck").view()
    assert not again["problems"]
    assert max(series(again, "strain")["value"][:200]) == max(series(first, "strain")["value"][:200]) >= 50


def test_without_time_it_says_what_is_unread_and_catches_up_in_steps(tmp_path):
    record(tmp_path, 5)
    unread = [History(tmp_path, "deck", seconds=0, store=True).view()["unread"] for _ in range(4)]
    assert unread == [3, 2, 1, 0]


@pytest.mark.parametrize("fault", ["rewritten", "shortened", "damaged summary"])
def test_a_summary_that_no_longer_fits_is_not_believed(tmp_path, fault):
    values = record(tmp_path, 4, keeper=Keeper(tmp_path, "deck"))
    if fault == "damaged summary":
        (summary,) = (tmp_path / FOLDER).iterdir()
        summary.write_bytes(summary.read_bytes()[:-20])
    else:
        ParquetWriter(tmp_path, "deck").restore({})
        values = record(tmp_path, 4 if fault == "rewritten" else 2, seed=100)
    spikes = {value for value in series(History(tmp_path, "deck").view(), "strain")["value"] if value > 10}
    assert spikes == set(values[:, 1234])


def test_a_damaged_segment_is_reported_and_does_not_stop_the_keeper(tmp_path):
    record(tmp_path, 3)
    segment_paths(tmp_path, "readings", "deck")[0].write_bytes(b"damaged")
    Keeper(tmp_path, "deck").follow(ParquetWriter(tmp_path, "deck").state() | {"readings": [3, 0]})
    (problem,) = History(tmp_path, "deck").view()["problems"]
    assert "readings/" in problem


def test_forecasts_and_wrong_clocks_stay_out_of_the_past(tmp_path):
    writer = ParquetWriter(tmp_path, "deck")
    rows = [ReliabilityRow(START, "m", "l", "instant", years, 0.1, 4 - years, 0, False) for years in (0, 3)]
    write(writer, "reliability", *rows)
    write(writer, "readings", ReadingRow(START, "a", 1.0), ReadingRow(START * 4, "a", 2.0, flag="clock"))
    view = History(tmp_path, "deck").view()
    assert view["reliability"][0]["beta"] == [4]
    assert view["readings"] == [{"channel": "a", "time": [START], "value": [1]}]


def test_a_flapping_sensor_cannot_push_out_a_limits_alert(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "SEGMENT_ROWS", 3000)
    writer = ParquetWriter(tmp_path, "deck")
    write(writer, "alerts", AlertRow(START, "yielding", "flange", None, "firing", "The one that counts."))
    for batch in range(3):
        times = (START + (3000 * batch + np.arange(1, 3001)) * STEP).tolist()
        write(writer, "alerts", *(AlertRow(time, "sensor_spike", None, "a", "firing", "") for time in times))
    alerts = History(tmp_path, "deck", store=True).view()["alerts"]
    assert len(alerts) == 1000
    assert alerts[0]["summary"] == "The one that counts." and alerts[-1]["time"] == times[-1]

"""Channels with a rate, and several files at once."""

import gzip
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shm_daemon.config.structure import parse_structure
from shm_daemon.errors import InputError
from shm_daemon.plugin import SECOND, parse_time
from shm_daemon.sources.files import read_files

START = parse_time("2024-01-01")
FAST = "channels.a.rate = 100\nchannels.b.rate = 100"
SLOW = "channels.a = {}\nchannels.b = {}"


def table(indices, rate=100, digit=1):
    """Each sample's value is its number, so its true time is known whatever was written."""
    times = (START + np.floor(np.asarray(indices) * SECOND / rate / digit + 1e-6).astype(int) * digit).astype(
        "M8[us]"
    )
    return "time,a,b\n" + "".join(
        f"{time}Z,{n},{-n}\n" for time, n in zip(times.astype(str), indices, strict=True)
    )


def assert_in_place(outcome, indices, rate=100, within=1):
    times, values = outcome.samples("a")
    assert values.tolist() == list(indices)
    assert np.abs(times - START - values * SECOND / rate).max() <= within


def test_blocks_are_bounded_and_hold_all_channels(read):
    outcome = read(FAST, table(range(40_000)))
    assert [[len(block) for block in r.values.values()] for r in outcome.records] == [[16_384] * 2] * 2 + [
        [7232] * 2
    ]
    assert_in_place(outcome, range(40_000))


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.sampled_from([(100, 1), (100, 10_000), (128, 1000), (30, 1000), (3, 1), (51_200, 1), (0.1, SECOND)]),
    st.lists(st.tuples(st.integers(300, 1500), st.integers(1, 5000)), min_size=1, max_size=4),
)
def test_a_gap_of_any_length_starts_a_block(read, clock, pieces):
    rate, digit = clock
    indices = []
    for length, gap in pieces:
        first = indices[-1] + 1 + gap if indices else 0
        indices += range(first, first + length)
    outcome = read(f"channels.a.rate = {rate}", table(indices, rate, digit))
    assert len(outcome.records) == len(pieces)
    assert_in_place(outcome, indices, rate, within=digit + 1)


@pytest.mark.parametrize(
    "indices",
    [
        range(12, 40_000),
        [*range(207), *range(1013, 1500)],
        [*range(100), *range(120, 300)],
        range(7),
        range(13, 31),
    ],
)
def test_coarse_times_are_spaced_by_the_rate(read, indices):
    assert_in_place(read("channels.a.rate = 20", table(indices, 20, SECOND)), indices, 20)


def test_bursts_with_one_time_each(read):
    indices = [burst * 60_000 + n for burst in range(4) for n in range(500)]
    assert_in_place(read(FAST, table(indices, 100, 60 * SECOND)), indices)


def test_jitter_is_evened_out_and_drift_is_followed(read):
    jitter = np.random.default_rng(0).integers(-2000, 2000, 3000)
    rows = "".join(f"{START + n * 10_000 + shift},{n}\n" for n, shift in enumerate(jitter))
    assert len(read(FAST, "time,a\n" + rows).records) == 1
    assert_in_place(read(FAST, table(range(30_000), 100.01)), range(30_000), 100.01, within=5001)


@pytest.mark.parametrize(
    ("rate", "digit"), [(50, 1), (200, 1), (101, 1), (1, 1), (95, SECOND), (20, SECOND), (200, SECOND)]
)
def test_a_contradicted_rate_is_refused(read, rate, digit):
    with pytest.raises(InputError, match=f"it has {rate} rows a second, but the channel's rate is 100"):
        read(FAST, table(range(2000), rate, digit))


def test_missing_and_bad_samples_are_nan_and_move_nothing(read):
    outcome = read(FAST, "time [s],a,b\n0,1,1\n0.01,,\n0.02,bad,3\n0.03,<1,4\n0.04,5,5")
    (record,) = outcome.records
    np.testing.assert_array_equal(
        list(record.values.values()), [[1, np.nan, np.nan, np.nan, 5], [1, np.nan, 3, 4, 5]]
    )
    assert len(outcome.rejections) == 2


def test_rows_without_times_need_a_start(read):
    outcome = read(FAST, "a,b\n0,0\n1,1\n2,2,2\n3,3", start=START)
    assert_in_place(outcome, [0, 1, 3])
    with pytest.raises(InputError, match="--start"):
        read(FAST, "a,b\n0,0")


@pytest.mark.parametrize("end", ["\r\r\n", "\n\n"])
@pytest.mark.parametrize("row", ["{0}", "{0},{0}", "{0} {0}"])
def test_a_blank_line_after_every_row_does_not_halve_the_rate(read, end, row):
    lines = [row.replace("{0}", "a", 1).format("b"), *map(row.format, range(50))]
    outcome = read(FAST, end.join(lines), start=START)
    assert_in_place(outcome, range(50))
    assert len(outcome.records) == 1 and not outcome.rejections


def test_two_rates_and_single_readings_in_one_table_come_in_order(read):
    rows = [f"{n / 100},{n},{'' if n % 10 else n},{'' if n % 2000 else n}" for n in range(6000)]
    keys = "channels.a.rate = 100\nchannels.b.rate = 10\nchannels.heat = {}"
    outcome = read(keys, "\n".join(["time,a,b,heat", *rows]), start=START)
    assert_in_place(outcome, range(6000))
    assert [len(block) for block in outcome.values("b")] == [200] * 3
    assert [(time[17:19], *values) for time, values in outcome.rows] == [
        (second, name) for second in ("00", "20", "40") for name in ("heat", "a", "b")
    ]


def test_the_long_layout_and_logged_messages_give_blocks(read):
    rows = [f"{START + n * 10_000},{name},{n}" for n in range(300) for name in "ab"]
    messages = [json.dumps({"time": START + n * 10_000, "a": [n, n + 1, n + 2]}) for n in range(0, 300, 3)]
    long = read(FAST, "\n".join(["time,channel,value", *rows]))
    assert [list(record.values) for record in long.records] == [["a", "b"]]
    assert_in_place(long, range(300))
    assert_in_place(read(FAST, "\n".join(messages)), range(300))


@pytest.mark.parametrize("keys", [FAST, SLOW])
def test_overlapping_files_give_each_sample_once(read, keys):
    spans = range(15_000, 36_000), range(20_000), range(100, 200), range(35_999, 37_000), range(20_000)
    assert_in_place(read(keys, *map(table, spans)), range(37_000))


def test_one_file_fills_the_hole_in_another(read):
    outcome = read(FAST, table([*range(100), *range(200, 300)]), table(range(50, 250)))
    assert_in_place(outcome, range(300))


def test_repeats_within_a_file_all_count(read):
    assert read(SLOW, table([0, 0, 1]), table([0, 0, 0, 1, 2])).values("a") == [0, 0, 0, 1, 2]
    assert read(FAST, table([*range(50), *range(40, 90)])).samples("a")[1].tolist() == [
        *range(50),
        *range(40, 90),
    ]


def test_rows_that_differ_count_and_an_added_column_is_kept(read):
    assert read(SLOW, "age,a,b\n1,10,4", "age,a,b\n1,10,3").values("a") == [10, 10]
    assert read(SLOW, "age,a,id\n1,10,x", "age,a,id\n1,10,y").values("a") == [10, 10]
    assert [r.values for r in read(SLOW, "age,a\n1,10", "age,a,b\n1,10,3").records] == [{"a": 10}, {"b": 3}]


def test_files_in_any_order_merge_by_time(read):
    assert read(SLOW, table([2, 0, 1])).values("a") == [0, 1, 2]
    assert read(SLOW, table([0, 10**11, 2, 4]), table([1, 3, 5])).values("a") == [0, 1, 2, 3, 4, 5, 10**11]
    assert read(SLOW, table([3, 2, 1]), table([4, 3, 2])).values("a") == [1, 2, 3, 4]


def test_two_recordings_without_dates_are_not_laid_over_each_other(read):
    with pytest.raises(InputError, match="its own --start"):
        read(FAST, "time,a\n0,1\n0.01,2", "time,a\n0,5\n0.01,6")


def test_folders_and_patterns(read, tmp_path):
    (tmp_path / "later").mkdir()
    (tmp_path / "later/a.csv.gz").write_bytes(gzip.compress(table([2, 3]).encode()))
    (tmp_path / "b [1].CSV").write_text(table([0, 1]))
    for name in ("README.txt", "bridge.toml", ".hidden.csv", "photo.jpg", "~$book.xlsx"):
        (tmp_path / name).write_text("not data")
    fractions = []
    assert read(SLOW, tmp_path, tmp_path / "b [1].CSV", progress=fractions.append).values("a") == [0, 1, 2, 3]
    assert fractions[-1] == 1
    assert read(SLOW, tmp_path / "**/*.gz").values("a") == [2, 3]
    with pytest.raises(InputError, match="no such file"):
        read_files(parse_structure("built = 2000-01-01\n" + SLOW), [tmp_path, tmp_path / "*.tsv"])


def test_a_long_file_is_streamed_with_progress(tmp_path):
    (path := tmp_path / "long.csv").write_text("a\n" + "0.12345678901234567\n" * 2_000_000)
    fractions = []
    records = read_files(
        parse_structure("built = 2000-01-01\n" + FAST), [path], start=0, progress=fractions.append
    )
    tracemalloc.start()
    count = sum(len(record.values["a"]) for record in records)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2_000_000
    assert peak < path.stat().st_size / 2
    assert fractions == sorted(fractions)
    assert len(set(fractions)) > 10


def test_json_states_rates_and_units_as_messages_do(read):
    rows = [
        '"a": [1, 2], "rate": 100',
        '"a": [3, 4], "rate": "50 Hz"',
        '"a": {"value": [5, 6], "fs": 200}, "rate": 100',
        '"a": {"value": [7, 8], "unit": "cm", "fs": 100}, "rate": 50, "unit": "m"',
        '"a": [9, 10], "unit": "m"',
        '"gap": {"value": 11, "units": "cm"}',
        '"gap": {"value": 12, "unit": "kN"}',
    ]
    outcome = read(
        'channels.a = { unit = "mm", rate = 100 }\nchannels.gap.unit = "mm"',
        "\n".join(f'{{"age": {age}, {row}}}' for age, row in enumerate(rows, 1)),
    )
    assert outcome.samples("a")[1].tolist() == [1, 2, 70, 80, 9000, 10_000]
    assert outcome.values("gap") == [110]
    reasons = " ".join(rejection.reason for rejection in outcome.rejections)
    assert all(part in reasons for part in ("come at 50 Hz", "come at 200 Hz", "kN, which cannot"))

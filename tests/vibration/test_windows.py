import copy

import numpy as np
import pytest

from shm_daemon.plugin import SECOND, ChannelInfo, Context, Findings, InputError, Record
from shm_plugins.signals.trace import decimated
from shm_plugins.signals.windows import Windows, WindowSettings, detrended

START = 1_700_000_000_123_000


def windows(rates=(100, 100), highest=None, window="60 s", **settings):
    channels = {name: ChannelInfo(rate=rate) for name, rate in zip("abc", rates, strict=False)}
    return Windows(
        WindowSettings(window=window, **settings), Context(channels=channels), [*channels], highest
    )


def blocks(signal, size=100, rate=100, start=START):
    return [
        Record(start + round(first / rate * SECOND), {name: row[first : first + size]})
        for first in range(0, signal.shape[1], size)
        for name, row in zip("abc", signal, strict=False)
    ]


def feed(gatherer, records):
    return [window for record in records for window in gatherer.add(record, Findings())]


def noise(seconds, seed=0):
    return np.random.default_rng(seed).standard_normal((2, seconds * 100))


def joined(closed):
    return np.hstack([window.samples for window in closed])


@pytest.mark.parametrize("size", [1, 70, 100, 12_000])
def test_a_window_closes_with_its_last_sample(size):
    signal, gatherer = noise(120), windows()
    closed = feed(gatherer, blocks(signal, size))
    assert [window.time - START for window in closed] == [59_990_000, 119_990_000]
    np.testing.assert_allclose(joined(closed), signal, atol=1e-14)
    assert gatherer.finish() == []


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("highest", [None, 8])
def test_order_overlap_and_restarts_change_nothing(seed, highest):
    generator, signal = np.random.default_rng(seed), noise(180, seed)
    expected = feed(windows(highest=highest), blocks(signal, 18_000))
    records = blocks(signal, int(generator.integers(20, 300)))
    records += [record for record in blocks(signal, 137) if generator.random() < 0.3]
    first, *rest = records
    rest.sort(key=lambda record: record.time + generator.uniform(0, 20 * SECOND))
    gatherer, closed = windows(highest=highest), []
    for record in [first, *rest]:
        closed += feed(gatherer, [record])
        if generator.random() < 0.05:
            state, gatherer = copy.deepcopy(gatherer.state()), windows(highest=highest)
            gatherer.restore(state)
    np.testing.assert_allclose(joined(closed), joined(expected), atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("jitter", [4_000, 20_000])
def test_jittered_stamps_leave_no_holes_and_channels_come_into_step(seed, jitter):
    generator, ramp = np.random.default_rng(seed), np.tile(np.arange(60_000.0), (2, 1))
    records = [
        Record(record.time + int(generator.integers(-jitter, jitter)), record.values)
        for record in blocks(ramp)
        if generator.random() > 0.02
    ]
    late = joined(feed(windows(), records)[-3:])
    assert np.isnan(late).mean() < 0.06
    assert np.nanmax(np.abs(late[0] - late[1])) == 0
    assert np.nanmax(np.abs(np.diff(late) - 1)) == 0


def test_a_clock_that_runs_fast_keeps_to_its_stamps():
    ramp = np.tile(np.arange(120_000.0), (2, 1))
    closed = feed(windows(), blocks(ramp, rate=100.05))
    assert len(closed) == 19
    assert abs(closed[-1].samples[0, -1] - 19 * 60 * 100.05) < 12
    assert np.nanmax(np.abs(np.diff(joined(closed), axis=0))) <= 1


def test_a_gap_and_a_dead_channel_are_missing_not_zero():
    signal = noise(100) + 5
    records = [r for r in blocks(signal) if "a" in r.values and r.time != START + 10 * SECOND]
    records[3] = Record(records[3].time + 10_000, {"a": records[3].values["a"][1:]})
    (window,) = feed(windows(), records)
    assert np.isnan(window.samples[1]).all()
    assert np.flatnonzero(np.isnan(window.samples[0])).tolist() == [300, *range(1000, 1100)]
    (stuck,) = feed(windows(), blocks(signal * [[1], [0]] + 9.81))
    assert np.isnan(stuck.samples[1]).all()


def test_a_block_for_a_closed_window_is_flagged():
    records, gatherer, findings = blocks(noise(100)), windows(), Findings()
    assert len(feed(gatherer, records[:20] + records[21:])) == 1
    assert gatherer.add(records[20], findings) == []
    assert findings.unused == {"a": "late"}


def test_a_block_that_straddles_a_closed_window_is_flagged_unless_that_part_is_a_repeat():
    signal, gatherer, findings = noise(100), windows(), Findings()
    feed(gatherer, [r for r in blocks(signal) if "b" in r.values or r.time != START + 59 * SECOND])
    state, gatherer = copy.deepcopy(gatherer.state()), windows()
    gatherer.restore(state)
    gatherer.add(Record(START + 59 * SECOND, dict(zip("ab", signal[:, 5900:6100], strict=True))), findings)
    assert findings.unused == {"a": "partly_late"}


def test_a_channel_that_sends_long_blocks_is_waited_for():
    signal = noise(240)
    slow = [r for r in blocks(signal, 12_000) if "b" in r.values]
    fast = [r for r in blocks(signal) if "a" in r.values]
    closed = feed(windows(), [slow[0], *fast, slow[1]])
    np.testing.assert_allclose(joined(closed), signal, atol=1e-14)


def test_a_stamp_from_the_future_spoils_one_window_only():
    signal = noise(240)
    records = blocks(signal)
    wild = [Record(START + hours * 3600 * SECOND, {"a": signal[0, :100]}) for hours in (5, 9)]
    closed = feed(windows(), records[:150] + wild + records[150:])
    assert [bool(np.isfinite(window.samples).all()) for window in closed] == [True, False, False, True, True]


def test_bursts_of_recording_fill_whole_windows():
    signal, gatherer = noise(60), windows()
    for start in START, START + 3_611_370_000, START + 7_000_000_001:
        (window,) = feed(gatherer, blocks(signal, start=start))
        np.testing.assert_allclose(window.samples, signal, atol=1e-14)


def test_silence_closes_a_window_but_a_backlog_does_not():
    gatherer, now = windows(), START + 9_000 * SECOND
    for second, record in enumerate(blocks(noise(40))):
        assert feed(gatherer, [record]) + gatherer.tick(now + second * SECOND) == []
    assert len(gatherer.tick(now + 200 * SECOND)) == 1


def test_thinning_keeps_the_band_and_stops_aliases():
    times = np.arange(20_000) / 100
    for frequency in 0.3, 2, 3.99:
        wave = np.sin(2 * np.pi * frequency * times) + 1e3
        assert np.abs(decimated(wave, 10) - wave[::10])[12:-12].max() < 3e-4
    for frequency in 6.01, 9, 21, 47:
        assert np.abs(decimated(np.sin(2 * np.pi * frequency * times), 10))[12:-12].max() < 10 ** (-72 / 20)


def test_channels_of_different_rates_share_a_grid():
    gatherer = windows((100, 250), highest=4)
    waves = {name: np.sin(7 * np.arange(60 * rate) / rate) for name, rate in (("a", 100), ("b", 250))}
    (window,) = feed(gatherer, [Record(START, waves)])
    assert window.rate == 10
    assert np.abs(window.samples - np.sin(7 * np.arange(600) / 10))[:, 12:-12].max() < 3e-4


def test_the_checkpoint_holds_only_thinned_samples():
    gatherer = windows(highest=4)
    feed(gatherer, blocks(noise(30)))
    assert sum(trace["sums"].size + trace["edges"].size for *_, trace in gatherer.state()["open"]) < 700


def test_detrending_ignores_gaps():
    line = 3 + 0.2 * np.arange(50.0)[None]
    line[0, 5:30] = np.nan
    np.testing.assert_allclose(detrended(line), line * 0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": (None,)}, "Set channels.a.rate"),
        ({"rates": (100, 128), "highest": 20}, "no common grid"),
        ({"highest": 60}, "nothing above 50 Hz"),
        ({"window": "0.5 s"}, "too short"),
        ({"window": "1 year"}, "too long"),
    ],
)
def test_unusable_settings_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        windows(**options)

"""The newest and the strongest events of each feature, with waveforms cut down to what a chart can show."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from shm_daemon.arrays import Array
from shm_daemon.storage.parquet import segment_paths
from shm_daemon.views.thinning import times_of
from shm_daemon.views.titles import Row

_NEWEST, _STRONGEST = 12, 3
_MOST_SEGMENTS = 100
"""Only the newest are searched, so that the time taken does not grow with the history."""
_QUIET = 0.03
"""Of the peak. Most of the quiet at each end is left out, or a blast would be a sliver of its chart."""


def events(folder: Path, structure: str, readings: pa.Table, buckets: int) -> list[Row]:
    """Oldest first. A feature NAME is taken to give each event's size as the channel NAME_peak."""
    places: dict[str, dict[int, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in segment_paths(folder, "waveforms", structure)[-_MOST_SEGMENTS:]:
        index = _read(path, ["time", "feature"])
        for time, feature in set(zip(times_of(index).tolist(), index["feature"].to_pylist(), strict=True)):
            places[feature][time].append(path)
    found, wanted = {}, set[Path]()
    for feature, paths in places.items():
        own = readings.filter(pc.starts_with(readings["channel"], f"{feature}_"))
        for time in _chosen(own.filter(pc.equal(own["channel"], f"{feature}_peak"))):
            rows = (
                own.filter(pa.array(times_of(own) == time)).select(["channel", "value", "note"]).to_pylist()
            )
            values = {row["channel"]: row["value"] for row in rows}
            found[time, feature] = {
                "time": time,
                "feature": feature,
                "values": values,
                "note": rows[0]["note"],
            }
            wanted.update(paths.get(time, ()))
    waves: dict[tuple[int, str], list[Row]] = defaultdict(list)
    for path in sorted(wanted):
        table = _read(path)
        for place, key in enumerate(zip(times_of(table).tolist(), table["feature"].to_pylist(), strict=True)):
            if key in found:
                row = {name: table[name][place].as_py() for name in ("channel", "unit", "rate")}
                samples = table["values"][place].values.to_numpy(zero_copy_only=False)
                waves[key].append(row | {"lead": table["start"][place].value - key[0], "samples": samples})
    return [found[key] | {"traces": _traces(waves[key], buckets)} for key in sorted(found)]


def _read(path: Path, columns: list[str] | None = None) -> pa.Table:
    with pq.ParquetFile(path) as file:
        return file.read(columns, use_threads=False)


def _chosen(peaks: pa.Table) -> set[int]:
    times, sizes = times_of(peaks), peaks["value"].to_numpy()
    return {*np.sort(times)[-_NEWEST:].tolist(), *times[np.argsort(sizes)[-_STRONGEST:]].tolist()}


def _traces(waves: list[Row], buckets: int) -> list[Row]:
    """`seconds` count from the event's time. A value of None is a gap."""
    sizes = [np.fmax(np.abs(wave["samples"]), 0) for wave in waves]
    least = _QUIET * max((size.max(initial=0) for size in sizes), default=0)
    strong = np.concatenate([np.zeros(0, int), *(np.flatnonzero(size >= least) for size in sizes)])
    if not len(strong):
        return []
    margin = (strong.max() - strong.min()) // 4 + 10
    first, traces = max(strong.min() - margin, 0), []
    for wave in waves:
        kept = first + _extremes(wave["samples"][first : strong.max() + margin], buckets)
        seconds = np.round(wave["lead"] / 1e6 + kept / wave["rate"], 6).tolist()
        values = [None if np.isnan(value) else float(f"{value:.6g}") for value in wave["samples"][kept]]
        traces.append(
            {"channel": wave["channel"], "unit": wave["unit"], "seconds": seconds, "values": values}
        )
    return traces


def _extremes(samples: Array, buckets: int) -> np.typing.NDArray[np.intp]:
    """The places of each bucket's lowest and highest sample, and of the start of each gap."""
    width, missing = -(-len(samples) // buckets) or 1, np.isnan(samples)
    rows = np.pad(samples, (0, -len(samples) % width), constant_values=np.nan).reshape(-1, width)
    starts = np.arange(len(rows)) * width
    lowest = starts + np.nan_to_num(rows, nan=np.inf).argmin(axis=1)
    highest = starts + np.nan_to_num(rows, nan=-np.inf).argmax(axis=1)
    gaps = np.flatnonzero(missing & ~np.append(False, missing[:-1]))[:buckets]
    return np.unique(np.concatenate([lowest, highest, gaps]))

"""Loading the status page of a structure with ten years of history, beside DuckDB on the same files.

    python benchmarks/page_load.py [SECONDS_BETWEEN_ASSESSMENTS]

At the default of 10 s that is 31.6 million assessments, each with a limit, a parameter and a reading. They
are made up and written straight into a running daemon's folder, which is temporary and takes under 1 GB.
It needs the dev extra and Chromium.
"""

import json
import shutil
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import duckdb
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from playwright.sync_api import sync_playwright

from shm_daemon.plugin import SECOND, YEAR
from shm_daemon.storage.parquet import SEGMENT_ROWS
from shm_daemon.storage.tables import schema
from shm_daemon.views.summaries import FOLDER, Summary

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from services import Daemon

STRUCTURE = """
built = 2000-01-01
assess_every = "1 y"
channels.gauge = { unit = "mm" }
[models.wear]
type = "formula"
filter = "kalman"
parameters.depth = { dist = "normal", mean = 10, sd = 1 }
observe.gauge = { of = "depth", sd = 1 }
limits.worn = { margin = "13.5 - depth", alert_below_beta = 3 }
"""
DATASETS = ("reliability", "parameters", "readings")
HISTORY = "/page/structures/deck/history"
DIP = 1.25
"""One assessment in all the years has this index."""
DRAWN = """() => new Promise((done) => {
    const look = () => {
        const charts = [...document.querySelectorAll(".chart")];
        const full = (chart) => [...chart.querySelectorAll(".line, .dots")]
            .some((path) => path.getAttribute("d").split(",").length > 200);
        if (charts.length < 3 || !charts.every(full)) return requestAnimationFrame(look);
        const lowest = Math.min(...charts[0].figure.layers.flatMap(({ look, points }) =>
            look === "series" ? points.map(({ y }) => y) : []));
        requestAnimationFrame(() => setTimeout(() => done([performance.now() / 1000, lowest])));
    };
    look();
})"""
"""The time until each chart has its history and a frame has been painted, and the lowest index in it."""


def write_history(folder: Path, step: int) -> int:
    """Segment 0 is left to the daemon."""
    count, generator = 10 * YEAR // step, np.random.default_rng(0)
    start = time.time_ns() // 1000 - 10 * YEAR
    for number, first in enumerate(range(0, count, SEGMENT_ROWS), 1):
        places = np.arange(first, min(first + SEGMENT_ROWS, count))
        depth = 8 + 2 * places / count + generator.integers(-20, 20, len(places)) / 1000
        depth = depth.round(3)
        beta = np.where(places == count // 3, DIP, 13.5 - depth)
        values = {
            "reliability": {
                "limit_state": "worn",
                "horizon_years": 0.0,
                "beta": beta,
                "probability": 10**-beta,
            },
            "parameters": {"name": "depth", "q05": depth - 0.3, "q50": depth, "q95": depth + 0.3},
            "readings": {
                "channel": "gauge",
                "value": generator.normal(depth).round(2),
                "predicted": depth,
                "predicted_sd": 1.0,
            },
        }
        for dataset, own in values.items():
            columns = {"time": start + places * step, "structure": "deck", "model": "wear"} | own
            arrays = [
                pa.array(value, field.type)
                if isinstance(value := columns.get(field.name), np.ndarray)
                else pa.repeat(pa.scalar(value, field.type), len(places))
                for field in schema(dataset)
            ]
            pq.write_table(
                pa.Table.from_arrays(arrays, schema=schema(dataset)),
                folder / dataset / f"part-deck-{number:08d}.parquet",
                compression="zstd",
                use_dictionary=[name for name in columns if name != "time"],
                column_encoding={"time": "DELTA_BINARY_PACKED"},
            )
    return count


def timed(work: Callable[[], object], times: int = 1) -> float:
    """The median wall time."""
    spans = []
    for _ in range(times):
        began = time.perf_counter()
        work()
        spans.append(time.perf_counter() - began)
    return statistics.median(spans)


def intake(daemon: Daemon, readers: int) -> float:
    """The time to store a record while this many clients ask for the history without a pause."""
    done = threading.Event()

    def look() -> None:
        while not done.is_set():
            daemon.get(HISTORY)

    threads = [threading.Thread(target=look) for _ in range(readers)]
    for thread in threads:
        thread.start()
    seconds = timed(lambda: daemon.post("deck", {"gauge": 10}), 100)
    done.set()
    for thread in threads:
        thread.join()
    return seconds


def childrens_cpu() -> dict[int, float]:
    used = {}
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            used[child.pid] = sum(child.cpu_times()[:2])
    return used


def browse(daemon: Daemon) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        loads, work = [], []
        for _ in range(5):
            page = browser.new_page()  # with an empty cache
            time.sleep(1)
            began = childrens_cpu()
            page.goto(f"http://{daemon.address}/", wait_until="commit")
            seconds, lowest = page.evaluate(DRAWN)
            assert lowest == DIP
            loads.append(seconds)
            work.append(sum(used - began.get(pid, 0) for pid, used in childrens_cpu().items()))
            page.close()
    print(f"Chromium, from the address to every chart drawn: {statistics.median(loads):.2f} s")
    print(f"  each load: {', '.join(f'{seconds:.2f}' for seconds in loads)}")
    print(f"  CPU of the browser and the daemon together: {statistics.median(work):.2f} s")


def main(step: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        (structure := Path(name) / "deck.toml").write_text(STRUCTURE)
        with Daemon(name, structure) as daemon:
            daemon.post("deck", {"gauge": 10}, "?wait=true")
            count = write_history(daemon.data, step)
            files = list(daemon.data.glob("*/part-*.parquet"))
            size = sum(path.stat().st_size for path in files)
            print(f"{count:,} assessments, {3 * count:,} rows, {len(files):,} files, {size / 1e6:.0f} MB")
            process = psutil.Process(daemon.process.pid)
            memory = process.memory_info().rss
            print(f"First answer with no summaries, partial: {timed(lambda: daemon.get(HISTORY)):.2f} s")
            began = time.process_time()
            for dataset in DATASETS:
                Summary(daemon.data, dataset, "deck").update(float("inf"), store=True)
            kept = sum(path.stat().st_size for path in (daemon.data / FOLDER).iterdir())
            print(f"Summarising, once: {time.process_time() - began:.0f} s of CPU, {kept / 1e3:.0f} kB")
            assert json.loads(daemon.get(HISTORY)[1])["unread"] == 0
            began = sum(process.cpu_times()[:2])
            seconds = timed(lambda: daemon.get(HISTORY), 10)
            print(f"History: {seconds:.3f} s, {(sum(process.cpu_times()[:2]) - began) / 10:.3f} s of CPU")
            browse(daemon)
            quiet, busy = (1000 * intake(daemon, readers) for readers in (0, 4))
            print(f"Storing a record: {quiet:.1f} ms; while four clients load history: {busy:.1f} ms")
            print(f"The daemon grew by {(process.memory_info().rss - memory) / 1e6:.0f} MB")
            query = f"""select time_bucket(interval 18 day, time::timestamp), min(beta), max(beta)
                from '{daemon.data}/reliability/part-*.parquet' group by 1"""
            began = time.process_time()
            duckdb.sql(query).fetchall()
            print(f"DuckDB, the extremes of the index alone: {time.process_time() - began:.1f} s of CPU")


if __name__ == "__main__":
    main(round(float(sys.argv[1] if len(sys.argv) > 1 else 10) * SECOND))

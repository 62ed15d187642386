"""`backup` of a 1 GB journal: idle, and under 100 messages a second. SQLite's own VACUUM INTO is the peer.

The last backup is then restored, and must give the same results.
python benchmarks/backup.py [MEGABYTES]
"""

import json
import sqlite3
import statistics
import sys
import threading
import time
from contextlib import closing
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401
import numpy as np
from formulas import model_text, normal
from services import Daemon, Mosquitto, read
from support import command, wait_for

from shm_daemon.config.structure import parse_structure
from shm_daemon.monitor.results import DATASETS
from shm_daemon.plugin import SECOND, Record
from shm_daemon.sources.broker import Broker
from shm_daemon.sources.publishing import publisher
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.journal import Addition, Journal

BODY = f"""parameters.x = {normal(10, 1)}
observe.y = {{ of = "x", sd = 0.5 }}
limits.g = {{ margin = "x - 9" }}"""
RETIRED = "built = 2000-01-01\nchannels.a.rate = 200"
ROUNDS, RATE = 3, 100


def fill(data, megabytes):
    """The bulk is a retired structure's vibration, so that the daemon need not work through it first."""
    data.mkdir()
    generator, text = np.random.default_rng(0), parse_structure(RETIRED).text
    with closing(Journal(data, writable=True)) as journal:
        journal.add([Addition("retired", Configuration(text, 0))], 0)
        for first in count(1_600_000_000, 10_000):
            with journal.transaction():
                for second in range(first, first + 10_000):
                    record = Record(second * SECOND, {"a": generator.normal(size=200)})
                    journal.add([Addition("retired", record, True)], 0)
            if journal.path.stat().st_size > megabytes * 1e6:
                return


def send(broker, done, numbers):
    generator, began = np.random.default_rng(next(numbers)), time.monotonic()
    with publisher(Broker("127.0.0.1", broker.port)) as publish:
        for sent in count():
            if done.wait(max(began + sent / RATE - time.monotonic(), 0)):
                return
            publish(
                "shm/beam/y",
                json.dumps({"time": 1_600_000_000 + next(numbers), "value": generator.normal(10, 0.5)}),
            )


def timed(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def vacuum(data, out):
    with closing(sqlite3.connect(data / "journal.sqlite")) as database:
        database.execute("VACUUM INTO ?", (str(out),))
    out.unlink()


def main(megabytes="1000"):
    with TemporaryDirectory() as name, Mosquitto((scratch := Path(name)) / "broker") as broker:
        (structure := scratch / "beam.toml").write_text(model_text(BODY, top='assess_every = "1 min"'))
        fill(scratch / "data", int(megabytes))
        idle, busy, peer, numbers = [], [], [], count()
        with Daemon(scratch, structure, broker=broker) as daemon:
            arguments = ["backup", daemon.data, "--out", scratch / "backup.zip"]
            for _ in range(ROUNDS):
                idle.append(timed(command, *arguments))
                (
                    sender := threading.Thread(target=send, args=(broker, done := threading.Event(), numbers))
                ).start()
                time.sleep(1)
                peer.append(timed(vacuum, daemon.data, scratch / "vacuumed"))
                busy.append(timed(command, *arguments))
                done.set()
                sender.join()
            daemon.stop()
        size = (daemon.data / "journal.sqlite").stat().st_size
        for label, seconds in (
            ("idle", idle),
            (f"at {RATE} messages a second", busy),
            ("VACUUM INTO, busy", peer),
        ):
            print(
                f"{size / 1e6:.0f} MB, {label}: {statistics.median(seconds):.1f} s, of {np.round(seconds, 1)}"
            )
        copy = Daemon(scratch / "copy", structure)
        print(f"restore: {timed(command, 'restore', scratch / 'backup.zip', '--data', copy.data):.1f} s")
        with closing(Journal(copy.data)) as journal:
            last = max(entry.time for _, entry in journal.scan("beam") if getattr(entry, "values", None))
        with copy:
            wait_for(lambda: copy.status("beam")["caught_up"])
            copy.stop()
        for dataset in DATASETS:
            ours, theirs = (read(each.data, dataset) for each in (daemon, copy))
            ours, theirs = (rows[rows.time.astype("int64") < last] for rows in (ours, theirs))
            assert ours.reset_index(drop=True).equals(theirs.reset_index(drop=True)), dataset
        print(
            f"Up to the backup, every data set is the same, with {len(read(copy.data, 'readings'))} readings."
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

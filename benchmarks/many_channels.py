"""The whole daemon under 64 channels at 200 Hz, sent over MQTT and analysed by `modes`.

    python benchmarks/many_channels.py [MINUTES [SPEED]]

Each channel sends a JSON block a second on its own topic, through Mosquitto on loopback. The signal is sent
SPEED times faster than real time, and the daemon's CPU time, over all its processes, is set against the
signal's length. Memory is the peak of the processes' summed proportional sizes.
"""

import json
import sys
import tempfile
import threading
import time
from pathlib import Path

import common  # noqa: F401
import numpy as np
import pandas as pd
import psutil
from services import Daemon, Mosquitto
from support import wait_for

from shm_daemon.sources.broker import Broker
from shm_daemon.sources.publishing import publisher
from shm_simulators.ambient import Building, spells

CHANNELS, RATE, STIFFNESS = 64, 200, 3e3
NAMES = [f"a{floor}" for floor in range(1, CHANNELS + 1)]
BUILDING = Building(
    masses=[1] * CHANNELS,
    stiffnesses=[STIFFNESS] * CHANNELS,
    sensors={name: floor for floor, name in enumerate(NAMES, 1)},
    rate=RATE,
    force=0.01,
)
STRUCTURE = "built = 2020-01-01\n" + "".join(f"channels.{name}.rate = {RATE}\n" for name in NAMES)
STRUCTURE += f'features.modes = {{ type = "modes", channels = {NAMES}, window = "10 min" }}\n'


def usage(daemon):
    """CPU seconds, and megabytes that are proportional and resident."""
    parent = psutil.Process(daemon.process.pid)
    family = [parent, *parent.children(recursive=True)]
    sizes = np.sum([(size.pss, size.rss) for size in (each.memory_full_info() for each in family)], axis=0)
    return np.array([sum(sum(each.cpu_times()[:2]) for each in family), *sizes / 1e6])


def send(broker, minutes, speed):
    start, began = int(time.time()) - 60 * minutes, time.monotonic()
    with publisher(Broker("127.0.0.1", broker.port)) as publish:
        for minute, signal in enumerate(spells(BUILDING, 60, minutes, [], seed=0)):
            for second, blocks in enumerate(np.split(signal.round(6), 60, axis=1), 60 * minute):
                time.sleep(max(began + second / speed - time.monotonic(), 0))
                for name, block in zip(NAMES, blocks.tolist(), strict=True):
                    publish(f"shm/tower/{name}", json.dumps({"time": start + second, "values": block}))


def main(minutes=10, speed=5):
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name, "broker")) as broker:
        Path(name, "tower.toml").write_text(STRUCTURE)
        with Daemon(name, Path(name, "tower.toml"), broker=broker) as daemon:
            samples, done = [usage(daemon)], threading.Event()

            def watch():
                while not done.wait(0.2):
                    samples.append(usage(daemon))

            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            send(broker, minutes, speed)
            sent = time.monotonic()
            total = 60 * minutes * CHANNELS
            wait_for(
                lambda: daemon.status("tower").get("counts", {}).get("records", 0) >= total, 60 * minutes
            )
            behind = time.monotonic() - sent
            done.set()
            watcher.join()
            daemon.stop()
            chosen = [("channel", "in", [f"f{mode}" for mode in range(1, 7)])]
            found = pd.read_parquet(daemon.data / "readings", filters=chosen).groupby("channel").value.last()
            checkpoint = sum(path.stat().st_size for path in daemon.data.glob("checkpoints/*"))
    cpu, proportional, resident = np.max(samples, axis=0)
    print(
        f"{minutes} min of signal at {speed} times real time; caught up {behind:.0f} s after the last block"
    )
    print(f"{(cpu - samples[0][0]) / (60 * minutes):.0%} of one core at real time")
    print(f"{proportional:.0f} MB at most ({resident:.0f} MB resident); checkpoint {checkpoint / 1e6:.1f} MB")
    truth = STIFFNESS**0.5 / np.pi * np.sin(np.pi * (np.arange(6) + 0.5) / (2 * CHANNELS + 1))
    print(f"lowest modes {np.sort(found).round(3).tolist()} Hz; true {truth.round(3).tolist()}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

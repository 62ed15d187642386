"""Streams timed messages through Mosquitto while the daemon is killed and the broker restarted."""

import json
import threading
import time

import numpy as np
from services import Daemon, read
from support import command, wait_for

from shm_daemon.monitor.results import DATASETS

GARBAGE = [
    '{"time": %d, "value": ',
    "nan %d",
    '{"time": %d, "value": "ON"}',
    '{"time": "never", "value": %d}',
]
START = 1_600_000_000


def messages(count, generator):
    """Payloads, the valid ones by time, and a number that marks each bad one."""
    payloads, valid, bad = [], {}, []
    for index, value in enumerate(generator.normal(10, 0.5, count).tolist()):
        if generator.random() < 0.01:
            bad.append(str(START + index))
            payloads.append(GARBAGE[index % len(GARBAGE)] % (START + index))
        else:
            valid[START + index] = value
            payloads.append(json.dumps({"time": START + index, "value": value}))
    return payloads, valid, bad


def run(folder, structure, broker, count, kills, restarts, seed=0, arguments=()):
    generator = np.random.default_rng(seed)
    payloads, valid, bad = messages(count, generator)
    events = generator.permutation(["kill"] * kills + ["restart"] * restarts)
    with Daemon(folder, structure, *arguments, broker=broker, ready=False) as daemon:
        wait_for(lambda: daemon.get("/readyz")[0] == 200)
        for event, part in zip(events, np.array_split(payloads, len(events)), strict=True):
            sender = threading.Thread(target=broker.publish, args=("shm/beam/y", *part.tolist()))
            sender.start()
            time.sleep(generator.uniform(0, 0.4) if generator.random() < 0.6 else generator.uniform(1, 5))
            victim = daemon if event == "kill" else broker
            victim.kill() if event == "kill" else broker.stop()
            victim.start()
            sender.join()
        broker.publish("shm/beam", {"time": START + count, "core": 10.0})
        wait_for(
            lambda: any(row["channel"] == "core" for row in daemon.status("beam").get("readings", [])), 900
        )
        daemon.stop()
    readings = read(daemon.data, "readings").query("channel == 'y'")
    seconds = [moment.timestamp() for moment in readings.time]
    assert sorted(zip(seconds, readings.value, strict=True)) == list(valid.items())
    rejected = " ".join(read(daemon.data, "rejected").payload)
    assert all(mark in rejected for mark in bad)
    assert_replay_is_exact(structure, daemon.data)
    return len(valid), len(bad)


def assert_replay_is_exact(structure, data):
    out = data.with_name("replayed")
    command("replay", structure, data, "--out", out, "--overwrite")
    for dataset in DATASETS:
        assert read(out, dataset).equals(read(data, dataset)), dataset

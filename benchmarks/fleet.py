"""Many structures, each with a particle model and a reading every 10 s: delay, memory and processor use.

An assessment is due `assess_every` after the last, and takes in every reading so far. The delay runs from
then until a scrape of /metrics shows it, so it includes up to one polling interval and the scrape's own
time. Two structures are deliberately slow, and are left out of the delays: one has 200,000 particles, and
the other's plugin spins in Python for ever. A first reading costs far
more than later ones and all come at once, so the delays are taken only once the fleet has caught up.

python benchmarks/fleet.py [STRUCTURES] [SECONDS]
"""

import itertools
import json
import sys
import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import common
import numpy as np
import psutil
import troublesome
from formulas import model_text, normal
from services import Daemon, Mosquitto
from support import wait_for

from shm_daemon.sources.broker import Broker
from shm_daemon.sources.publishing import publisher

EVERY, POLL = 10.0, 0.5
BODY = f"""parameters.start = {normal(10, 1)}
parameters.rate = {{ dist = "lognormal", mean = 0.05, cov = 0.5 }}
parameters.load = {{ dist = "gumbel", mean = 4, sd = 0.5 }}
observe.y = {{ of = "start - rate * age", sd = 0.5 }}
limits.g = {{ margin = "start - rate * age - load", alert_below_beta = 3 }}"""


def send(broker, names, done):
    generator, began = np.random.default_rng(0), time.time()
    with publisher(Broker("127.0.0.1", broker.port)) as publish:
        for step in itertools.count():
            if done.wait(max(began + step * EVERY / len(names) - time.time(), 0)):
                return
            message = {"time": time.time(), "value": generator.normal(8.7, 0.5)}
            publish(f"shm/{names[step % len(names)]}/y", json.dumps(message))


def assessed(daemon):
    """By structure, the time that its published probability is for."""
    prefix = 'shm_last_assessment_timestamp_seconds{structure="'
    lines = [
        line.removeprefix(prefix)
        for line in daemon.get("/metrics")[1].splitlines()
        if line.startswith(prefix)
    ]
    return {name: float(value) for name, value in (line.split('"} ') for line in lines)}


def main(count=500, seconds=120):
    names = [f"s{index}" for index in range(count)]
    with TemporaryDirectory() as scratch, Mosquitto(Path(scratch) / "broker") as broker:
        (folder := Path(scratch) / "fleet").mkdir()
        for name in names:
            (folder / f"{name}.toml").write_text(
                model_text(BODY + ("\nparticles = 200_000" if name == "s0" else ""))
            )
        (folder / "stuck.toml").write_text(model_text(BODY).replace('"formula"', '"bad"'))
        with Daemon(
            scratch, folder, broker=broker, ready=False, env=troublesome.installed(scratch)
        ) as daemon:
            wait_for(lambda: len(assessed(daemon)) == count + 1, 600)
            broker.publish("shm/stuck/y", 77)
            done, began = threading.Event(), time.time()
            (sender := threading.Thread(target=send, args=(broker, names, done), daemon=True)).start()
            time.sleep(2 * EVERY)
            while time.time() - np.quantile(list(assessed(daemon).values()), 0.01) > EVERY + 2:
                time.sleep(2)
            print(f"caught up {time.time() - began:.0f} s after the first reading")
            threading.Timer(seconds, done.set).start()
            processes = [main := psutil.Process(daemon.process.pid), *main.children()]
            used = -sum(sum(process.cpu_times()[:2]) for process in processes)
            last, delays = assessed(daemon), []
            while sender.is_alive():
                time.sleep(POLL)
                latest, now = assessed(daemon), time.time()
                delays += [now - (last[name] + EVERY) for name in names[1:] if latest[name] > last[name]]
                last = latest
            used += sum(sum(process.cpu_times()[:2]) for process in processes)
            memory = common.peak_megabytes(main)
    median, high, worst = np.quantile(delays, [0.5, 0.99, 1])
    print(f"{count} structures, {len(delays)} assessments: {memory:.0f} MB, {used / seconds:.2f} cores")
    print(f"delay: median {median:.2f} s, 99 % {high:.2f} s, worst {worst:.2f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

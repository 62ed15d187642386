"""Five years of hourly history sent to a daemon before five live readings, and after them.

python benchmarks/late_history.py
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401
import numpy as np
import psutil
from formulas import model_text, normal
from services import Daemon
from support import wait_for

HOURS = 5 * 8766
MODELS = {
    "a fixed rate": f'parameters.x = {normal(0.4, 0.1)}\nobserve.y = {{ of = "x * age", sd = 0.5 }}',
    "a drifting gap": f'parameters.x = {normal(10, 1, "drift = 0.3")}\nobserve.y = {{ of = "x", sd = 0.5 }}',
}


def load(body, late):
    """Seconds of wall time and of the worker's CPU, and whether the page said that it was catching up."""

    def records(times):
        ages = (np.array(times) - 946_684_800) / 31_557_600
        values = generator.normal(10 if "drift" in body else 0.4 * ages, 0.5, len(times))
        return [{"time": each, "y": value} for each, value in zip(times, values.tolist(), strict=True)]

    def done():
        said.append("catching up" in daemon.get("/page/fleet")[1])
        time.sleep(0.2)
        return (status := daemon.status("beam"))["caught_up"] and status["counts"]["records"] == HOURS + 6

    generator, now, said = np.random.default_rng(0), int(time.time()), []
    history, live = records([now - 3600 * n for n in range(HOURS, 0, -1)]), records([*range(now - 5, now)])
    with TemporaryDirectory() as scratch:
        text = model_text(f'{body}\nlimits.g = {{ margin = "20 - x" }}', top='assess_every = "1 d"')
        (file := Path(scratch) / "beam.toml").write_text(text)
        with Daemon(scratch, file) as daemon:
            (worker,) = psutil.Process(daemon.process.pid).children()
            began, used = time.perf_counter(), sum(worker.cpu_times()[:2])
            for part in (live, history, {}) if late else (history, live, {}):
                daemon.post("beam", part)
            wait_for(done, 900)
            return time.perf_counter() - began, sum(worker.cpu_times()[:2]) - used, any(said)


if __name__ == "__main__":
    for name, body in MODELS.items():
        for late in False, True:
            wall, used, said = load(body, late)
            when, page = "after" if late else "before", "; the page said that it was catching up" * said
            print(f"{name}, history {when}: {wall:.1f} s, {used:.1f} s of CPU{page}", flush=True)

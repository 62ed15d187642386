"""The share of a core that triggers and events take on 64 channels at 200 Hz.

Each channel has two triggers. Each sensor has an `events` feature, with a limit that varies with frequency,
and is shaken once a minute. It times the monitor, from records to rows of results, in CPU time.
"""

import time

import common  # noqa: F401
import numpy as np

from shm_daemon import api
from shm_daemon.plugin import SECOND, Record, parse_time

CHANNELS, RATE, SECONDS = 64, 200, 120
NAMES = [f"c{number}" for number in range(CHANNELS)]


def structure(axes, velocity):
    unit, extra = ("mm/s^2", ', velocity = "mm/s"') if velocity else ("mm/s", "")
    lines = ["built = 2020-01-01"]
    for name in NAMES:
        lines += [
            f'channels.{name} = {{ unit = "{unit}", rate = {RATE} }}',
            f'triggers.{name}_amber = {{ of = "abs({name})", above = 500, severity = "warning" }}',
            f'triggers.{name}_red = {{ of = "abs({name})", above = 5000 }}',
        ]
    for first in range(0, CHANNELS, axes):
        name, own = f"e{first}", NAMES[first : first + axes]
        lines += [
            f'features.{name} = {{ type = "events", channels = {own}, above = 5{extra} }}',
            f'triggers.{name} = {{ of = "{name}_peak / clip({name}_frequency / 2, 5, 20)", above = 1 }}',
        ]
    return "\n".join(lines)


def measure(axes, velocity, size, apart):
    seconds = np.arange(SECONDS * RATE) / RATE
    burst = 1000 * np.exp(-(((seconds % 60 - 20) / 0.3) ** 2)) * np.sin(2 * np.pi * 15 * seconds)
    signals, start = (
        np.random.default_rng(0).normal(burst, 0.3, (CHANNELS, len(burst))),
        parse_time("2024-01-01"),
    )
    records = []
    for first in range(0, len(burst), size):
        values, at = (
            dict(zip(NAMES, signals[:, first : first + size], strict=True)),
            start + first * SECOND // RATE,
        )
        records += [Record(at, {name: values[name]}) for name in NAMES] if apart else [Record(at, values)]
    session = api.loads(structure(axes, velocity))
    import scipy.signal  # noqa: F401  (loaded once in a daemon's life)

    began = time.process_time()
    session.monitor.absorb(records)
    share = (time.process_time() - began) / SECONDS
    assert len(session.table("waveforms")) == CHANNELS * SECONDS // 60
    return share


if __name__ == "__main__":
    print("| Axes a sensor | Integrated | Block | Messages | Share of a core |\n|---|---|---|---|---|")
    for case in [(3, False, 200, False), (3, True, 200, True), (1, True, 200, True), (3, False, 20, False)]:
        axes, velocity, size, apart = case
        words = (
            "yes" if velocity else "no",
            f"{size / RATE:g} s",
            "one a channel" if apart else "one for all",
        )
        print(f"| {axes} | {' | '.join(words)} | {100 * measure(*case):.1f} % |", flush=True)

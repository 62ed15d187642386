"""Messages decoded a second of CPU, by format and by the size of the fleet, beside `json.loads` alone.

python benchmarks/routing.py
"""

import json
import sys
import time
from pathlib import Path

from shm_daemon.config.structure import parse_structure
from shm_daemon.plugin import Record
from shm_daemon.sources.routing import Router

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from gateways import ISO, MESSAGES, NOW, as_bytes

OWN_FORM = as_bytes({"time": f"{ISO}Z", "value": 21.5})


def rate(work, messages):
    best = float("inf")
    for _ in range(3):
        began = time.process_time()
        for index in range(10_000):
            work(*messages[index % len(messages)])
        best = min(best, time.process_time() - began)
    return 10_000 / best


def measure(title, count, keys, topic, payload):
    """NAME stands for each structure's name. Each also has a channel with a wildcard of its own."""
    names = [f"s{number}" for number in range(count)]
    text = f'built = 2000-01-01\nchannels.temp = {{{keys}}}\nchannels.wind.topic = "masts/NAME/+"'
    router = Router([parse_structure(text.replace("NAME", name), Path(f"{name}.toml")) for name in names])
    messages = [
        (topic.replace("NAME", name), payload.replace(b"north", name.encode()), NOW) for name in names
    ]
    for message in messages:
        [(_, (record, _))] = router.route(*message)
        assert isinstance(record, Record)
    print(f"{title:<36}{count:>11}{rate(router.route, messages):>12,.0f}")


def main():
    print(f"{'':<36}{'structures':>11}{'a second':>12}")
    print(f"{'json.loads alone':<47}{rate(json.loads, [(OWN_FORM,)]):>12,.0f}")
    for count in 1, 500:
        measure("the daemon's own form", count, "", "shm/NAME/temp", OWN_FORM)
        shared = 'topic = "gw", format = "influx", where.site = "NAME"'
        measure("influx, all on one topic", count, shared, "gw", as_bytes(MESSAGES["influx"]))
    for kind, message in MESSAGES.items():
        measure(kind, 1, f'topic = "gw/+", format = "{kind}"', "gw/NAME", as_bytes(message))


if __name__ == "__main__":
    main()

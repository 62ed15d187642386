"""QoS 1 messages journaled a second, and memory, beside a bare paho client that stores nothing.

Each drains a backlog that Mosquitto has queued for it.
python benchmarks/intake.py
"""

import json
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import common
import numpy as np
import paho.mqtt.client as mqtt
import psutil
from formulas import model_text, normal
from services import Daemon, Mosquitto, program
from support import wait_for

COUNT, BATCH = 100_000, 20_000
BODY = f"""parameters.x = {normal(10, 1)}
observe.y = {{ of = "x", sd = 0.5 }}
limits.g = {{ margin = "x - 9" }}"""


def queue(broker, topic):
    values = np.random.default_rng(0).normal(10, 0.5, COUNT).round(3).tolist()
    lines = [json.dumps({"time": 1_600_000_000 + i / 1000, "value": value}) for i, value in enumerate(values)]
    arguments = [program("mosquitto_pub"), *f"-h 127.0.0.1 -p {broker.port} -q 1 -t {topic} -l".split()]
    for start in range(0, COUNT, BATCH):
        subprocess.run(arguments, input="\n".join(lines[start : start + BATCH]), text=True, check=True)


def rate(count):
    """Messages a second, from the first sight of any until all have come."""
    first, began = wait_for(count), time.perf_counter()
    while count() < COUNT:
        time.sleep(0.2)
    return (COUNT - first) / (time.perf_counter() - began)


def bare(broker):
    seen, subscribed = [], []
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "bare", clean_session=False, manual_ack=True)
    client.on_message = lambda _, __, message: seen.append(client.ack(message.mid, 1))
    client.on_subscribe = lambda *_: subscribed.append(client.disconnect())
    client.connect("127.0.0.1", broker.port)
    client.subscribe("bare", 1)
    client.loop_forever()
    queue(broker, "bare")
    client.reconnect()
    client.loop_start()
    found = rate(lambda: len(seen))
    client.disconnect()
    client.loop_stop()
    return found


def main():
    with TemporaryDirectory() as scratch, Mosquitto(Path(scratch) / "broker") as broker:
        (structure := Path(scratch) / "beam.toml").write_text(model_text(BODY))
        with Daemon(scratch, structure, broker=broker) as daemon:
            daemon.stop()
            queue(broker, "shm/beam/y")
            daemon.ready = False
            daemon.start()
            journaled = rate(lambda: daemon.metric("shm_mqtt_messages_total"))
            daemon.wait_for_records("beam", COUNT)
            memory = common.peak_megabytes(psutil.Process(daemon.process.pid))
        print(f"shm-daemon: {journaled:.0f} messages a second, in {memory:.0f} MB with its worker")
        print(f"a bare client: {bare(broker):.0f} messages a second")


if __name__ == "__main__":
    main()

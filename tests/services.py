"""Real services on loopback: Mosquitto (or the embedded broker where it is absent) and the daemon."""

import json
import os
import shutil
import signal
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import ExitStack, closing
from pathlib import Path

import pyarrow.dataset
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import COMMAND, free_port, wait_for

from shm_daemon.sources.broker import Broker
from shm_daemon.sources.embedded import embedded_broker
from shm_daemon.sources.publishing import publisher


def find_program(name):
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")


def program(name):
    """An outside program. CI installs them all; elsewhere a test that needs a missing one skips."""
    if not (path := find_program(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def listening(port):
    with closing(socket.socket()) as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def http(url, body=None, headers=None):
    """The status and text of the answer; (0, "") if there is none."""
    if body is not None and not isinstance(body, bytes):
        body = json.dumps(body).encode()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, body, headers or {}), timeout=120) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read().decode()
    except OSError:
        return 0, ""


def read(folder, dataset):
    return pyarrow.dataset.dataset(Path(folder) / dataset).to_table().to_pandas()


class Process:
    """A child process that is started on entry and never outlives its `with`."""

    process = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()

    def launch(self, arguments, log, **options):
        self.log_path = Path(log)
        with self.log_path.open("a") as file:
            self.process = subprocess.Popen(list(map(str, arguments)), stdout=file, stderr=file, **options)

    @property
    def log(self):
        return self.log_path.read_text()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(120) == 0, self.log


class Publishing:
    @property
    def url(self):
        return f"mqtt://127.0.0.1:{self.port}"

    def publish(self, topic, *payloads):
        with publisher(Broker("127.0.0.1", self.port)) as send:
            for payload in payloads:
                send(topic, payload if isinstance(payload, str | bytes) else json.dumps(payload))


class Mosquitto(Process, Publishing):
    def __init__(self, folder, settings="allow_anonymous true", queue=1_000_000):
        self.queue = queue
        self.folder, self.port, self.settings = Path(folder), free_port(), settings
        self.folder.mkdir(parents=True, exist_ok=True)

    def start(self):
        (self.folder / "mosquitto.conf").write_text(
            f"listener {self.port} 127.0.0.1\n{self.settings}\n"
            f"persistence true\npersistence_location {self.folder}/\n"
            f"max_queued_messages {self.queue}\nmax_inflight_messages 1000\nset_tcp_nodelay true\n"
            + ("user root\n" if os.geteuid() == 0 else "")
        )
        self.launch([program("mosquitto"), "-c", self.folder / "mosquitto.conf"], self.folder / "log")
        wait_for(lambda: listening(self.port))


class Embedded(ExitStack, Publishing):
    def __enter__(self):
        self.port = self.enter_context(embedded_broker(f"embedded://127.0.0.1:{free_port()}")).port
        return self


def any_broker(folder):
    return Mosquitto(folder) if find_program("mosquitto") else Embedded()


class Daemon(Process):
    """`shm-daemon run`, with its data in `folder`/data."""

    def __init__(self, folder, *arguments, broker=None, ready=True, host="127.0.0.1", **options):
        self.folder, self.data, self.port = Path(folder), Path(folder) / "data", free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.arguments = [*arguments, "--data", self.data, "--http", f"{host}:{self.port}"]
        self.arguments += ["--broker", broker.url] if broker else []
        self.ready, self.options = ready, options

    def start(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        self.launch([COMMAND, "run", *self.arguments], self.folder / "daemon.log", **self.options)
        wait_for(lambda: self._answers("/readyz" if self.ready else "/healthz"))

    def _answers(self, path):
        assert self.process.poll() is None, self.log
        return self.get(path)[0] == 200

    def get(self, path):
        return http(f"http://{self.address}{path}")

    def post(self, structure, body, query="", headers=None):
        status, text = http(f"http://{self.address}/api/structures/{structure}/records{query}", body, headers)
        return status, json.loads(text)

    def status(self, structure):
        return json.loads(self.get(f"/api/structures/{structure}")[1])

    def wait_for_records(self, structure, count):
        """The status, once the monitor has taken or rejected this many."""

        def done():
            status = self.status(structure)
            counts = status.get("counts", {"records": 0, "rejected": 0})
            return counts["records"] + counts["rejected"] >= count and status["caught_up"] and status

        return wait_for(done, 180)

    def metric(self, name, /, **labels):
        """The one sample with these labels, or None."""
        found = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        assert len(found) <= 1
        return found[0] if found else None

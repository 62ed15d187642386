"""A webhook on loopback, and Alertmanager and Prometheus as `deploy/` sets them up."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlencode

from services import Process, http, program
from support import ROOT, free_port, wait_for

DEPLOY = ROOT / "deploy"
EXAMPLE = DEPLOY / "structures/example.toml"


def shipped(name, target, replacements):
    """A copy of a file of `deploy/`, with its addresses and paths turned into the test's own."""
    text = (DEPLOY / name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(text)
    return target


class Hook:
    """It is down until `start`. `answer` gives the status for a document; those given 200 are `taken`."""

    def __init__(self):
        self.port, self.taken, self.requests, self.server = free_port(), [], [], None
        self.visits = []
        self.url, self.answer = f"http://127.0.0.1:{self.port}/hooks/s3cret", lambda document: 200

    def start(self):
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                document = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                hook.requests.append((self.path, self.headers))
                if (status := hook.answer(document)) == 200:
                    hook.taken.append(document)
                self.send_response(status)
                self.send_header("Location", hook.url)
                self.end_headers()

            def do_GET(self):
                hook.visits.append(self.path)
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self.server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.server:
            self.server.shutdown()
            self.server.server_close()


class Server(Process):
    def __init__(self, folder):
        self.folder, self.address = folder, f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.address}"

    def serve(self, name, configuration, *arguments):
        options = [f"--config.file={configuration}", f"--web.listen-address={self.address}", *arguments]
        self.launch([program(name), *options], self.folder / "log")
        wait_for(lambda: http(f"{self.url}/-/ready")[0] == 200)


class Alertmanager(Server):
    def __init__(self, folder, hook):
        super().__init__(folder)
        self.hook = hook

    def start(self):
        changes = {"http://replace-me.invalid/alerts": self.hook.url}
        file = shipped("alertmanager/alertmanager.yml", self.folder / "alertmanager.yml", changes)
        self.serve(
            "prometheus-alertmanager", file, f"--storage.path={self.folder}", "--cluster.listen-address="
        )

    def active(self):
        return json.loads(http(f"{self.url}/api/v2/alerts")[1])


class Prometheus(Server):
    def __init__(self, folder, daemon, alertmanager):
        super().__init__(folder)
        self.changes = {
            "shm-daemon:9464": daemon.address,
            "alertmanager:9093": alertmanager.address,
            "15s": "1s",
        }

    def start(self):
        file = shipped("prometheus/prometheus.yml", self.folder / "prometheus.yml", self.changes)
        shutil.copy(DEPLOY / "prometheus/rules.yml", self.folder)
        self.serve("prometheus", file, f"--storage.tsdb.path={self.folder}/data")

    def get(self, path, **parameters):
        status, text = http(f"{self.url}/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, text
        return json.loads(text)["data"]

    def query(self, expression):
        return self.get("query", query=expression)["result"]

"""No backlog of legal messages, and no single message, can stop the daemon or swell its history."""

import gzip
import resource
import subprocess
from pathlib import Path

import numpy as np
from gateways import cp_sens_block, cp_sens_metadata
from paho.mqtt import publish
from services import Daemon, read
from support import COMMAND, wait_for

GAUGE = 'built = 2000-01-01\nchannels = { y = {}, a = { rate = 100, topic = "a/data", format = "cp-sens" } }'


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))


def test_a_backlog_that_unpacks_a_thousandfold_and_outsize_messages(tmp_path, mosquitto):
    (file := tmp_path / "gauge.toml").write_text(GAUGE)
    block = gzip.compress(cp_sens_block(np.zeros(1_750_000)))
    with Daemon(tmp_path, file, broker=mosquitto, preexec_fn=capped) as daemon:
        daemon.stop()
        mosquitto.publish("a/metadata", cp_sens_metadata())
        mosquitto.publish("a/data", *[block] * 50)
        publish.single("shm/gauge/y", bytes(200_000_000), 1, hostname="127.0.0.1", port=mosquitto.port)
        unknown = dict.fromkeys(map(str, range(500_000)), 1)
        mosquitto.publish("shm/gauge", {"y": 1, **unknown}, {"y": 2, "note": "n" * 10**7}, bytes(17_000_000))
        daemon.start()
        wait_for(lambda: daemon.metric("shm_mqtt_messages_total") == 54, 240)
        peak = int(Path(f"/proc/{daemon.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0])
        daemon.stop()
    reasons = read(daemon.data, "rejected").reason.tolist()
    assert (
        len(reasons) == 3 and max(map(len, reasons)) < 2000 and peak < 500_000
    )  # kB; the blocks alone are 700,000
    assert "499995 more unknown" in reasons[0] and "note" in reasons[1] and "at most" in reasons[2]
    assert (daemon.data / "structures/gauge.json").stat().st_size < 20_000


def test_a_start_on_a_full_disk_says_so(tmp_path, beam):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    arguments = [COMMAND, "run", beam, "--data", tmp_path / "data", "--http", "127.0.0.1:0"]
    done = subprocess.run(arguments, capture_output=True, text=True, preexec_fn=no_room)
    assert done.returncode and "full" in done.stderr and "journal.sqlite" in done.stderr

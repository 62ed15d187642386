"""A daemon that sees nothing says so."""

import time

import psutil
import troublesome
from receivers import EXAMPLE, Hook
from services import Daemon, Embedded, Mosquitto
from support import wait_for

from shm_daemon.service import blindness, condition
from shm_daemon.service import daemon as daemons
from shm_daemon.service.settings import DaemonSettings
from shm_daemon.sources.broker import Broker

WALL = 'built = 2000-01-01\nchannels.gap = { topic = "site", where = { wall = "north" } }'


def test_unrouted_messages_and_a_stopped_structure_are_alerts_and_stop_the_heartbeat(tmp_path):
    def told(name):
        return [each["state"] for each in hook.taken if each["name"] == name]

    (wall := tmp_path / "wall.toml").write_text(WALL)
    with Mosquitto(tmp_path / "broker") as broker, Hook().start() as hook, Hook().start() as pulse:
        options = ["--webhook", hook.url, "--heartbeat", pulse.url, "--heartbeat-every", "1 s"]
        with Daemon(tmp_path, wall, *options, broker=broker) as daemon:
            broker.publish("site", *[{"wall": "North", "gap": 1}] * 10)
            wait_for(lambda: len(pulse.visits) >= 2)
            # A worker that takes the structure up cannot clear this away.
            (obstacle := daemon.data / "readings/part-wall-00000007.parquet").mkdir()
            psutil.Process(daemon.process.pid).children()[0].kill()
            wait_for(lambda: told("structure_stopped") and told("messages_unrouted"))
            code, reason = daemon.get("/healthz")
            assert code == 503 and "wall has stopped" in reason
            assert daemon.metric("shm_alert_firing", name="structure_stopped", severity="critical") == 1
            beats = len(pulse.visits)
            time.sleep(1.5)
            assert len(pulse.visits) == beats and told("structure_stopped") == ["firing"]
            obstacle.rmdir()
            broker.publish("site", {"wall": "north", "gap": 1})
            wait_for(lambda: len(pulse.visits) > beats and daemon.get("/healthz")[0] == 200)
            wait_for(lambda: told("structure_stopped") == told("messages_unrouted") == ["firing", "resolved"])


def test_the_death_of_the_embedded_broker_is_unhealthy_and_in_time_an_alert(tmp_path, monkeypatch):
    monkeypatch.setattr(blindness, "_UNREACHABLE_SECONDS", 0)
    broker = Embedded().__enter__()
    address = Broker("127.0.0.1", broker.port)
    daemon = daemons.Daemon(DaemonSettings([EXAMPLE], tmp_path, ("", 0), address, "3.1.1", embedded=True))
    with broker, daemon.running():
        wait_for(lambda: daemon.step() or not condition.unready(daemon))
        assert not list(blindness.Blindness(daemon).changes())
        broker.close()
        wait_for(
            lambda: daemon.step() or condition.unhealthy(daemon) == ["the embedded broker does not answer"]
        )
        ((_, (row,)),) = blindness.Blindness(daemon).changes()
    assert (row.name, row.state) == ("broker_unreachable", "firing")


def test_the_page_says_that_it_is_catching_up(tmp_path):
    text = 'built = 2000-01-01\nchannels.y = {}\nmodels.m.type = "bad"'
    (file := tmp_path / "slow.toml").write_text(text)
    with Daemon(tmp_path, file, env=troublesome.installed(tmp_path)) as daemon:
        daemon.post("slow", {"y": 77})
        wait_for(lambda: "it is catching up" in daemon.get("/page/fleet")[1])
        (tmp_path / "go on").touch()
        wait_for(lambda: "catching up" not in daemon.get("/page/structures/slow")[1])

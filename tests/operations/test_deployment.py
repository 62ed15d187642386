"""The files of `deploy/`, run by the real programs."""

import json
import re
import shutil
import signal
import subprocess
import time

import yaml
from paho.mqtt import subscribe
from receivers import DEPLOY, EXAMPLE, Alertmanager, Hook, Prometheus, shipped
from services import Daemon, Mosquitto, listening, program
from support import COMMAND, wait_for
from typer.main import get_command

from shm_daemon.cli.main import app
from shm_daemon.service import metrics
from shm_daemon.service.notifications import notifier


def run(name, *arguments, **options):
    done = subprocess.run([program(name), *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def rules():
    return yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"][0]["rules"]


class ShippedMosquitto(Mosquitto):
    def start(self):
        changes = {
            "listener 1883": f"user root\nlistener {self.port} 127.0.0.1",  # `user` counts only for root
            "/mosquitto/data": self.folder,
        }
        file = shipped("mosquitto/mosquitto.conf", self.folder / "mosquitto.conf", changes)
        self.launch([program("mosquitto"), "-c", file], self.folder / "log")
        wait_for(lambda: listening(self.port))


def test_an_alert_reaches_people_through_an_outage_and_a_kill(tmp_path):
    def reading(value, at=None):
        broker.publish("shm/example/opening", *({"time": at or time.time(), "value": each} for each in value))

    def pending(receiver):
        return daemon.metric("shm_notifications_pending", receiver=receiver)

    def states(hook):
        return [each["state"] for each in hook.taken if each["name"] == "unseating"]

    with (
        ShippedMosquitto(tmp_path / "broker") as broker,
        Hook() as late,
        Hook().start() as steady,
        Hook() as people,
        Alertmanager(tmp_path / "manager", people) as manager,
        Daemon(
            tmp_path,
            *(EXAMPLE, "--webhook", late.url, "--webhook", steady.url),
            *("--alertmanager", manager.url, "--alerts-topic", "alerts"),
            broker=broker,
        ) as daemon,
        Prometheus(tmp_path / "prometheus", daemon, manager) as prometheus,
    ):
        reading([9.5], at=(mistaken := int(time.time())))
        wait_for(
            lambda: states(steady) and manager.active() and pending("webhook-1") and not pending("webhook-2")
        )
        assert daemon.metric("shm_notifications_failed_total", receiver="webhook-1") > 0
        assert "s3cret" not in daemon.get("/metrics")[1]

        daemon.kill()
        shutil.rmtree(daemon.data / "checkpoints", ignore_errors=True)  # so that it plays the alert again
        daemon.start()
        late.start()
        people.start()
        labels = {
            "alertname": "unseating",
            "structure": "example",
            "model": "bearing",
            "severity": "critical",
        }
        wait_for(lambda: labels in [alert["labels"] for each in people.taken for alert in each["alerts"]])
        # Only now, since Alertmanager forgets an alert that ends before it is delivered.
        daemon.post("example", {"time": mistaken, "action": "withdraw"})
        reading([5.0] * 3)
        wait_for(lambda: len(states(late)) >= 2 and len(states(steady)) >= 2)
        assert states(late) == states(steady) == ["firing", "resolved"]
        wait_for(lambda: pending("mqtt-1") == 0)
        retained = subscribe.simple(
            "alerts/example/unseating/bearing/-", hostname="127.0.0.1", port=broker.port
        )
        assert json.loads(retained.payload) in late.taken and b'"resolved"' in retained.payload

        run("promtool", "check", "metrics", input=daemon.get("/metrics")[1])
        check_dashboard(prometheus)
        assert {rule["health"] for rule in prometheus.get("rules")["groups"][0]["rules"]} == {"ok"}
        for name in set(re.findall(r"shm_\w+", " ".join(rule["expr"] for rule in rules()))):
            assert prometheus.query(name), name

        daemon.process.send_signal(signal.SIGHUP)
        daemon.stop()
        assert states(steady) == ["firing", "resolved"] and "s3cret" not in daemon.log
        wait_for(lambda: prometheus.query('ALERTS{alertname="ShmDaemonDown"}'))


def check_dashboard(prometheus):
    dashboard = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
    variable = dashboard["templating"]["list"][1]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    assert wait_for(lambda: prometheus.get(f"label/{label}/values", **{"match[]": metric})) == ["example"]
    for target in [target for panel in dashboard["panels"] for target in panel["targets"]]:
        for choice in variable["allValue"], "example":
            query = target["expr"].replace("$structure", choice).replace("$__rate_interval", "1m")
            series = wait_for(lambda query=query: prometheus.query(query), 30)
            assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) <= set(series[0]["metric"])


def test_every_rule_is_tested_and_reads_real_metrics():
    run("promtool", "test", "rules", *DEPLOY.glob("prometheus/*.test.yml"))
    tests = (DEPLOY / "prometheus/rules.test.yml").read_text()
    for rule in rules():
        assert f"alertname: {rule['alert']}\n" in tests
        assert set(re.findall(r"shm_\w+", rule["expr"])) <= {*metrics.METRICS, *notifier.METRICS}


def test_the_unit_is_valid_and_hardened(tmp_path):
    changes = {"/opt/shm-daemon/bin/shm-daemon": COMMAND}
    unit = shipped("systemd/shm-daemon.service", tmp_path / "shm-daemon.service", changes)
    assert "shm-daemon.service" not in run("systemd-analyze", "verify", unit), "a wrong key is only a warning"
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_the_files_agree_with_the_command_and_each_other():
    known = {option.envvar for option in get_command(app).commands["run"].params}
    known |= {"SHM_TOKEN", "SHM_PASSWORD", "SHM_STRUCTURES"}
    for name in "Dockerfile", "compose.yaml", "systemd/environment", "kubernetes/statefulset.yaml":
        assert set(re.findall(r"SHM_\w+", (DEPLOY / name).read_text())) <= known
        if name != "Dockerfile":
            assert re.search(
                r"(?m)^[^#\n]*SHM_MQTT_ACTIONS\W+(value\W+)?false", text := (DEPLOY / name).read_text()
            )
            assert re.search(r"(?m)^[^#\n]*SHM_ALLOWED_HOST", text)
    for mount in re.findall(r"- \./([^:]+):", (DEPLOY / "compose.yaml").read_text()):
        assert (DEPLOY / mount).exists()
    _, pods = yaml.safe_load_all((DEPLOY / "kubernetes/statefulset.yaml").read_text())
    [container] = pods["spec"]["template"]["spec"]["containers"]
    assert {"name": "SHM_SHARD", "value": f"$(POD_INDEX)/{pods['spec']['replicas']}"} in container["env"]

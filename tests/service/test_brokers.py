import os
import subprocess

import pytest
from services import Daemon, Embedded, Mosquitto, program, read
from support import command, wait_for

from shm_daemon.sources.broker import Broker
from shm_daemon.sources.publishing import publisher


def test_a_broker_that_is_absent_at_first_and_later_forgets_the_session(tmp_path, beam):
    broker = Mosquitto(tmp_path / "broker")
    with Daemon(tmp_path, beam, broker=broker, ready=False) as daemon:
        wait_for(lambda: "cannot connect" in daemon.get("/readyz")[1])
        with broker:
            wait_for(lambda: daemon.get("/readyz")[0] == 200)
            assert daemon.metric("shm_mqtt_sessions_lost_total") == 0
            broker.kill()
            broker.start()
            wait_for(
                lambda: (
                    daemon.metric("shm_alert_firing", name="data_gap") and daemon.metric("shm_mqtt_connected")
                )
            )
            broker.publish("shm/beam/y", "10.1")
            assert daemon.wait_for_records("beam", 1)["readings"][0]["value"] == 10.1
    assert "may have been missed" in daemon.log


def test_a_broker_that_speaks_only_the_older_protocol(tmp_path, beam):
    with Embedded() as broker, Daemon(tmp_path, beam, broker=broker) as daemon:
        broker.publish("shm/beam/y", "10.1")
        daemon.wait_for_records("beam", 1)
        assert "MQTT 3.1.1" in daemon.log


def test_tls_with_a_client_certificate_and_a_password_that_is_refused_at_first(tmp_path, beam):
    def openssl(*arguments):
        subprocess.run([program("openssl"), *arguments], cwd=tmp_path, check=True, capture_output=True)

    key = ["req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"]
    openssl(*key, "-subj", "/CN=ca", "-keyout", "ca.key", "-out", "ca.pem", "-addext", "keyUsage=keyCertSign")
    for name in "server", "client":
        signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1"]
        openssl(*key, "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem", *signed)

    def set_password(password):
        subprocess.run(
            [program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "shm", password], check=True
        )

    set_password("something else")
    files = {"cafile": "ca.pem", "certfile": "server.pem", "keyfile": "server.key", "password_file": "users"}
    settings = "require_certificate true\n" + "\n".join(
        f"{key} {tmp_path / name}" for key, name in files.items()
    )
    login = {
        "USERNAME": "shm",
        "PASSWORD": "hunter2",
        "CA_FILE": "ca.pem",
        "CERT_FILE": "client.pem",
        "KEY_FILE": "client.key",
    }
    options = {"env": os.environ | {f"SHM_{key}": value for key, value in login.items()}, "cwd": tmp_path}
    with Mosquitto(tmp_path / "broker", settings) as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        with Daemon(tmp_path, beam, "--broker", url, ready=False, **options) as daemon:
            wait_for(lambda: "refused the connection" in daemon.get("/readyz")[1])
            set_password("hunter2")
            broker.stop()
            broker.start()
            wait_for(lambda: daemon.get("/readyz")[0] == 200)
            (tmp_path / "rows.csv").write_text("age,y\n1,10\n1,10\n2,10.5\n")
            assert "Published 3" in command("replay", beam, "rows.csv", "--broker", url, **options).stdout
            daemon.wait_for_records("beam", 3)
            assert "hunter2" not in daemon.log + daemon.get("/api/structures")[1]
            daemon.stop()
    assert read(daemon.data, "readings").value.tolist() == [10, 10, 10.5]


def test_only_a_publisher_that_drains_waits_for_a_dead_broker(mosquitto, monkeypatch):
    monkeypatch.setattr("shm_daemon.sources.publishing._PATIENCE", 0.1)
    address = Broker("127.0.0.1", mosquitto.port)
    with pytest.raises(ConnectionError, match="confirmed no message"), publisher(address) as draining:
        with publisher(address, drain=False) as leaving:
            mosquitto.kill()
            leaving("shm/beam/y", "1")
        draining("shm/beam/y", "2")
        left = True
    assert left

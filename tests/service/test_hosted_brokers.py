"""The rules of AWS IoT Core, Azure Event Grid and The Things Stack, imitated before a real Mosquitto."""

import ssl
import subprocess
from contextlib import contextmanager

import pytest
from gateways import MESSAGES
from imitations import HostedBroker
from paho.mqtt import subscribe
from services import Daemon, program
from support import wait_for

from shm_daemon.errors import InputError
from shm_daemon.sources import broker as brokers
from shm_daemon.sources.broker import Broker, Login, parse_broker
from shm_daemon.sources.mqtt import Subscriber

EXPIRY_OF_8_HOURS, KEEPALIVE_OF_60 = b"\x11" + (8 * 3600).to_bytes(4), b"\x13\0\x3c"
UPLINKS = """built = 2000-01-01
[channels]
temp = { topic = "v3/app@ttn/devices/+/up", format = "things-stack" }
visit = { inspection = true }
"""


@pytest.fixture
def tls(tmp_path):
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=broker"
    options += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run([program("openssl"), *options.split()], cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    context.set_alpn_protocols(["x-amzn-mqtt-ca"])
    return context


@contextmanager
def subscribed(address, filters, optional=()):
    taken = []
    subscriber = Subscriber(address, "test", None, taken.append, lambda kept: None)
    subscriber.follow(filters, optional=optional)
    try:
        wait_for(lambda: subscriber.maintain() or subscriber.problem is None)
        yield taken
    finally:
        subscriber.stop()


def test_many_structures_over_alpn_with_shortened_terms_and_a_required_id(tmp_path, beam, mosquitto, tls):
    files = [beam, *(beam.with_stem(f"pier{number}") for number in range(5))]
    for file in files[1:]:
        file.write_text("built = 2000-01-01\nchannels.y = {}")
    terms = EXPIRY_OF_8_HOURS + KEEPALIVE_OF_60
    with HostedBroker(mosquitto, terms=terms, tls=tls, alpn="x-amzn-mqtt-ca") as hosted:
        options = ["--broker", f"mqtts://127.0.0.1:{hosted.port}", "--ca-file", tmp_path / "cert.pem"]
        options += ["--alpn", "x-amzn-mqtt-ca", "--client-id", "site", "--alerts-topic", "alerts"]
        with Daemon(tmp_path, *files, *options, "--workers", 1) as daemon:
            mosquitto.publish("shm/pier4/y", "1")
            mosquitto.publish("shm/beam/core", "8")
            daemon.wait_for_records("pier4", 1)
            wait_for(lambda: daemon.metric("shm_notifications_delivered_total"))
            assert daemon.metric("shm_mqtt_session_expiry_seconds") == 8 * 3600
            assert daemon.metric("shm_mqtt_connections_total") == 1
    assert b"firing" in subscribe.simple("alerts/beam/g/#", hostname="127.0.0.1", port=mosquitto.port).payload
    assert set(hosted.clients) == {"site", "site-alerts"} and "for only 28800 s" in daemon.log


def test_a_broker_that_keeps_to_its_own_tree_still_makes_the_daemon_ready(tmp_path, mosquitto):
    (file := tmp_path / "wall.toml").write_text(UPLINKS)
    with HostedBroker(mosquitto, tree="v3/") as hosted:
        with Daemon(tmp_path, file, "--broker", f"mqtt://127.0.0.1:{hosted.port}") as daemon:
            mosquitto.publish("v3/app@ttn/devices/a/up", MESSAGES["things-stack"])
            assert daemon.wait_for_records("wall", 1)["counts"]["records"] == 1
        subscriber = Subscriber(Broker("127.0.0.1", hosted.port), "needy", None, print, lambda kept: None)
        subscriber.follow(["shm/wall/+"])
        wait_for(lambda: subscriber.maintain() or "refused the subscription" in subscriber.problem)
        subscriber.stop()


def test_topics_that_no_sensor_needs_are_given_up_if_the_broker_hangs_up_on_them(mosquitto, monkeypatch):
    monkeypatch.setattr("shm_daemon.sources.network_loop._FIRST_PAUSE", 0.01)
    with (
        HostedBroker(mosquitto, tree="v3/", hangs_up=True) as hosted,
        subscribed(Broker("127.0.0.1", hosted.port), ["shm/a", "v3/#"], ["shm/a"]) as taken,
    ):
        mosquitto.publish("v3/up", "1")
        assert wait_for(lambda: taken)[0].payload == b"1"


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets(tmp_path, mosquitto, tls, scheme):
    login = Login(ca_file=tmp_path / "cert.pem" if scheme == "wss" else None)
    with HostedBroker(mosquitto, tls=login.ca_file and tls, websocket="/mqtt?token=s3cret") as hosted:
        address = parse_broker(f"{scheme}://127.0.0.1:{hosted.port}?token=s3cret", login)
        with subscribed(address, ["a"]) as taken:
            mosquitto.publish("a", *(sent := [b"%d" % number * 100 for number in range(300)]))
            wait_for(lambda: len(taken) == 300)
    assert [each.payload for each in taken] == sent and "s3cret" not in f"{address} {address!r}"


def test_alpn_is_chosen_on_the_port_of_https_and_needs_tls(monkeypatch):
    monkeypatch.setattr(brokers, "_tls", lambda login, alpn: alpn)
    assert parse_broker("mqtts://127.0.0.1:443", Login(cert_file="device.pem")).tls == "x-amzn-mqtt-ca"
    assert parse_broker("mqtts://127.0.0.1:443", Login()).tls == "mqtt"
    assert parse_broker("wss://127.0.0.1", Login()).tls is None
    with pytest.raises(InputError, match="mqtts://"):
        parse_broker("mqtt://127.0.0.1", Login(alpn="mqtt"))

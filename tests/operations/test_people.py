"""Alerts reach people directly, are repeated until acknowledged, and what people do is put on record."""

import json
from base64 import b64encode

import pytest
from imitations import HostedServices, MailServer, circumstances
from receivers import EXAMPLE, Hook
from services import Daemon, Mosquitto, http, read
from support import command, free_port, wait_for

from shm_daemon.errors import InputError
from shm_daemon.service.access import Access
from shm_daemon.service.settings import DaemonSettings

TOKENS = "# who\nviewer read r-s3cret\nlogger submit s-s3cret\nduty act a-s3cret\n"


def bearer(secret):
    return {"Authorization": f"Bearer {secret}-s3cret"}


def test_every_service_is_told_by_severity_and_reminded_until_someone_acknowledges(tmp_path):
    def subjects(person):
        return [mail["Subject"] for mail in mails.to(person)]

    def reminders(name):
        return sum(f"{name} " in each and "still firing" in each for each in subjects("all"))

    (file := tmp_path / "<!channel> & co.toml").write_text(
        EXAMPLE.read_text() + "[channels.wind]\nrange = [0, 50]"
    )
    name = "%3C%21channel%3E%20%26%20co"
    with MailServer() as mails, HostedServices() as hosted:
        options = [word for each in hosted.addresses for word in ("--notify-critical", each)]
        options += ["--notify", mails.address("all"), "--notify-warning", mails.address("workshop")]
        options += [
            "--remind-every",
            "1 s",
            "--remind-warnings-every",
            "1 s",
            "--page-url",
            "https://shm.example.org/",
        ]
        with Daemon(tmp_path, file, *options, env=circumstances(hosted=hosted)) as daemon:
            daemon.post(name, {"time": 1_700_000_000, "opening": 9.5, "wind": 70})
            wait_for(lambda: reminders("unseating") and all(hosted.taken.values()) and subjects("workshop"))
            acknowledge = ["acknowledge", file.stem, "--http", daemon.address]
            assert "Did you mean 'unseating'" in command(*acknowledge, "unseting", status=2).stderr
            command(*acknowledge, "unseating", "--note", "on my way")
            wait_for(lambda: any(alert["acknowledged"] for alert in daemon.status(name)["alerts"]))
            daemon.stop()
            daemon.start()
            others = reminders("sensor_out_of_range")
            wait_for(lambda: reminders("sensor_out_of_range") > others + 1)  # by now the queue has emptied
            before, others = reminders("unseating"), reminders("sensor_out_of_range")
            wait_for(lambda: reminders("sensor_out_of_range") > others + 1)
            assert (
                reminders("unseating") == before and daemon.metric("shm_alert_firing", name="unseating") == 1
            )
            daemon.post(name, {"time": 1_700_000_000, "action": "withdraw", "target": "opening"})
            daemon.post(name, [{"opening": 5}] * 3)
            wait_for(lambda: hosted.taken["pagerduty"][-1]["event_action"] == "resolve")
    assert "Critical: <!channel> & co: unseating (bearing) is firing" in subjects("all")
    assert all(each.startswith("Warning") for each in subjects("workshop"))
    link = f"https://shm.example.org/#/{name}"
    assert link in mails.to("all")[0].get_body(("plain",)).get_content()
    for documents in hosted.taken.values():
        assert "unseating" in json.dumps(documents[0]) and "sensor_out" not in json.dumps(documents)
        assert "shm.example.org" in json.dumps(documents[0]).replace("\\", "")
    assert "<!channel>" not in json.dumps(hosted.taken["slack"])
    assert len({each["dedup_key"] for each in hosted.taken["pagerduty"]}) == 1 and "s3cret" not in daemon.log


def test_notify_test_tries_every_receiver_and_names_those_that_fail():
    dead = f"ntfy://127.0.0.1:{free_port()}/s3cret?mode=private"
    with MailServer() as mails, Hook().start() as hook:
        options = ["--notify", mails.address("all"), "--notify-critical", dead, "--webhook", hook.url]
        done = command("notify-test", *options, "--heartbeat", hook.url, status=1, env=circumstances())
    assert done.stdout.splitlines() == [
        "notify-1: delivered",
        "notify-2: FAILED: the connection or the login failed",
        "webhook-1: delivered",
        "heartbeat-1: delivered",
    ]
    assert len(mails.mails) == len(hook.taken) == 2 and "s3cret" not in done.stdout + done.stderr
    said = command("notify-test", "--notify", "pigeon://s3cret", status=2, env=circumstances()).stderr
    assert "pigeon://" in said and "s3cret" not in said


def test_tokens_have_rights_and_names_and_the_broker_cannot_act(tmp_path):
    def get(path, **headers):
        return http(f"http://{daemon.address}{path}", headers=headers)

    def status():
        return json.loads(get("/api/structures/example", **bearer("r"))[1])

    (tokens := tmp_path / "tokens").write_text(TOKENS)
    finding, withdrawal = (
        {"time": 1_700_000_000, "opening": 9.5},
        {"time": 1_700_000_000, "action": "withdraw"},
    )
    options = ["--tokens-file", tokens, "--login", "--allowed-host", "*.example.org", "--no-mqtt-actions"]
    with (
        Mosquitto(tmp_path / "broker") as broker,
        Daemon(tmp_path, EXAMPLE, *options, broker=broker) as daemon,
    ):
        assert {get(path)[0] for path in ("/", "/metrics", "/page/fleet", "/api/structures")} == {401}
        assert get("/", Authorization=f"Basic {b64encode(b'any:r-s3cret').decode()}")[0] == 200
        hosts = {"shm.example.org": 200, "localhost:1": 200, "[::1]:1": 200, "example.org.test": 403}
        assert {host: get("/healthz", Host=host)[0] for host in hosts} == hosts
        assert [daemon.post("example", finding, headers=bearer(who))[0] for who in "xrs"] == [401, 403, 200]
        assert daemon.post("example", finding | {"note": "again"}, headers=bearer("a"))[1]["repeated"] == 1
        assert daemon.post("example", withdrawal, headers=bearer("s"))[0] == 403
        broker.publish("shm/example/opening", withdrawal)
        wait_for(lambda: status()["counts"]["rejected"])
        assert "unseating" in [alert["name"] for alert in status()["alerts"]]
        assert daemon.post("example", withdrawal, headers=bearer("a"))[0] == 200
        daemon.stop()
        assert "--no-mqtt-actions" not in daemon.log
        daemon.arguments.remove("--no-mqtt-actions")
        daemon.start()
        wait_for(lambda: "--no-mqtt-actions" in daemon.log)
    assert "no actions over MQTT" in read(daemon.data, "rejected").reason[0]
    for dataset, author in ("readings", "logger"), ("actions", "duty"):
        (row,) = read(daemon.data, dataset).itertuples()
        assert row.author == author and row.received > row.time
    assert not any(b"s3cret" in file.read_bytes() for file in daemon.data.rglob("*") if file.is_file())


@pytest.mark.parametrize("text", ["duty s3cret", "duty all s3cret", "a act s3cret\nb read s3cret", "# none"])
def test_a_wrong_file_of_tokens_is_refused_without_showing_a_secret(tmp_path, text):
    (file := tmp_path / "tokens").write_text(text)
    with pytest.raises(InputError, match="tokens") as refusal:
        Access(DaemonSettings([], tmp_path, ("", 0), tokens_file=file))
    assert "s3cret" not in str(refusal.value)

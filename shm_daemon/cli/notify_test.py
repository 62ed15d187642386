"""The `notify-test` command."""

from pathlib import Path

import typer

from shm_daemon.cli import daemon_options as shared
from shm_daemon.errors import InputError

_SUMMARY = "This is only a test of the way that alerts take. No structure is concerned."


def notify_test(
    notify: shared.Notify = None,
    notify_critical: shared.NotifyCritical = None,
    notify_warning: shared.NotifyWarning = None,
    page_url: shared.PageUrl = None,
    webhook: shared.Webhooks = None,
    alertmanager: shared.Alertmanagers = None,
    alerts_topic: shared.AlertsTopic = None,
    heartbeat: shared.Heartbeats = None,
    broker: shared.BrokerUrl = None,
    username: shared.Username = None,
    password_file: shared.PasswordFile = None,
    ca_file: shared.CaFile = None,
    cert_file: shared.CertFile = None,
    key_file: shared.KeyFile = None,
    alpn: shared.Alpn = None,
    client_id: shared.ClientId = None,
    mqtt_version: shared.MqttVersion = "auto",
) -> None:
    """Send a test alert, and its end, to every receiver. It takes the options and variables of `run`."""
    from collections.abc import Callable
    from functools import partial
    from uuid import uuid4

    from shm_daemon.monitor.results import AlertRow, Time
    from shm_daemon.service.notifications.receiver import Receiver, UndeliveredError
    from shm_daemon.service.notifications.roster import heartbeats, receivers
    from shm_daemon.service.settings import DaemonSettings, wall_clock
    from shm_daemon.sources.broker import Login, parse_broker
    from shm_daemon.storage.alerts import Alert

    def alert(state: str, severity: str) -> Alert:
        row = AlertRow(Time(wall_clock()), "test", None, None, state, _SUMMARY, severity)
        return Alert(uuid4().hex[:24], "notify-test", row)

    def try_out(receiver: Receiver) -> None:
        severity = next(each for each in shared.SEVERITIES if receiver.wants(alert("firing", each)))
        for state in "firing", "resolved":
            receiver.send(alert(state, severity))

    login = Login(username, password_file, ca_file, cert_file, key_file, alpn)
    settings = DaemonSettings(
        structures=[],
        data=Path(),
        http=("", 0),
        broker=parse_broker(broker, login) if broker and alerts_topic is not None else None,
        mqtt_version=shared.version_of(mqtt_version),
        webhooks=webhook or (),
        alertmanagers=alertmanager or (),
        alerts_topic=alerts_topic,
        people=shared.people(notify, notify_warning, notify_critical),
        heartbeats=heartbeat or (),
    )
    page = shared.page_address(page_url)
    named = receivers(
        settings,
        lambda each: each.row.severity or "",
        lambda: page,
        lambda: client_id and f"{client_id}-alerts",
    )
    trials: dict[str, Callable[[], None]] = {name: partial(try_out, each) for name, each in named.items()}
    trials |= {each.name: each.beat for each in heartbeats(settings)}
    if not trials:
        raise InputError(
            "no receiver is set. Give --notify, --webhook, --alertmanager, --alerts-topic or --heartbeat."
        )
    failed = False
    for name, trial in trials.items():
        try:
            trial()
            print(f"{name}: delivered")
        except UndeliveredError as error:
            print(f"{name}: FAILED: {error}")
            failed = True
    raise typer.Exit(int(failed))

"""The receivers that a daemon's settings call for, by the names that logs and metrics give them."""

from collections.abc import Callable

from shm_daemon.service.notifications.heartbeat import Heartbeat
from shm_daemon.service.notifications.people import People
from shm_daemon.service.notifications.receiver import Receiver, Severity
from shm_daemon.service.notifications.retained import RetainedTopics
from shm_daemon.service.notifications.web import Alertmanager, Webhook
from shm_daemon.service.settings import DaemonSettings


def receivers(
    settings: DaemonSettings,
    severity: Severity,
    page: Callable[[], str | None],
    client_id: Callable[[], str | None],
    sessions_lost: Callable[[], int] = lambda: 0,
) -> dict[str, Receiver]:
    topics = [] if settings.alerts_topic is None else [settings.alerts_topic]
    broker = settings.broker, settings.mqtt_version
    kinds: list[list[Receiver]] = [
        [People(address, severity, severities, page) for address, severities in settings.people.items()],
        [Webhook(url, severity) for url in dict.fromkeys(settings.webhooks)],
        [Alertmanager(url, severity) for url in dict.fromkeys(settings.alertmanagers)],
        [RetainedTopics(topic, severity, *broker, sessions_lost, client_id) for topic in topics],
    ]
    return {f"{each.kind}-{number}": each for kind in kinds for number, each in enumerate(kind, 1)}


def heartbeats(settings: DaemonSettings) -> list[Heartbeat]:
    addresses = dict.fromkeys(settings.heartbeats)
    return [Heartbeat(f"heartbeat-{number}", address) for number, address in enumerate(addresses, 1)]

"""Sends the outbox's alerts to webhooks, Alertmanager and MQTT."""

from collections.abc import Iterator

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from shm_daemon.service.daemon import Daemon


class Notifier(Collector):
    def __init__(self, daemon: Daemon) -> None:
        """Checks the settings. The data folder is not open yet."""

    def start(self) -> None:
        return None

    def maintain(self) -> None:
        """Called several times a second. It must not block."""

    def stop(self) -> None:
        """Called even if `start` never was."""

    def collect(self) -> Iterator[Metric]:
        return iter(())

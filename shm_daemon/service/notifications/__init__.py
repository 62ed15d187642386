"""Sends the outbox's alerts to webhooks, Alertmanager and MQTT."""

from shm_daemon.service.notifications.notifier import Notifier

__all__ = ["Notifier"]

"""Sends the outbox's alerts to people, webhooks, Alertmanager and MQTT."""

from shm_daemon.service.notifications.notifier import Notifier

__all__ = ["Notifier"]

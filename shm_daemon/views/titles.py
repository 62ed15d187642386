"""Alerts in a few plain words."""

from collections.abc import Iterable
from typing import Any

from shm_daemon.monitor.alert_words import in_words

Row = dict[str, Any]


def title(alerts: list[Row]) -> str:
    """For alerts of one kind."""
    words = in_words(alerts[0]["name"])
    channels = list(dict.fromkeys(alert["channel"] for alert in alerts if alert["channel"]))
    named = ", ".join(channels) if len(channels) <= 5 else f"{len(channels)} channels"
    return f"{words} ({named})" if channels else words


def sentences(alerts: Iterable[Row]) -> list[str]:
    kinds: dict[str, list[Row]] = {}
    for alert in alerts:
        kinds.setdefault(alert["name"], []).append(alert)
    return [f"{title(same)}." for same in kinds.values()]

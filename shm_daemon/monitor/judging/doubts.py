"""What puts all of a model's numbers in doubt."""

from collections.abc import Iterable

from shm_daemon.monitor.alert_words import in_words
from shm_daemon.monitor.judging.judge import OWN_ALERTS

_HARMLESS = {"forecast_error", "assessment_error", "new_behaviour", *OWN_ALERTS}
"""A model's other alerts, those of strangers' plugins included, undermine its numbers."""


def model_doubt(alerts: Iterable[tuple[str, str | None]], *caveats: str | None) -> str | None:
    """From the name and channel of each of the model's firing alerts, and further sentences."""
    channels: dict[str, list[str]] = {}
    for name, channel in alerts:
        if name not in _HARMLESS:
            channels.setdefault(name, []).extend([channel] if channel else [])
    sentences = [
        in_words(name) + (f" ({', '.join(own[:5])})." if own else ".") for name, own in channels.items()
    ]
    return " ".join([*sentences, *filter(None, caveats)]) or None

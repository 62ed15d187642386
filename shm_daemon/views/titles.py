"""Alerts in a few plain words."""

from collections.abc import Iterable
from typing import Any

Row = dict[str, Any]

_TITLES = {
    "model_mismatch": "The readings disagree with the model",
    "held_reading": "An odd reading is held back, and would raise an alert if true",
    "missing_input": "The model lacks an input",
    "model_undefined": "The model often gives no number",
    "limit_undefined": "A limit often gives no number",
    "model_error": "The model failed on a record",
    "assessment_error": "The assessment failed",
    "forecast_error": "The long view failed",
    "feature_error": "A feature failed on a record",
    "unusable_reading": "A reading could not be used",
    "unusable_evidence": "Evidence could not be used",
    "late_record": "A reading came late",
    "data_gap": "Data may have been missed",
    "sensor_silent": "A sensor is silent",
    "sensor_stuck": "A sensor is stuck",
}


def title(alerts: list[Row]) -> str:
    """For alerts of one kind."""
    kind: str = alerts[0]["name"]
    words = _TITLES.get(kind) or kind.replace("_", " ").capitalize()
    channels = list(dict.fromkeys(alert["channel"] for alert in alerts if alert["channel"]))
    named = ", ".join(channels) if len(channels) <= 5 else f"{len(channels)} channels"
    return f"{words} ({named})" if channels else words


def sentences(alerts: Iterable[Row]) -> list[str]:
    kinds: dict[str, list[Row]] = {}
    for alert in alerts:
        kinds.setdefault(alert["name"], []).append(alert)
    return [f"{title(same)}." for same in kinds.values()]

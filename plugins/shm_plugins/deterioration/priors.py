"""Short ways to write a default prior."""

from typing import Any


def lognormal(mean: float, cov: float) -> dict[str, Any]:
    return {"dist": "lognormal", "mean": mean, "cov": cov}


def normal(mean: float, sd: float) -> dict[str, Any]:
    return {"dist": "normal", "mean": mean, "sd": sd}

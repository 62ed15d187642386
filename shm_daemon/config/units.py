"""Conversion between the unit that data states and the unit of its channel."""

from functools import cache, lru_cache
from typing import Any

from shm_daemon.errors import InputError


@cache
def _registry() -> Any:
    import pint  # slow to import and start, and most data is already in the right unit

    registry: Any = pint.UnitRegistry()
    registry.define("strain = m / m = ε")
    return registry


def _parse(unit: str) -> Any:
    try:
        return _registry().Unit(unit)
    except Exception:  # pint's parser raises errors of many kinds
        raise InputError(f"'{unit}' is not a known unit.") from None


@lru_cache(maxsize=1024)
def conversion(stated: str, wanted: str) -> tuple[float, float]:
    """The factor and offset that turn a value in `stated` into one in `wanted`."""
    if stated == wanted:
        return 1.0, 0.0
    source, target = _parse(stated), _parse(wanted)
    try:
        zero, one = (float(_registry().Quantity(value, source).to(target).magnitude) for value in (0.0, 1.0))
    except TypeError:
        raise InputError(f"the data is in {stated}, which cannot be converted to {wanted}.") from None
    return one - zero, zero

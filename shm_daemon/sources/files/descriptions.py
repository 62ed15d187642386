"""Where a table states a column's unit or rate."""

import re
from collections.abc import Mapping, Sequence

from shm_daemon.config.units import is_unit
from shm_daemon.plugin.readers import Column
from shm_daemon.sources.calibration import UNIT_NAMES, measures_alike
from shm_daemon.sources.documents import stated_rate
from shm_daemon.sources.files.titles import (
    VALUES,
    first_match,
    split_unit,
)


def unit_of(column: Column, name: str, wanted: str | None) -> str | None:
    """Brackets that are part of the name, as in `column = "Temp(3)"`, need not hold a unit."""
    unit = split_unit(column.title)[1]
    if column.unit or (unit and (split_unit(name)[1] is None or is_unit(unit))):
        return column.unit or unit
    # Loggers write on after the unit: "Temp, °F (LGR S/N: 1051)", "Gap [cm] Avg".
    parts = (part.strip() for part in re.split(r"[][()]|, ", column.title)[1:])
    return next((part for part in parts if measures_alike(part, wanted)), None)


def unit_column(columns: Sequence[Column], place: int, long: bool) -> int | None:
    """The column that gives the unit of another, row by row: `gap unit`, else the next `unit`."""
    own = first_match([f"{columns[place].title} {name}" for name in UNIT_NAMES], columns)
    titles = [column.title.strip().lower() for column in columns]
    if own is not None or not (long or titles[place] in VALUES or set(titles).isdisjoint(VALUES)):
        return own
    found = [other for other, title in enumerate(titles) if title in UNIT_NAMES]
    return next((other for other in found if other > place), found[0] if len(found) == 1 else None)


def rate_columns(spare: Mapping[str, int], nested: str) -> dict[int, str]:
    """Those under a key that states a rate in a message: nested with the samples, else beside them."""
    keys = {title: title.removeprefix(nested) for title in sorted(spare, key=lambda title: "." not in title)}
    return {spare[title]: key for title, key in keys.items() if stated_rate({key: 1})}

"""Where a table states a column's unit or rate."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from shm_daemon.config.schema import Channel
from shm_daemon.config.units import conversion, is_unit
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Column
from shm_daemon.sources.calibration import UNIT_NAMES, measures_alike
from shm_daemon.sources.documents import stated_rate
from shm_daemon.sources.files.titles import VALUES, first_match, split_unit, stem

_UNIT_TITLES = {
    *UNIT_NAMES,
    "unitofmeasurement",
    "unitofmeasure",
    "einheit",
    "unité",
    "unite",
    "unidad",
    "eenheid",
}
_LAST_WORD = re.compile(r".+?(?:[ _]in)?[ _.]((?:deg[ _])?[^\W_]+|°[CF]?|%)", re.IGNORECASE)
_SURE_ENDINGS = {
    "mm", "cm", "um", "µm", "ft", "feet", "inch", "inches", "metres", "meters", "pa", "hpa", "kpa", "mpa",
    "bar", "mbar", "psi", "psig", "psf", "ksi", "ksf", "mh2o", "mmh2o", "fth2o", "kn", "kip", "kips", "lbf",
    "degc", "degf", "deg_c", "deg_f", "°c", "°f", "°", "deg", "mrad", "urad", "µrad", "arcsec", "hz", "ue",
    "µε", "microstrain", "mv", "pcy",
}  # fmt: skip
_DOUBTFUL_ENDINGS = {"m", "in", "c", "f", "k", "g"}
"""`gap_in` may be inside, and `tilt_m` in the middle."""
_TIME_ENDING = re.compile(r".+[ _](s|sec|seconds|ms|us|min|minutes|h|hours|d|days|weeks|months|years)")
_SYMBOL = re.compile(r"[/°%²³µμ^₂]|[a-z][A-Z]|H2O")
_POWER, _PLAIN = r"10 ?(?:\^|\*\*) ?[-+]?\d\d?|1(?:\.0)?[eE][-+]?\d\d?|10-\d\d?", r"0[.,]\d*[1-9]|1/10+|10+"
_MULTIPLIER = re.compile(
    rf"(?:(?:(?<=\D[ ,])x|(?<=[][()])x|(?<=\D[ ,])[×*]|(?<![\d ])[×*]) ?(?P<times>{_POWER}|{_PLAIN})"
    rf"|(?:[xX] ?|(?<=[\[(])|(?<!\d)(?=10 ?[\^*]|1[eE]-))(?P<power>{_POWER})"
    r"|(?<=[^\W\d]) ?/ ?(?P<over>10+)(?=[])])"
    rf"|(?<=[\[(])(?P<before>{_PLAIN}) ?(?=(?P<unit>[^][()\d][^][()]*|)[])]))(?![\d^]|[.,]\d)"
)


class Multiplier(NamedTuple):
    factor: float
    rest: str
    """The title without it."""
    doubtful_unit: str | None
    """The unit after a number that may as well be a depth or a range, as in `(10 cm)`."""


def multiplier_in(title: str) -> Multiplier | None:
    """As in `gap (m) x 10^-3`, `gap (0.01 mm)` and `gap [mm/100]`."""
    text = re.sub("[⁻⁰¹²³⁴-⁹]+(?<!m[²³])", lambda up: "^" + unicodedata.normalize("NFKC", up[0]), title[:200])
    text = re.sub(r"\^[({](.{1,3})[)}]", r"^\1", text.replace("−", "-"))
    if (found := _MULTIPLIER.search(text)) is None:
        return None
    number = found["times"] or found["power"] or found["before"] or f"1/{found['over']}"
    number = re.sub(r"^10(\^|\*\*|(?=-))", "1e", number.replace(" ", "").replace(",", "."))
    factor = 1 / float(number[2:]) if "/" in number else float(number)
    doubtful = found["before"] and factor >= 0.1
    if (doubtful or found["unit"]) and not is_unit(found["unit"]):
        return None
    rest = re.sub(r"\( *\)|\[ *\]", "", text[: found.start()] + text[found.end() :]).strip()
    return Multiplier(factor, rest, found["unit"] if doubtful else None)


def _question_multiplier(
    title: str, found: Multiplier, channel: Channel, warn: Callable[[str], None]
) -> None:
    """It is never applied unasked: `x 100` is written both for what to do and for what was done."""
    fix = (
        f"Set the channel's scale to what turns the numbers into its unit, such as {found.factor:g} or "
        f"{1 / found.factor:g}; or to 1 if it is no multiplier."
    )
    if not found.doubtful_unit:
        raise InputError(f"'{title}' has a multiplier. {fix}")
    if not channel.unit or measures_alike(found.doubtful_unit, channel.unit):
        warn(f"'{title}' may have a multiplier, which is not applied. {fix}")


def _is_unit_word(title: str) -> bool:
    return re.sub("(code|symbol|name)$", "", stem(title)) in _UNIT_TITLES


def is_unit_title(title: str) -> bool:
    return _is_unit_word(title) or re.search(r"[ _.]units?$", title, re.IGNORECASE) is not None


def time_unit_at_end(title: str) -> str | None:
    """As in `elapsed_ms` and `age in years`."""
    return match[1] if (match := _TIME_ENDING.fullmatch(title[:200])) else None


def unit_at_end(title: str) -> tuple[str, bool] | None:
    """As in `level_ft` and `depth in feet`; and whether that word can hardly be anything else."""
    word = match[1] if (match := _LAST_WORD.fullmatch(title[:200])) else ""
    key = word.lower().replace(" ", "_")
    return (word, key in _SURE_ENDINGS) if key in _SURE_ENDINGS | _DOUBTFUL_ENDINGS else None


def looks_like_unit(title: str) -> bool:
    """Whether what a title has in brackets is meant as a unit, and not as a number, a place or a serial."""
    text = split_unit(title)[1] or ""
    if is_unit(text) or not re.search(r"[^\W\d]", text) or ":" in text:
        return is_unit(text)
    first = re.split(r"[ _]", text)[0]
    return (
        title.endswith("]")
        or bool(_SYMBOL.search(text))
        or (is_unit(first) and (len(first) > 1 or first == "m"))
    )


def unit_of(column: Column, name: str, channel: Channel, warn: Callable[[str], None]) -> str | None:
    """Brackets that are part of the name, as in `column = "Temp(3)"`, need not hold a unit."""
    if not channel.column_unit and (multiplier := multiplier_in(column.title)):
        if "scale" in channel.model_fields_set:
            return None  # even a scale of 1 is the whole answer, as from `(m) x 10^-3` to mm
        _question_multiplier(column.title, multiplier, channel, warn)
    if channel.column_unit or column.unit:
        return channel.column_unit or column.unit
    unit = split_unit(column.title)[1]
    if unit and (split_unit(name)[1] is None or is_unit(unit)):
        return unit
    if found := unit_within(column.title, channel.unit):
        return found
    if unit and looks_like_unit(column.title):
        return unit
    if not channel.unit or channel.calibrated:
        return None
    fix = (
        f"so its numbers are taken as {channel.unit}. Set the channel's column_unit to say what they are in."
    )
    if (ending := unit_at_end(column.title)) and measures_alike(ending[0], channel.unit):
        if ending[1]:
            return ending[0]
        if conversion(ending[0], channel.unit) != (1, 0):
            warn(f"'{column.title}' may be in {ending[0]}, but does not clearly say so, {fix}")
    elif unit and unit.isalpha() and len(unit) > 1:
        warn(f"'{unit}' in '{column.title}' is no known unit, {fix}")
    return None


def unit_within(title: str, wanted: str | None) -> str | None:
    """Loggers write on after the unit: "Temp, °F (LGR S/N: 1051)", "Gap [cm] Avg". It must fit `wanted`."""
    return next((part for part in inner_parts(title) if measures_alike(part, wanted)), None)


def inner_parts(title: str) -> list[str]:
    return [part.strip() for part in re.split(r"[][()]|, ", title)[1:]]


def unit_column(columns: Sequence[Column], place: int, long: bool) -> int | None:
    """The column that gives the unit of another, row by row: `gap unit`, else the next `unit`."""
    own = first_match([f"{columns[place].title} {name}" for name in UNIT_NAMES], columns)
    titles = [stem(column.title) for column in columns]
    if own is not None or not (long or titles[place] in VALUES or set(titles).isdisjoint(VALUES)):
        return own
    found = [other for other, title in enumerate(titles) if _is_unit_word(title)]
    return next((other for other in found if other > place), found[0] if len(found) == 1 else None)


def rate_columns(spare: Mapping[str, int], nested: str) -> dict[int, str]:
    """Those under a key that states a rate in a message: nested with the samples, else beside them."""
    keys = {title: title.removeprefix(nested) for title in sorted(spare, key=lambda title: "." not in title)}
    return {spare[title]: key for title, key in keys.items() if stated_rate({key: 1})}

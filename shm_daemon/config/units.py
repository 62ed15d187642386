"""Conversion between the unit that data states and the unit of its channel."""

import math
import re
import unicodedata
from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np

from shm_daemon.errors import InputError


def _by_spelling(spellings: dict[str, str]) -> dict[str, str]:
    return {word: unit for unit, words in spellings.items() for word in words.split()}


# Keys are in lower case, without spaces. Several mean something else to pint, which no engineer intends.
_ALWAYS = _by_spelling({
    "degC": "c °c oc cel degc deg_c deg.c degreec degreesc degree_c celsius degreescelsius",
    "degF": "f °f degf deg_f deg.f degreef degreesf fahrenheit",
    "microstrain": "uε ue ustrain ustr ueps uepsilon microstrain microstrains micro-strain",
    "degree": "° deg degs degrees",
    "percent": "% %rh rh% pct",
    "permille": "‰",
    "m/s**2": "ms-2 ms^-2 mps2",
    "galileo": "gal",
    "thou": "mil mils",
    "year": "y yr yrs years",
    "lb/yd**3": "pcy lb/cy lbs/cy lb/yd3 lbs/yd3 lb/cuyd lb/cu.yd",
})  # fmt: skip
_EXACTLY = {"Mm": "mm", "Nm": "N*m", "kNm": "kN*m", "MNm": "MN*m", "mG": "mg", "G": "g", "Gs": "g"}
_EXACTLY |= {"MV": "mV", "MA": "mA", "MG": "mg", "MS": "ms"}  # capitalised, not mega
_GRAVITY = {"g": "standard_gravity", "mg": "millistandard_gravity", "ug": "microstandard_gravity"}
# Tried only when the unit as written does not fit: headers get capitalised.
_RECASED = {
    unit.lower(): unit
    for unit in re.split(
        " ",
        "m mm cm um km in ft s ms us min h d Hz kHz N kN Pa hPa kPa MPa GPa bar mbar psi ksi kg V K rad mrad "
        "m/s mm/s m/s2 m/s^2 cm/s2 cm/s/s m/s/s mm/m um/m kg/m3 N/mm2 N/mm kN/m l/s l/min volts newtons "
        "meters metres seconds minutes hours days",
    )
}
_NONE_STATED = {"", "-", "--", "–", "—", "1", "none", "unitless", "n/a"}
_PLAIN = re.compile(r"(?:[^\W\d]+(?:\*\*-?[0-9](?:\.[0-9]{1,2})?)?(?![\w.])|1(?=/)|[ */()%](?!\*))+")


@cache
def registry() -> Any:
    """The pint registry that all units here belong to."""
    import pint  # slow to import and start, and most data is already in the right unit

    units: Any = pint.UnitRegistry(on_redefinition="ignore")
    units.define("strain = m / m = ε")
    return units


def _tidy(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit.replace("º", "°").replace("˚", "°")).strip()
    text = text.translate({ord("μ"): "u", ord("−"): "-", ord("·"): "*", ord("⋅"): "*", ord("ϵ"): "ε"})
    return _EXACTLY.get(text) or _ALWAYS.get(text.lower().replace(" ", ""), text.removesuffix("."))


def _meanings(unit: str) -> list[Any]:
    """What the text can stand for, the likeliest first."""
    text = _tidy(unit)
    spellings = [_GRAVITY.get(text), text, _RECASED.get(text.lower())]
    meanings = []
    for spelling in filter(None, spellings):
        spelling = re.sub(r"(?<=[^\W\d])\^?(-?[0-9])", r"**\1", spelling)
        spelling = re.sub(r"(?<=[^\W\d])\.(?=[^\W\d])", "*", spelling).replace("°C", "degC")
        # pint evaluates arithmetic, so it sees nothing but names and small powers.
        if len(spelling) <= 60 and _PLAIN.fullmatch(spelling):
            units = registry()  # if pint itself is broken, that must not pass for "no unit"
            try:
                meanings.append(units.Unit(spelling))
            except Exception:  # pint's parser raises errors of many kinds
                continue
    return meanings


def parsed(text: str) -> Any | None:
    """The pint unit that the text most likely stands for, or None if it is no unit."""
    return next(iter(_meanings(text)), None)


def is_unit(text: str) -> bool:
    return bool(_meanings(text))


@lru_cache(maxsize=1024)
def conversion(stated: str, wanted: str) -> tuple[float, float]:
    """The factor and offset that turn a value in `stated` into one in `wanted`."""
    if _tidy(stated) == _tidy(wanted):
        return 1.0, 0.0
    stated_none, wanted_none = (unit.strip().lower() in _NONE_STATED for unit in (stated, wanted))
    sources = [registry().dimensionless] if stated_none else _meanings(stated)
    targets = [registry().dimensionless] if wanted_none else _meanings(wanted)
    for source, target in product(sources, targets):
        if (found := _between(source, target)) is not None:
            return found
    if stated_none or (not (sources and targets) and stated.casefold() == wanted.casefold()):
        return 1.0, 0.0
    if not (sources and targets):
        unknown = wanted if sources else stated
        raise InputError(
            f"the data is in {stated:.60} and the channel in {wanted}; '{unknown:.60}' is not a known unit."
        )
    raise InputError(f"the data is in {stated}, which cannot be converted to {wanted}.")


def _between(source: Any, target: Any) -> tuple[float, float] | None:
    units = registry()
    try:
        with np.errstate(all="ignore"):
            zero, one, far = (units.Quantity(x, source).to(target).magnitude for x in (0.0, 1.0, 1e9))
        roots = [units.get_root_units(unit)[1] for unit in (source, target)]
    except Exception:  # other dimensions, or a product with a temperature scale
        return None
    factor = (far - zero) / 1e9
    # To pint an angle or a count is a pure number, which would make 1 rad/s equal to 1 Hz.
    if roots[0] != roots[1]:
        turning, cycling = units.Unit("radian/second"), units.Unit("1/second")
        if roots not in ([turning, cycling], [cycling, turning]):
            return None
        return factor * math.tau ** (1 if roots[0] == cycling else -1), 0.0
    if not (factor and math.isclose(one - zero, factor, rel_tol=1e-6)):  # decibels are not linear
        return None
    return float(f"{factor:.14g}"), float(f"{zero:.14g}")

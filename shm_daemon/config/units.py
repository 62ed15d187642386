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
    "degree": "° deg degs degrees arcdeg arcdegrees",
    "arcsecond": "arcsec arcsecs arc-sec arcseconds arc-seconds",
    "arcminute": "arcmin arcmins arc-min arcminutes arc-minutes",
    "gon": "gon grad gons",
    "urad": "microrad microrads microradians urads",
    "um": "micron microns",
    "inch": 'inches "',
    "foot": "feet '",
    "psi": "psig psia psid lb/in2 lbs/in2 lb/sqin",
    "lbf/ft**2": "psf lb/ft2 lbs/ft2 lb/sqft",
    "kip/ft**2": "ksf",
    "force_ton/ft**2": "tsf",
    "kgf/cm**2": "kg/cm2 ksc",
    "bar": "barg bara",
    "kPa": "kpag kpaa",
    "kip": "kips klb klbf",
    "kip*ft": "kip-ft kips-ft k-ft ft-kip ft-kips kipft",
    "kip*inch": "kip-in k-in in-kip in-kips",
    "lbf*ft": "lb-ft ft-lb ft-lbs lbf-ft ft-lbf",
    "lbf*inch": "lb-in in-lb in-lbs lbf-in in-lbf",
    "kip/ft": "klf",
    "lbf/ft": "plf",
    "lb/ft**3": "pcf",
    "inch/s": "ips",
    "ft**3/s": "cfs",
    "gallon/minute": "gpm",
    "km/hour": "kph kmh",
    "percent": "% %rh rh% pct",
    "permille": "‰",
    "m/s**2": "ms-2 ms^-2 mps2",
    "galileo": "gal",
    "thou": "mil mils",
    "year": "y yr yrs years",
    "lb/yd**3": "pcy lb/cy lbs/cy lb/yd3 lbs/yd3 lb/cuyd lb/cu.yd",
})  # fmt: skip
# To pint these are masses; on a load cell they are forces. The channel's unit decides.
_WEIGHTS = _by_spelling({"lbf": "lb lbs pound pounds", "force_metric_ton": "t tonne tonnes", "kgf": "kg"})
_HEAD_OF_WATER = re.compile(
    r"(mm|cm|m|in|inch|inches|ft|feet)[ ._]*(?:of )?(?:h2[o0]|w\.?[cgs]\.?|water|c\.?[ae]\.?)", re.IGNORECASE
)
_DATUM = re.compile(
    r"(?<=\w)[ ,_+-]+(?:(?:above|below|from|relative to|t\.o\.v\.?|über|unter) .+"
    r"|a\.?m?\.?s\.?l\.?|[ab]\.?g\.?[ls]\.?|msl"
    r"|a?od|ahd|btoc|bmp|nap|ngf|n[ag]vd ?\d*|(?:ü\.? ?)?nh?n|ü\.? ?m\.?|s\.?n\.?m\.?"
    r"|abs\.?|absolute|gau?ge|rms|peak)$"
    r"|(?<=^m)(?:a\.?s\.?l\.?|a?od|ahd|bgl|snm|nap|ngf|taw|nh?n|üm|ünn)$",
    re.IGNORECASE,
)
"""What a level is measured from, or how, leaves its unit as it is."""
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
        "in/s ft/s in/s2 ft/s2 mmHg inHg kN/m2 meters metres seconds minutes hours days",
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
    units.define("weight_of_water = 9806.65 * pascal / meter")
    units.define("gon = pi / 200 * radian")
    return units


def _tidy(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit.replace("º", "°").replace("˚", "°")).strip()
    text = text.translate({ord("μ"): "u", ord("−"): "-", ord("·"): "*", ord("⋅"): "*", ord("ϵ"): "ε"})
    text = _DATUM.sub("", text[:200]).replace("″", '"').replace("′′", '"')
    if head := _HEAD_OF_WATER.fullmatch(text):
        return f"{head[1].lower()}*weight_of_water"
    text = re.sub(r"(?<=[a-z]) ?per ?(?=(s|sec|min|hr?|hour|d|day|yr?|year)$)", "/", text)
    text = re.sub(r"(?i)(?<=/)sec\b|(?<=/)sec(?=\^?2)", "s", text)
    return _EXACTLY.get(text) or _ALWAYS.get(text.lower().replace(" ", ""), text.removesuffix("."))


def _meanings(unit: str) -> list[Any]:
    """What the text can stand for, the likeliest first."""
    text = _tidy(unit)
    spellings = [_GRAVITY.get(text), text, _RECASED.get(text.lower()), _WEIGHTS.get(text.lower())]
    if text.endswith("*weight_of_water"):  # a pressure, or the height of that much water
        spellings.append(text.partition("*")[0])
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

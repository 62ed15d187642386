import math

import pytest

from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError

GRAVITY = 9.80665


@pytest.mark.parametrize(
    ("spellings", "wanted", "factor", "offset"),
    [
        ("µε|με|uε|ue|microstrain|µstrain|um/m|µm/m|ppm", "mm/m", 1e-3, 0),
        ("-|m/m|strain", "µε", 1e6, 0),
        ("°C|ºC|℃|Deg C|Cel|degC|C|celsius", "K", 1, 273.15),
        ("°F|Deg F|F", "°C", 5 / 9, -160 / 9),
        ("m/s2|m/s²|m/s^2|m/s**2|m s-2|m·s⁻²|m/s/s|M/S2", "g", 1 / GRAVITY, 0),
        ("g|G", "m/s2", GRAVITY, 0),
        ("mg", "m/s2", GRAVITY / 1000, 0),
        ("gal|Gal|cm/s2", "m/s²", 0.01, 0),
        ("g", "kg", 1e-3, 0),
        ("mm|MM|Mm|mm.", "m", 1e-3, 0),
        ("N/mm2|N/mm²|MPA|Mpa", "kPa", 1000, 0),
        ("mPa", "MPa", 1e-9, 0),
        ("kNm|kN.m|kN·m", "Nm", 1000, 0),
        ("rad/s", "Hz", 1 / math.tau, 0),
        ("rpm", "Hz", 1 / 60, 0),
        ("Hz|1/s", "rad/s", math.tau, 0),
        ("°|deg", "mrad", math.pi / 0.18, 0),
        ("Ft", "m", 0.3048, 0),
        ("Volts", "mV", 1000, 0),
        ("mils", "mm", 0.0254, 0),
        ("ft H2O|ft H₂O|ftH2O|feet of water|ft w.c.", "kPa", 0.3048 * GRAVITY, 0),
        ("mH2O|mWS|mca|m H20", "kPa", GRAVITY, 0),
        ("mH2O|m AOD|masl|mNAP|m+NAP|m ü. NN|m below ground", "cm", 100, 0),
        ("psig|psia|PSI|lb/in²", "kPa", 6.894757293168, 0),
        ("psf|lb/ft2", "Pa", 47.880258980336, 0),
        ("tsf", "ksf", 2, 0),
        ("kg/cm2", "kPa", 10 * GRAVITY, 0),
        ("kips|kip", "lbf", 1000, 0),
        ("lbs|lb", "N", 0.45359237 * GRAVITY, 0),
        ("lbs|lb", "kg", 0.45359237, 0),
        ("kip-ft|ft-kips", "lb-in", 12_000, 0),
        ("arcsec|arc-sec|arc seconds", "µrad", math.pi / 0.648, 0),
        ("gon", "deg", 0.9, 0),
        ("ips|in/sec", "mm/s", 25.4, 0),
        ("mmperhr|mm per hour", "mm/d", 24, 0),
        ("lb/yd3|pcy|lb/cy", "kg/m3", 0.45359237 / 0.9144**3, 0),
        ("-", "mm", 1, 0),
        ("Blows", "blows", 1, 0),
    ],
)
def test_engineers_spellings(spellings, wanted, factor, offset):
    for stated in spellings.split("|"):
        assert conversion(stated, wanted) == pytest.approx((factor, offset), rel=1e-12), stated


@pytest.mark.parametrize(
    ("stated", "wanted"),
    [
        ("kN", "mm"),
        ("counts", "µε"),
        ("deg", "µε"),
        ("dB", "%"),
        ("wibble", "mm"),
        ("m**9**9**9", "m"),
        ("9**9**9", "m"),
    ],
)
def test_what_cannot_be_converted_is_refused(stated, wanted):
    with pytest.raises(InputError, match="the data is in"):
        conversion(stated, wanted)

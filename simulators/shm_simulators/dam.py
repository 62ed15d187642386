"""An embankment dam whose seepage leaves its usual relation to the reservoir, watched by levels alone."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import DAY, Record, Scenario, parse_time

_FIRST, _DAYS = "2022-01-01", 730
_LEAK_DAY, _LEAK_GROWTH = 660, 0.05
"""When a leak opens, and the litres a second that it gains each day."""

_STRUCTURE = """\
# An embankment dam with no model: corrected readings and their levels. The numbers are ILLUSTRATIVE.
description = "An embankment dam (simulated)"
built = 1974-01-01

[channels]
reservoir = { unit = "m" }
seepage = { unit = "l/s" }
settlement = { unit = "mm" }
digits = {}   # a vibrating-wire piezometer in the downstream shell
pore_pressure = { unit = "kPa", formula = "0.11 * (9000 - digits)" }
# What the reservoir's level does not explain.
excess_seepage = { unit = "l/s", formula = "seepage - 0.25 * (reservoir - 400)" }

[triggers]
leak = { of = "excess_seepage", above = 2.5, clears_at = 2, severity = "critical" }
pressure_amber = { of = "pore_pressure", above = 150, clears_at = 145, severity = "warning" }
pressure_red = { of = "pore_pressure", above = 190, clears_at = 180, severity = "critical" }
crest = { of = "abs(settlement)", above = 25, severity = "warning" }

[drawing]
image = "dam.svg"

[drawing.places]   # per cent from the left and from the top
reservoir = [14, 30]
settlement = [50, 17]
pore_pressure = [62, 62]
excess_seepage = [88, 82]
"""

_SECTION = """\
<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 300">
<path d="M0 90H372L110 250H0z" fill="#cfe3f5"/>
<path d="M0 250H900V300H0z" fill="#ddd8cf"/>
<path d="M110 250L425 52H475L790 250z" fill="#eadfc8" stroke="#7a705c" stroke-width="2"/>
<path d="M405 250L438 60H462L495 250z" fill="#c9b48c"/>
</svg>
"""


class Dam(Scenario):
    """An embankment dam with derived channels, amber and red levels and a drawing, which starts to leak."""

    demo_seconds = 25

    def structure(self) -> str:
        return _STRUCTURE

    def files(self) -> dict[str, str]:
        return {"dam.svg": _SECTION}

    def records(self, seed: int) -> Iterator[Record]:
        generator = np.random.default_rng(seed)
        for day in range(_DAYS):
            head, leak = 24 + 7 * np.sin(2 * np.pi * day / 365), _LEAK_GROWTH * max(day - _LEAK_DAY, 0)
            truths = {
                "reservoir": (400 + head, 0.05),
                "seepage": (0.25 * head + leak, 0.12),
                "settlement": (11 + day / 300 + 0.4 * leak, 0.15),
                "digits": (9000 - (60 + 2.5 * head + 13 * leak) / 0.11, 8),
            }
            values = {name: round(generator.normal(*truth), 2) for name, truth in truths.items()}
            yield Record(parse_time(_FIRST) + day * DAY, values)

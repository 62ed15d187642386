"""Writes known series in random layouts, orders, date forms, zones and units, and judges their reading.

Nothing here uses the product to write a file or to work out what is right.
"""

import csv
import io
import json
import logging
import random
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl

from shm_daemon.config.structure import parse_structure
from shm_daemon.errors import InputError
from shm_daemon.plugin import Record
from shm_daemon.sources.files import draft_structure, read_files

# The unit wanted; and for each that a file may state, value = written * factor + offset.
QUANTITIES = {
    "gap": ("mm", {"mm": (1, 0), "cm": (10, 0), "inch": (25.4, 0), "ft": (304.8, 0), "µm": (1e-3, 0)}),
    "pressure": (
        "kPa",
        {
            "kPa": (1, 0),
            "psig": (6.894757293, 0),
            "ft H2O": (2.98906692, 0),
            "mH2O": (9.80665, 0),
            "psf": (0.04788025898, 0),
            "mbar": (0.1, 0),
        },
    ),
    "tilt": (
        "mrad",
        {"mrad": (1, 0), "deg": (17.45329252, 0), "arcsec": (0.004848136811, 0), "µrad": (1e-3, 0)},
    ),
    "temp": ("degC", {"°C": (1, 0), "°F": (5 / 9, -160 / 9), "degF": (5 / 9, -160 / 9)}),
    "load": ("kN", {"kN": (1, 0), "kips": (4.448221615, 0), "lbf": (0.004448221615, 0)}),
}
LABELS = {
    "Point Name": "P1 P2 P3 P4",
    "Messstelle": "Nord Süd Ost Mitte",
    "well": "7 12 31 104",
    "entity": "wall.east wall.west pier.top pier.foot",
    "ID": "BH-01 BH-02 BH-07 BH-11",
    "k": "A B C D",
}
DATES = {
    "%Y-%m-%d": None, "%Y/%m/%d": None, "%d.%m.%Y": "dmy", "%d/%m/%Y": "dmy", "%m/%d/%Y": "mdy",
    "%d-%m-%Y": "dmy", "%m/%d/%y": "mdy", "%d/%m/%y": "dmy", "%y/%m/%d": "ymd", "%d.%m.%y": "dmy",
    "%m.%d.%y": "mdy", "%d-%b-%Y": None, "%d-%b-%y": "dmy", "%y%b%d": "ymd", "%b %d, %Y": None,
}  # fmt: skip
NUMBERS = ("unix", "unix ms", "labview", "excel", "mjd", "yymmddhhmmss", "year", "parts", "day of year")
PACES = {"10 min": 600, "hourly": 3600, "6 h": 21_600, "daily": 86_400, "weekly": 604_800, "by hand": None}
ABBREVIATED = ("America/New_York", "America/Denver", "Europe/Zurich", "Australia/Sydney")


@dataclass
class Series:
    quantity: str
    label: str | None
    unit: str
    times: list[datetime]
    written: list[float]

    @property
    def values(self):
        factor, offset = QUANTITIES[self.quantity][1][self.unit]
        return np.array(self.written) * factor + offset


@dataclass
class Case:
    path: Path
    choices: dict
    series: list[Series]
    answers: dict = field(default_factory=dict)
    """What its author would reply to each question."""
    plain: str = ""
    """The structure file of someone who has only glanced at it."""


def _times(chance, pace, start, count):
    if PACES[pace]:
        times = [start + timedelta(seconds=PACES[pace] * n) for n in range(count)]
        return [time for time in times if chance.random() > 0.03] if count > 10 else times
    steps = np.cumsum([chance.randint(2, 40) for _ in range(count)]).tolist()
    return [start + timedelta(days=days, minutes=chance.randrange(480)) for days in steps]


def _series(chance, choices, labels, units):
    start = datetime(
        chance.randint(2008, 2025),
        chance.randint(1, 12),
        chance.randint(1, 28),
        chance.randrange(24),
        tzinfo=UTC,
    )
    count = chance.choice([4, 12, 40, 150])
    shared, found = _times(chance, choices["pace"], start, count), []
    for number, label in enumerate(labels):
        times = shared
        if choices["timing"] == "staggered":
            times = [time + timedelta(minutes=number) for time in shared]
        elif choices["timing"] == "own":
            times = _times(
                chance, choices["pace"], start + timedelta(minutes=chance.randrange(10) * number), count
            )
        for quantity, unit in units.items():
            level = chance.uniform(5, 90) if choices["levels"] == "apart" else 20
            written = [round(level + chance.gauss(0, 0.2), 2) for _ in times]
            found.append(Series(quantity, label, unit, times, written))
    return found


def _clock(chance, choices, answers):
    """The titles of the times, a function that gives their cells, and any lines above the header."""
    form, place, remarks = choices["form"], choices["zone in"], []
    zone = chance.choice([timezone(timedelta(hours=hours)) for hours in (-8, -5, 1, 5.5, 10)])
    if form in ("unix", "unix ms", "labview", "mjd", "year"):
        place, zone = "nowhere", UTC
    elif place in ("cell", "title") and form in NUMBERS:
        place = "header"
    if place == "nowhere":
        zone = UTC
    elif place in ("abbreviation", "header's name", "only known"):
        zone = ZoneInfo(chance.choice(ABBREVIATED))
        answers["timezone"] = zone.key
    choices["zone in"] = place
    offset = re.sub(r"(\d\d)$", r":\1", f"{datetime(2020, 1, 1, tzinfo=zone):%z}")
    if place.startswith("header"):
        stated = zone.key if "name" in place else f"UTC{offset}"
        remarks.append(f"{chance.choice(['Time zone', 'Timezone', 'TZ'])}: {stated}")
    if form in NUMBERS:
        titles, cells = _numeric_clock(chance, form, answers)
    else:
        answers["date_order"] = DATES[form]
        clock = chance.choice(["%H:%M", "%H:%M:%S", "%I:%M:%S %p"]) + ("%z" if place == "cell" else "")
        if choices["layout"] != "transposed" and chance.random() < 0.3:
            titles, forms = chance.choice([["Date", "Time"], ["Datum", "Uhrzeit"]]), [form, clock]
        else:
            titles, forms = (
                [chance.choice(["time", "Timestamp", "Date Time", "read_at", "Zeit"])],
                [f"{form} {clock}"],
            )
        if place == "title":
            titles[-1] += f" (UTC{offset})"

        def cells(time):
            return [time.strftime(each) for each in forms]

    if place in ("column", "abbreviation"):
        titles = [*titles, chance.choice(["tz_cd", "Time Zone", "zona"])]
    named = {"column": lambda time: [offset], "abbreviation": lambda time: [time.tzname()]}.get(
        place, lambda time: []
    )
    return titles, lambda time: [*cells(local := time.astimezone(zone)), *named(local)], remarks


def _numeric_clock(chance, form, answers):
    def days(time, zero):
        return round((time.replace(tzinfo=None) - zero) / timedelta(days=1), 8)

    def year(time):
        first, following = (datetime(time.year + more, 1, 1, tzinfo=UTC) for more in (0, 1))
        return round(time.year + (time - first) / (following - first), 9)

    answers["time_unit"] = form.split()[0]
    title = chance.choice(["time", "Timestamp", "date"])
    return {
        "unix": ([title], lambda time: [int(time.timestamp())]),
        "unix ms": ([title], lambda time: [int(time.timestamp()) * 1000]),
        "labview": ([title], lambda time: [time.timestamp() + 2_082_844_800]),
        "excel": ([title], lambda time: [days(time, datetime(1899, 12, 30))]),
        "mjd": ([chance.choice([title, "MJD"])], lambda time: [days(time, datetime(1858, 11, 17))]),
        "yymmddhhmmss": ([title], lambda time: [f"{time:%y%m%d%H%M%S}"]),
        "year": ([chance.choice(["year", "Decimal Year", title])], lambda time: [year(time)]),
        "parts": (
            chance.choice(
                ["Year Month Day Hour Minute", "YYYY MM DD hh mm", "Jahr Monat Tag Stunde Minute"]
            ).split(),
            lambda time: list(time.timetuple()[:5]),
        ),
        "day of year": (
            ["Year", "DOY", "HHMM"],
            lambda time: [time.year, int(f"{time:%j}"), int(f"{time:%H%M}")],
        ),
    }[form]


def _titled(name, unit, place):
    if place == "ending" and unit in ("mm", "cm", "ft", "kPa", "psf", "mbar", "mrad", "degF", "kN", "kips"):
        return f"{name}_{unit}"
    return {"round": f"{name} ({unit})", "row": name, "cell": name, "column": name}.get(
        place, f"{name} [{unit}]"
    )


def _table(chance, choices, series, key, clock):
    """The titles, a row of units or None, and each row with its time and its series."""
    titles, cells, _ = clock
    place, units = choices["unit in"], {each.quantity: each.unit for each in series}
    keys = [key] if key else []

    def cell(each, number):
        return (number, each.unit) if place == "cell" else number

    rows = {}
    if choices["layout"] == "long":
        name = chance.choice(["sensor", "variable", "_field", "Größe"])
        for number, each in enumerate(series):
            label = [*([each.label] if key else []), _titled(each.quantity, each.unit, place)]
            for time, value in zip(each.times, each.written, strict=True):
                rows[time, number] = [
                    *cells(time),
                    *label,
                    cell(each, value),
                    *[each.unit] * (place == "column"),
                ]
        choices["value"] = chance.choice(["value", "Reading", "_value", "Wert"])
        return [*titles, *keys, name, choices["value"], *["unit"] * (place == "column")], None, rows
    for each in series:
        for time, value in zip(each.times, each.written, strict=True):
            row = rows.setdefault((time, each.label or ""), [*cells(time), *([each.label] if key else [])])
            row += [cell(each, value), *[each.unit] * (place == "column")]
    named = [
        title
        for name, unit in units.items()
        for title in [_titled(name, unit, place), *[f"{name} unit"] * (place == "column")]
    ]
    return (
        [*titles, *keys, *named],
        [*[""] * len(titles + keys), *units.values()] if place == "row" else None,
        rows,
    )


def _ordered(chance, order, rows):
    keys = sorted(rows, key=lambda key: key[::-1] if "by series" in order else key, reverse="newest" in order)
    if order == "shuffled":
        chance.shuffle(keys)
    return [rows[key] for key in keys]


def _write(chance, path, choices, remarks, titles, units, rows):
    kind = choices["file"]
    mark = "," if kind == ";" and chance.random() < 0.7 else "."

    def spelled(cell):
        if isinstance(cell, tuple):
            return f"{spelled(cell[0])} {cell[1]}"
        return repr(cell).replace(".", mark) if isinstance(cell, float) and kind in ",;\t|" else cell

    rows = [list(map(spelled, row)) for row in rows]
    if kind.startswith("json"):
        entries = [dict(zip(titles, row, strict=True)) for row in rows]
        document = {"station": {"id": 4, "name": "Pier"}, "links": [{"rel": "self"}], "data": entries}
        document |= dict(remark.split(": ") for remark in remarks)
        text = (
            json.dumps(document, indent=chance.choice([None, 1]))
            if kind == "json"
            else "\n".join(map(json.dumps, entries))
        )
        return path.write_text(text)
    above = [[remark] for remark in remarks]
    if choices["above"] != "nothing":
        above = [["Site:", "Old Mill Road 7"], ["Logger serial", 20771], *above, []]
    if choices["above"] == "table":
        above += [["Event", "Time", "Comment"], [1, 0, "started"], [2, 40, "stopped"], []]
    lines = [*above, titles, *([units] if units else []), *rows]
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for line in [["Sensor", "Altitude"], [1, 499.5], [2, 498.5]]:
            book.active.append(line)
        sheet = book.create_sheet("readings")
        for line in lines:
            sheet.append(line)
        return book.save(path)
    csv.writer(text := io.StringIO(), delimiter=kind, lineterminator=chance.choice(["\n", "\r\n"])).writerows(
        lines
    )
    return path.write_bytes(text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "cp1252", "utf-16"])))


def write_case(seed, folder):
    chance = random.Random(seed)
    options = {
        "layout": ["wide", "wide", "points", "points", "long", "long", "transposed"],
        "order": ["oldest first", "newest first", "shuffled", "by series", "by series, newest first"],
        "form": [*DATES, *NUMBERS],
        "pace": list(PACES),
        "timing": ["shared", "staggered", "own"],
        "levels": ["apart", "apart", "alike"],
        "zone in": [
            "nowhere",
            "cell",
            "title",
            "column",
            "abbreviation",
            "header",
            "header's name",
            "only known",
        ],
        "unit in": ["square", "round", "row", "cell", "column", "ending"],
        "file": [",", ",", ";", ";", "\t", "|", "xlsx", "json", "jsonl"],
        "above": ["nothing", "remarks", "table"],
    }
    choices = {name: chance.choice(each) for name, each in options.items()}
    layout = choices["layout"]
    if layout == "transposed":
        choices |= {
            "form": chance.choice(list(DATES)),
            "timing": "shared",
            "unit in": "cell",
            "file": chance.choice(",;\t"),
        }
        choices["zone in"] = chance.choice(["nowhere", "header", "cell"])
    if choices["unit in"] == "row" and (layout == "long" or "json" in choices["file"]):
        choices["unit in"] = "column"
    if choices["file"] == "jsonl" and choices["zone in"] not in ("nowhere", "column", "abbreviation"):
        choices["file"] = "json"
    key = (
        chance.choice(list(LABELS))
        if layout in ("points", "transposed") or (layout == "long" and chance.random() < 0.5)
        else None
    )
    names = chance.sample(list(QUANTITIES), 1 if layout == "transposed" else chance.randint(1, 3))
    units = {name: chance.choice(list(QUANTITIES[name][1])) for name in names}
    series = _series(chance, choices, LABELS[key].split()[: chance.randint(2, 4)] if key else [None], units)
    case = Case(
        folder / f"case.{choices['file'] if choices['file'].isalpha() else 'csv'}",
        choices | {"key": key},
        series,
    )
    clock = _clock(chance, case.choices, case.answers)
    if layout == "transposed":
        order = _ordered(chance, choices["order"], {(time, 0): n for n, time in enumerate(series[0].times)})
        titles, stated = [key, "easting", *(clock[1](series[0].times[n])[0] for n in order)], None
        rows = [
            [each.label, 4700.5 + 100 * row, *((each.written[n], each.unit) for n in order)]
            for row, each in enumerate(series)
        ]
    else:
        titles, stated, by_key = _table(chance, case.choices, series, key, clock)
        rows = _ordered(chance, choices["order"], by_key)
    _write(chance, case.path, choices, clock[2], titles, stated, rows)
    case.plain = "built = 2000-01-01\n"
    if case.choices["zone in"] == "only known":
        case.plain += f'timezone = "{case.answers["timezone"]}"\n'
    for name, unit in units.items():
        column = series[0].label if layout == "transposed" else _titled(name, unit, choices["unit in"])
        case.plain += f'channels.{name} = {{ unit = "{QUANTITIES[name][0]}", column = "{column}" }}\n'
    return case


def answered(draft, answers):
    """With each CHECK line that asks for a setting put right, and no other edit."""
    for key, value in answers.items():
        if value:
            draft = re.sub(rf"(?m)^(# )?{key} = .*CHECK.*$", f'{key} = "{value}"', draft)
    return draft


class _Warnings(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += 1


def _read(text, path):
    """Each channel's unit, times and values; and whether anything was said."""
    structure, found, heard = parse_structure(text), {}, _Warnings()
    logger = logging.getLogger("shm_daemon.sources.files")
    logger.addHandler(heard)
    try:
        items = list(read_files(structure, [path]))
    finally:
        logger.removeHandler(heard)
    records = [item for item in items if isinstance(item, Record)]
    for name, channel in structure.channels.items():
        pairs = [(record.time / 1e6, record.values[name]) for record in records if name in record.values]
        found[name] = channel.unit, *np.array(pairs).reshape(-1, 2).T
    return found, bool(heard.count) or len(records) < len(items)


def _is(series, unit, times, values):
    wanted, known = QUANTITIES[series.quantity]
    factor, offset = (1, 0) if unit == wanted else known.get((unit or "").replace("μ", "µ"), (np.nan, 0))
    true_times = [time.timestamp() for time in series.times]
    return (
        len(times) == len(true_times)
        and np.allclose(times, true_times, rtol=0, atol=0.05)
        and np.allclose(values * factor + offset, series.values, rtol=1e-8, atol=1e-8)
    )


def _verdict(text, case, expected):
    try:
        found, told = _read(text, case.path)
    except InputError as error:
        return "crashed" if error.__cause__ or "damaged" in str(error) else "refused"
    if len(found) == len(expected) and all(
        any(_is(each, *channel) for channel in found.values()) for each in expected
    ):
        return "right"
    return "told" if told else "silent"


def judge(case):
    """The verdict on the draft as written, on the draft with its CHECK lines answered, and on the plain file.

    Each is "right"; "refused"; "told", if wrong with a warning or a rejected row; "silent"; or "crashed".
    """
    draft = draft_structure(case.path)
    edited = answered(draft, case.answers)
    verdict = _verdict(edited, case, case.series)
    unedited = verdict if edited == draft else _verdict(draft, case, case.series)
    expected = case.series[:1] if case.choices["layout"] == "transposed" else case.series
    return unedited, verdict, _verdict(case.plain, case, expected)

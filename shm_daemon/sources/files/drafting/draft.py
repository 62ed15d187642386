"""Proposes channels, reads the recording with them, and answers each question that this raises."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from shm_daemon.config.structure import Structure, parse_structure
from shm_daemon.errors import InputError
from shm_daemon.plugin.records import Record, Rejection
from shm_daemon.plugin.times import SECOND, to_datetime
from shm_daemon.sources.files.drafting.channels import Offer, offers
from shm_daemon.sources.files.drafting.example import Readings
from shm_daemon.sources.files.drafting.rivals import own_titles
from shm_daemon.sources.files.drafting.text import Draft, name_for
from shm_daemon.sources.files.inputs import InputFile, blaming, find_files
from shm_daemon.sources.files.layout import ADVICE_ON_TIMES
from shm_daemon.sources.files.merge import merged
from shm_daemon.sources.files.outline import Outline
from shm_daemon.sources.files.questions import Question
from shm_daemon.sources.files.reading import open_files
from shm_daemon.sources.files.spacing import resolution, stamps
from shm_daemon.sources.files.streams import Stream
from shm_daemon.sources.files.times.columns import Untimed, missing_times
from shm_daemon.sources.files.titles import Titles, listed, reference_to, split_unit

_FEWEST_SAMPLES, _MEASURED_ROWS = 20, 5000
_SENTINELS = [
    sign * size
    for sign in (-1, 1)
    for size in (999.9, 6999, 7999, 9999.9, *(10**n - 1 for n in range(3, 10)))
]
_PLACEHOLDER = "reading"
_PART_OF_TIME = re.compile(
    r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?|\d\d? ?(h|[ap]m)|(hour|day)[ _]?\d\d?|(jan|febr?)(uary)?|mar(ch)?|apr(il)?"
    r"|may|june?|july?|aug(ust)?|(sept?|oct|nov|dec)(ember|ober)?",
    re.IGNORECASE,
)


def draft_structure(path: Path) -> str:
    """The text of a commented structure file that replays this recording, or says what keeps it from that.

    Only a file that is no table at all is refused.
    """
    draft = Draft(path)
    draft.channels = _placeholder()
    for file in _files(draft, quiet=False):
        with blaming(file.label):
            file.tables()
    while True:
        draft.example = draft.readings = None
        draft.checks, draft.channels, draft.left_out = [], _placeholder(), {}
        try:
            _try(draft, needs_start=_propose(draft))
            return draft.text()
        except InputError as error:
            guess = error.guess if isinstance(error, Question) else None
            if guess is None or guess.key in draft.settings:
                draft.checks.append(f"as it stands, a replay stops at {error}")
                return draft.text()
            draft.settings[guess.key] = guess


def _placeholder() -> dict[str, Offer]:
    return {_PLACEHOLDER: Offer(_PLACEHOLDER, "title", checks={"column": "name the column of readings"})}


def _structure(draft: Draft) -> Structure:
    return parse_structure(draft.text())


def _files(draft: Draft, quiet: bool = True) -> list[InputFile]:
    settings = _structure(draft).settings
    named = settings.time_column
    return find_files([draft.path], settings, Titles((), named if isinstance(named, str) else None), quiet)


def _propose(draft: Draft) -> bool:
    """Whether the recording needs `--start`, having no times."""
    structure, needs_start = _structure(draft), False
    found: dict[tuple[object, ...], Offer] = {}
    outlines = []
    for file in _files(draft):
        with blaming(file.label):
            outlines += _outlines(file, structure)
    with blaming(str(draft.path)):
        titles = own_titles(outlines)
    for outline in outlines:
        own, columns = _offers(draft, outline, titles), outline.table.columns
        for offer in own:
            if not (outline.time_columns or offer.rate):
                offer.rate, offer.checks["rate"] = 1.0, "the file does not state its samples a second"
                needs_start |= not outline.table.bare
            found.setdefault(offer.source, offer)
        bare = (split_unit(columns[place].title)[0] for place in outline.measured)
        if len(parts := list(filter(_PART_OF_TIME.fullmatch, bare))) > 1:
            draft.checks.append(
                f"the columns {listed(parts[:3])}… look like times of one series, but each is drafted as a "
                "channel, at its row's time. Reshape the table to a row a reading, with the whole time in "
                "one column and the value in another."
            )
        used = {key for offer in own for key in (*offer.where, offer.named_in)}
        draft.left_out |= {
            columns[place].title: None for place in outline.worded if columns[place].title not in used
        }
    if not found:
        raise InputError(f"{draft.path}: no column holds numbers.")
    if needs_start:
        draft.checks.append("no column holds times. Name one with time_column, or replay with --start.")
    draft.channels = {}
    for offer in found.values():
        draft.channels[name_for(offer.title, draft.channels)] = offer
    return needs_start


def _offers(draft: Draft, outline: Outline, titles: Mapping[tuple[Outline, int], str]) -> list[Offer]:
    """If its rows cannot be looked into, still one for each column."""
    try:
        with blaming(outline.file.label):
            return offers(outline, titles)
    except Question as error:
        if error.guess and error.guess.key not in draft.settings:
            raise
        draft.checks.append(str(error))
        columns = outline.table.columns
        return [Offer(columns[place].title, reference_to(columns, place)) for place in outline.measured]


def _outlines(file: InputFile, structure: Structure) -> list[Outline]:
    """Of the tables that have times; or, if none has, of those that have numbers."""
    outlines, problems = [], []
    for table in file.tables():
        try:
            outlines.append(Outline(file, table, structure))
        except InputError as problem:  # a sheet of remarks, say
            problems.append(problem)
    outlines = [outline for outline in outlines if outline.measured]
    outlines = [outline for outline in outlines if len(outline.head.rows)] or outlines
    if timed := [outline for outline in outlines if outline.time_columns or outline.table.bare]:
        return timed
    if problems:
        raise next((each for each in problems if not isinstance(each, Untimed)), problems[0])
    questions = [
        missing_times(each.table, each.head.cells, structure.context.built, ADVICE_ON_TIMES)
        for each in outlines
    ]
    if guessed := [
        (question.guess.shaky, place) for place, question in enumerate(questions) if question.guess
    ]:
        raise questions[min(guessed)[1]]
    return outlines


def _try(draft: Draft, needs_start: bool) -> None:
    """Reads the recording with the draft, and adds what that shows."""
    start = 0 if needs_start else None
    streams = open_files(_structure(draft), [draft.path], start, quiet=True)
    counts = _look_through(draft, streams)
    files = list(dict.fromkeys(stream.file for stream in streams))
    for key in dict.fromkeys(key for file in files for key in file.assumptions):
        made = [file.assumptions[key] for file in files if key in file.assumptions]
        if key == "timezone":
            draft.zoneless = True
        elif len({each.value for each in made}) == 1:
            draft.settings.setdefault(key, made[0])
    draft.checks += [warning for file in files for warning in file.warnings.values()][:10]
    # Ages and relative times count from `built`, so for them any date will do.
    if began := [stream.span.first for stream in streams if stream.span.count and stream.timing.fixed]:
        draft.built = f"{to_datetime(min(began)).year:04}-01-01"
    if not any(offer.rate for offer in draft.channels.values()):
        readings = _first_readings(streams)
        _measure_rates(draft, readings)
        singles = (name for name in draft.channels if name in readings and not draft.channels[name].rate)
        if name := max(singles, key=lambda name: len(set(readings[name][1])) > 1, default=None):
            times, values = map(np.array, readings[name])
            real = ~np.isin(values, draft.channels[name].missing)
            draft.example, draft.readings = name, Readings(times[real], values[real], counts[name])


def _look_through(draft: Draft, streams: Sequence[Stream]) -> Counter[str]:
    """Counts each channel's readings. Notes the numbers for "no reading", rejected rows and empty series."""
    counts: Counter[str] = Counter()
    sentinels: dict[str, set[float]] = defaultdict(set)
    ordinary: dict[str, float] = defaultdict(float)
    rejected: list[Rejection] = []
    total = 0
    for stream in streams:
        for rows in stream.parsed():
            if isinstance(rows, Rejection):
                rejected, total = rejected or [rows], total + 1
            elif isinstance(rows, Record):
                counts.update(rows.values.keys())
            else:
                counts.update(name for each in rows.details.values() for name in each.get("words", ()))
                for name, numbers in stream.by_channel(rows):
                    odd = np.isin(numbers, _SENTINELS)
                    sentinels[name].update(numbers[odd].tolist())
                    ordinary[name] = max(ordinary[name], np.abs(numbers[~odd]).max(initial=0))
                    counts[name] += len(numbers)
    for name, offer in list(draft.channels.items()):
        offer.missing = sorted(number for number in sentinels[name] if abs(number) > 1.5 * ordinary[name])
        offer.checks["missing"] = 'these seem to mean "no reading"'
        # With a unit, an empty column is surely meant for readings.
        if (offer.where or not offer.unit) and not counts[name] and counts.total():
            del draft.channels[name]
            draft.left_out |= {} if offer.where else {offer.title: None}
    for first in rejected:
        draft.checks.append(
            f"{total:,} rows or cells are rejected, the first at {first.source}: {first.reason}"
        )

    return counts


def _measured_rate(times: np.ndarray) -> float | None:
    """The rate of rows that come evenly, at least once a second. Slower ones are single readings."""
    if len(times) < _FEWEST_SAMPLES:
        return None
    rows, coarse = stamps(times)
    rows = rows[1:] if coarse else rows
    if len(rows) < 2:
        return None
    span = max(1, min(256, len(rows) // 4))
    counts = rows[span:] - rows[:-span]
    spans = times[rows[span:]] - times[rows[:-span]]
    period = float(np.median(spans / counts))
    steps = np.diff(times[rows]) / np.diff(rows)
    if not 0 < period <= SECOND or np.mean(np.abs(steps - period) < 0.6 * period) < 0.9:
        return None
    # The roundest rate that the times' last digit allows.
    doubt = min(0.002, max(1, resolution(times) if period % 1 else 1) / float(np.median(spans)))
    options = (float(f"{SECOND / period:.{digits}g}") for digits in range(1, 13))
    return next(rate for rate in options if abs(rate * period / SECOND - 1) <= max(doubt, 1e-9))


def _first_readings(streams: Sequence[Stream]) -> dict[str, tuple[list[int], list[float]]]:
    """Each channel's times and numbers, from the first stream that has any."""
    found: dict[str, tuple[list[int], list[float]]] = {}
    for stream in streams:
        new = stream.channels.difference(found)
        for item in islice(stream, _MEASURED_ROWS) if new else ():
            for name, value in item.values.items() if isinstance(item, Record) else ():
                if name in new and isinstance(value, float) and item.time is not None:
                    times, values = found.setdefault(name, ([], []))
                    times.append(item.time)
                    values.append(value)
    return found


def _measure_rates(draft: Draft, readings: Mapping[str, tuple[list[int], list[float]]]) -> None:
    for name in draft.channels.keys() & readings.keys():
        draft.channels[name].rate = _measured_rate(np.array(readings[name][0]))
    if any(offer.rate for offer in draft.channels.values()):
        try:
            for _ in merged(open_files(_structure(draft), [draft.path], quiet=True)):
                pass
        except InputError:  # even only at first
            for offer in draft.channels.values():
                offer.rate = None

"""The channels that a table offers: one for each column of readings and each series of rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from shm_daemon.config.units import is_unit
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import MAX_COLUMNS, Column
from shm_daemon.sources.files.cells import distinct_rows, is_text, texts
from shm_daemon.sources.files.descriptions import (
    inner_parts,
    looks_like_unit,
    multiplier_in,
    unit_at_end,
    unit_column,
)
from shm_daemon.sources.files.outline import Outline, unit_in_cell
from shm_daemon.sources.files.series import splits, synonyms
from shm_daemon.sources.files.tables import batches
from shm_daemon.sources.files.titles import (
    LABELS,
    NAMELESS,
    VALUES,
    first_match,
    reference_to,
    split_unit,
    stem,
)

_SAYS_NOTHING = {*NAMELESS, "column2"}


@dataclass
class Offer:
    """A channel, before it has a name."""

    title: str
    """What to make the name from."""
    column: str | int
    where: dict[str, str] = field(default_factory=dict)
    unit: str | None = None
    rate: float | None = None
    scale: float | None = None
    named_in: str | None = None
    """The column that holds `column` as a label, in a table with a row a reading."""
    missing: list[float] = field(default_factory=list)
    checks: dict[str, str] = field(default_factory=dict)
    """By key, what the file does not settle."""

    @property
    def source(self) -> tuple[object, ...]:
        return self.column, *self.where.items()


def _name_and_unit(column: Column) -> tuple[str, str | None, bool]:
    """The title without its unit, the unit, and whether that is surely one."""
    found = multiplier_in(column.title)
    title = found.rest if found and not found.doubtful_unit else column.title
    bare, unit = split_unit(title)
    if column.unit:
        return bare if unit and (unit == column.unit or is_unit(unit)) else title, column.unit, True
    if unit and is_unit(unit):
        return bare, unit, True
    if inner := next(
        (part for part in inner_parts(title) if is_unit(part) and (len(part) > 1 or part in "m%°")), None
    ):
        return title[: title.index(inner, 1)].rstrip(",([ ") if len(inner) > 1 else title, inner, True
    if unit and looks_like_unit(title):
        return bare, unit, True
    return (title, *ending) if (ending := unit_at_end(title)) else (title, None, True)


def _keys(outline: Outline) -> tuple[dict[int, bool], list[int]]:
    """The columns that split the rows, each with whether that is sure; and those that only number them."""
    columns, value, given = outline.table.columns, outline.value_place, []
    if value is not None and stem(columns[value].title) in _SAYS_NOTHING:
        titled = first_match(LABELS, columns, outline.time_places, first=True)
        # Even a single label is needed, if it says what is measured or in which unit.
        for place in outline.naming:
            labels = [text for text in texts(outline.head.cells[place].unique()) if text]
            if labels and (
                place == titled or all(all(_name_and_unit(Column(label))[1:]) for label in labels)
            ):
                given.append(place)
    if not outline.time_columns or outline.table.rate:
        return dict.fromkeys(given, True), []
    sample = outline.sample(outline.clock(sampled=False), outline.measured, given, numbers_too=True)
    found = splits(sample, given, outline.annotations.values())[0]
    keys = dict(sorted((dict.fromkeys(given, True) | {split.place: split.sure for split in found}).items()))
    return keys, synonyms(sample, list(keys))


def _units_in_rows(
    outline: Outline, keys: Sequence[int], place: int, long: bool
) -> dict[tuple[str, ...], str]:
    """The first that each series states, in its cells or in a column of units."""
    head = outline.head.cells[place]
    in_cells = Counter(filter(None, map(unit_in_cell, texts(head[:200])))) if is_text(head) else Counter()
    if in_cells and not keys:
        return {(): in_cells.most_common(1)[0][0]}
    columns = outline.table.columns
    titles = [column.title for column in columns]
    nested = [
        titles.index(title) for key in ("unit", "units") if (title := f"{titles[place]}.{key}") in titles
    ]
    stating = place if in_cells else nested[0] if nested else unit_column(columns, place, long)
    # One column of units beside several of readings is about the one before it, if any.
    own = long or in_cells or nested or len(outline.measured) == 1 or stating == place + 1
    if stating is None or not (own or stem(titles[stating]).startswith(stem(titles[place]))):
        return {}
    found: dict[tuple[str, ...], str] = {}
    for batch in batches(outline.table, [*keys, stating]):
        for *labels, text in distinct_rows(batch.cells)[0]:
            if tuple(labels) not in found and (unit := unit_in_cell(text) if in_cells else text):
                found[tuple(labels)] = unit
        if found and not keys:
            break
    return found


def offers(outline: Outline, titles: Mapping[tuple[Outline, int], str]) -> list[Offer]:
    """`titles` has those by which a column must be told from its like in other tables."""
    table, (keys, numbering) = outline.table, _keys(outline)
    columns, places = table.columns, [place for place in outline.measured if place not in keys]
    places = [place for place in places if place not in numbering] or places
    if (value := outline.value_place) in places and stem(columns[value].title) in VALUES and keys:
        places = [value]  # the other numbers of a row describe its reading
    elif "action" in outline.annotations:
        places = [place for place in places if stem(columns[place].title) != "value"]
    series = [each for each in outline.combinations(list(keys)) if any(each)] if keys else [()]
    if len(series) * len(places) > MAX_COLUMNS:
        raise InputError(f"it has {len(series) * len(places):,} series, which is too many to draft.")
    spellings = Counter(stem(labels[0]) for labels in series if labels)
    found = []
    for place in places:
        column = columns[place]
        reference = reference_to(columns, place)
        title, unit, sure = _name_and_unit(column)
        generic = len(places) == 1 and stem(column.title) in _SAYS_NOTHING
        if (outline, place) in titles and not keys:
            reference = titles[outline, place]
            title, generic = _name_and_unit(Column(reference, column.unit))[0], False
        by_label = generic and len(keys) == 1 and place == value and next(iter(keys)) in outline.naming
        in_rows = _units_in_rows(outline, list(keys), place, bool(keys) and generic)
        for labels in series:
            named = [_name_and_unit(Column(label)) for label in labels]
            own = next((each[1] for each in named if generic and each[1] and each[2]), None)
            words = [
                f"{columns[key].title} {each[0]}" if each[0][:1].isdigit() else each[0]
                for key, each in zip(keys, named, strict=True)
            ]
            offer = Offer(
                " ".join(words if generic and words else [*words, title]), reference, rate=table.rate
            )
            offer.unit = own or (in_rows.get(labels) if generic or not unit else None) or unit
            if (
                by_label
                and spellings[stem(labels[0])] == 1
                and all(keys.values())
                and stem(labels[0]) not in map(stem, (each.title for each in columns))
            ):
                offer.column, offer.named_in = labels[0], columns[next(iter(keys))].title
            else:
                offer.where = {columns[key].title: label for key, label in zip(keys, labels, strict=True)}
            # A large one is as often a divisor, so the replay's question stays open.
            if (by := multiplier_in(column.title)) and by.factor < 1 and not by.doubtful_unit:
                offer.scale = by.factor
                offer.checks["scale"] = "the title's multiplier; for another unit, change this too"
            if offer.unit == unit and not sure:
                offer.checks["unit"] = "taken from the end of the title"
            if not all(keys.values()):
                offer.checks["where"] = 'if these rows are all one series, keep one channel, with "*"'
            if table.header_row == 0:
                offer.checks["column"] = "the file has no titles; name the channel, or remove it"
            found.append(offer)
    return found

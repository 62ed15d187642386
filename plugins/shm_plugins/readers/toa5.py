"""Four lines of header (station, titles, units, processing), then comma-separated rows."""

from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Column, Reader, Source, Table
from shm_plugins.readers.delimited import DelimitedText, split
from shm_plugins.readers.lines import decode_head, lines


def campbell_columns(titles: Sequence[str], units: Sequence[str], processing: Sequence[str]) -> list[Column]:
    """The time of a maximum or a minimum is no reading, and times no other."""
    return [
        Column(title, None if unit == "TS" else unit or None, describes=step in ("TMx", "TMn"))
        for title, unit, step in zip_longest(titles, units[: len(titles)], processing[: len(titles)])
    ]


class Toa5(Reader):
    """Campbell Scientific TOA5 tables."""

    def recognises(self, head: bytes) -> bool:
        return decode_head(head).lstrip('"').startswith("TOA5")

    def tables(self, source: Source) -> Iterator[Table]:
        header = list(islice(lines(source), 4))
        # One that has been through a spreadsheet can have another separator.
        separator = next((mark for mark in "".join(header)[:8] if mark in ",;\t"), ",")
        rows = [[cell.strip() for cell in split(line, separator) or []] for line in header]
        if len(rows) < 4 or not all(rows):
            raise InputError("a TOA5 file begins with four lines: station, titles, units and processing.")
        columns = campbell_columns(*rows[1:])
        # A logger that was told to leave out the last line goes straight on to its data.
        header_lines = 3 if rows[3][0][:1].isdigit() else 4
        read = DelimitedText(source, separator, columns, header_lines).read
        yield Table(columns, read, decimal="." if separator == "," else None)

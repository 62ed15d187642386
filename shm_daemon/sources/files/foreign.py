"""Formats that no reader takes, each with the way to a file that one does."""

import re

_AS_CSV = "Export it as CSV from the program that wrote it."
_FORMATS = (
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook (xls), or another Office file", "Save it as xlsx or CSV."),
    (
        rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis",
        "an OpenDocument spreadsheet",
        "Save it as xlsx or CSV.",
    ),
    (rb"%PDF", "a PDF", "Ask for the table as xlsx or CSV."),
    (rb"\x89HDF\r\n", "HDF5 or NetCDF 4", "Export the series as Parquet or CSV, with h5py or xarray."),
    (rb"CDF[\x01\x02\x05]", "NetCDF", "Export the series as Parquet or CSV, with xarray."),
    (
        rb"SQLite format 3",
        "an SQLite database",
        "Export the table with: sqlite3 -header -csv FILE 'select …'.",
    ),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE) DB", "an Access database", "Export the table as xlsx or CSV."),
    (rb"(MDF {5}|UnFinMF )", "an ASAM MDF measurement", "Export it as Parquet or CSV, with asammdf."),
    (rb"\|CF,\d", "an imc FAMOS recording", "Export it as text from FAMOS."),
    (rb"HOBO\x88", "an Onset HOBO datafile", "Export it as CSV from HOBOware."),
    (rb"KMI", "a Kinemetrics event (EVT)", "Convert it to miniSEED."),
    (rb"ARROW1", "an Arrow or Feather file", "Save it as Parquet."),
    (
        rb"(7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd)|.{257}ustar",
        "an archive other than zip, gzip, bzip2 or xz",
        "Unpack it.",
    ),
    (
        rb"(\xef\xbb\xbf)?\s*<\?xml.{0,200}<Body_xle",
        "a Solinst Levelogger file (xle)",
        "Export it as CSV from the Levelogger software.",
    ),
    (rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE html|html)", "XML or a web page", _AS_CSV),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file itself with: git lfs pull."),
    (
        rb"(?i)UNCORRECTED ACCELEROGRAM|RESPONSE AND FOURIER",
        "a CSMIP file of volume 1 or 3",
        "Use the V2 file of the same record.",
    ),
)


def advice_for(head: bytes) -> str | None:
    """For a file that begins with these bytes."""
    for pattern, name, advice in _FORMATS:
        if re.match(pattern, head, re.DOTALL) and (not pattern.isalpha() or b"\0" in head):
            return f"it is {name}, which cannot be read. {advice}"
    return None

"""What titles and the lines above them say is applied, refused or pointed out, and never dropped."""

import re
import tomllib

import openpyxl
import pytest

from shm_daemon.errors import InputError
from shm_daemon.sources.files import draft_structure

KEYS = 'channels.gap = { unit = "mm" }'
FIRST = "# Sensor: A1\n# Unit: mm\n# Time zone: UTC+01:00\ndate,gap\n2025-03-01,1\n2025-03-02,2\n\n"
SECOND = "date,gap\n2025-03-03,3\n"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(path)
    return path


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    "above", ["# Unit: cm", "# Time zone: UTC+02:00", "# Sensor: A2", "Instrument:,A2", "All values in cm"]
)
def test_a_repeated_header_below_other_statements_is_refused(read, above, separator):
    with pytest.raises(InputError, match="line 10 repeats the header below"):
        read(KEYS, f"{FIRST}{above}\n# Exported: 2025-04-01 10:00\n{SECOND}".replace(",", separator))


def test_a_repeated_header_is_compared_in_a_sheet_and_far_down(read, tmp_path):
    with pytest.raises(InputError, match="line 9 repeats the header below"):
        read(KEYS, workbook(tmp_path / "a.xlsx", a=f"{FIRST}Unit,cm\n{SECOND}"))
    rows = "".join(f"{1700000000 + n},1.5\n" for n in range(4095))  # the first chunk ends among the remarks
    with pytest.raises(InputError, match="line 4118 repeats the header below"):
        read(KEYS, f"date,gap\n{rows}" + "# Unit: cm\n" + "# remark\n" * 20 + "date,gap\n1800000000,2\n")


def test_a_repeated_header_below_the_same_statements_is_passed_over(read, caplog):
    outcome = read(KEYS, f"{FIRST}# Sensor: A1\n# Unit: mm\n# Logger started: 2025-03-03\n{SECOND}")
    assert outcome.values("gap") == [1, 2, 3]
    assert not caplog.text


def test_a_chosen_block_has_its_own_unit_and_zone(read):
    outcome = read(f"header_row = 10\n{KEYS}", f"{FIRST}# Unit: cm\n# Time zone: UTC+02:00\n{SECOND}")
    assert outcome.rows == [("2025-03-02T22:00:00Z", {"gap": 30})]


def drafted(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return draft_structure(path)


@pytest.mark.parametrize(
    ("title", "unit", "scale"),
    [
        ("gap (m) x 10^-3", "m", 1e-3),
        ("gap [m] ×10⁻³", "m", 1e-3),
        ("gap (10-3 m)", "m", 1e-3),
        ("gap (m x 1E-3)", "m", 1e-3),
        ("gap (0.01 mm)", "mm", 0.01),
        ("gap (1/100 mm)", "mm", 0.01),
        ("gap [mm/100]", "mm", 0.01),
        ("gap (x10^-6)", None, 1e-6),
        ("gap (mm) x 100", "mm", None),
    ],
)
def test_a_multiplier_is_refused_until_it_is_a_scale(read, tmp_path, title, unit, scale):
    text = f"date,{title}\n2025-03-01,2\n"
    keys = 'channels.gap = { column = 2, unit = "mm" }'
    with pytest.raises(InputError, match="has a multiplier"):
        read(keys, text)
    assert read(keys.replace("}", ", scale = 3 }"), text).values("gap") == [6]
    assert read(keys.replace("}", ", scale = 1 }"), text).values("gap") == [2]
    draft = drafted(tmp_path, text)
    channel = tomllib.loads(draft)["channels"]["gap"]
    assert (channel.get("unit"), channel.get("scale")) == (unit, scale)
    assert re.search("CHECK.*multiplier", draft)
    if scale:
        assert read(draft, text).values("gap") == [2 * scale]


@pytest.mark.parametrize(
    "title",
    [
        "x10",
        "Tilt_x_10",
        "max 100",
        "Temp(10)",
        "SG 1E3",
        "P10-3",
        "beam 200 x 100",
        "gap (100 Hz)",
        "gap (10 cm)",
    ],
)
def test_other_numbers_in_a_title_are_no_multiplier(read, caplog, title):
    outcome = read('channels.gap = { column = 2, unit = "mm" }', f"date,{title}\n2025-03-01,2\n")
    assert outcome.values("gap") == [2]
    assert ("may have a multiplier" in caplog.text) == ("cm" in title)


@pytest.mark.parametrize("second", ["A1", "A2"])
def test_joined_sheets_that_name_other_instruments_are_pointed_out(read, tmp_path, caplog, second):
    one, two = "Instrument,A1\n\ndate,gap\n2025-03-01,1", f"Instrument,{second}\n\n{SECOND}"
    path = workbook(tmp_path / "a.xlsx", one=one, two=two)
    assert read(KEYS, path).values("gap") == [1, 3]
    for text in (caplog.text, draft_structure(path)):
        assert ("'Instrument: A1' and 'Instrument: A2'" in text) == (second == "A2")


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("line", ["All times are UTC+10", "Times are in GMT + 10.", "Time zone: UTC+10"])
def test_a_sentence_gives_the_zone(read, line, separator):
    text = f"# {line}\ndate,gap\n2025-03-03T12:00,3\n".replace(",", separator)
    assert read(KEYS, text).times == ["2025-03-03T02:00:00Z"]


def test_a_clocks_error_is_no_zone(read):
    assert read(KEYS, f"# Logger time is +5 min\n{SECOND}").times == ["2025-03-03T00:00:00Z"]


def test_a_sentence_gives_the_unit(read, tmp_path):
    assert read(KEYS, f"All values in cm\n{SECOND}").values("gap") == [30]
    wide = "All values in cm\npoint,2025-03-01,2025-03-02,2025-03-03\ngap,1,2,3\nother,4,5,6\n"
    assert read(KEYS, wide).values("gap") == [10, 20, 30]
    assert "CHECK: none was recognised" in drafted(tmp_path, f"All values in order\n{SECOND}")


def test_a_fixed_offset_as_timezone(read):
    assert read(f'timezone = "Etc/GMT-10"\n{KEYS}', SECOND).times == ["2025-03-02T14:00:00Z"]


@pytest.mark.parametrize(
    ("text", "pointed_out"),
    [
        ("Year,Jan,Feb,March\n2018,1.1,1.2,1.3\n2019,2.1,2.2,2.3\n", True),
        ("Date,00:00,12:00\n2025-03-01,1.1,1.2\n2025-03-02,2.1,2.2\n", True),
        ("Date,dec,margin\n2025-03-01,1.1,1.2\n2025-03-02,2.1,2.2\n", False),
    ],
)
def test_parts_of_times_as_titles_get_a_check(tmp_path, text, pointed_out):
    assert ("look like times of one series" in drafted(tmp_path, text)) == pointed_out


def test_the_suggested_sd_is_no_finer_than_the_readings(tmp_path):
    rows = "".join(f"2025-03-{day:02},10.{day:02}\n" for day in range(1, 13))
    assert "# sd = 0.01 " in drafted(tmp_path, f"date,gap\n{rows}")


def test_columns_of_times_with_one_title_are_told_apart_by_number(read, caplog):
    read("time_column = 1\nchannels = { a = {}, b = {} }", "Date,a,Date,b\n2025-03-01,1,2025-04-01,2\n")
    assert "timed by 'Date' (column 1), not by 'Date' (column 3)" in caplog.text


def test_a_comment_does_not_beat_the_titles(tmp_path):
    above = "# columns: epoch north up\n# units: yr mm cm\nepoch dN dU\n"
    draft = drafted(tmp_path, above + "2020.25 0.5 1.5\n2020.50 0.6 1.6\n2020.75 0.7 1.7\n")
    assert tomllib.loads(draft)["channels"] == {"dN": {"unit": "mm"}, "dU": {"unit": "cm"}}
    draft = drafted(tmp_path, "# date gap\n- mm\n2025-03-01 1.5\n2025-03-02 1.6\n")
    assert tomllib.loads(draft)["channels"] == {"gap": {"unit": "mm"}}

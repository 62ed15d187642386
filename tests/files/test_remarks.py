"""What titles and the lines above them say is applied, refused or pointed out, and never dropped."""

import openpyxl
import pytest

from shm_daemon.errors import InputError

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

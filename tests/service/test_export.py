import csv
import io

import openpyxl
import pytest
from services import Daemon, http
from support import command, wait_for

from shm_daemon.errors import InputError
from shm_daemon.views import export

NOTES = ["=1+1", "@SUM(A1)", " -2+3", "a;=1+1", "plain\x07"]


def test_rows_come_out_whole_and_no_text_becomes_a_formula(tmp_path, beam, monkeypatch):
    with Daemon(tmp_path, beam) as daemon:
        daemon.post(
            "beam", [{"time": 1_600_000_000 + n, "y": -n / 3, "note": note} for n, note in enumerate(NOTES)]
        )
        daemon.post("beam", {"time": 1_600_000_010, "core": 9})
        wait_for(lambda: "core" in daemon.get("/api/structures/beam/export.csv")[1])
        base = f"http://{daemon.address}/api/structures/beam/export"
        rows = list(csv.DictReader(io.StringIO(http(f"{base}.csv?channel=y")[1].removeprefix("\ufeff"))))
        assert [
            http(f"{base}{rest}")[0] for rest in (".pdf", ".csv?dataset=../x", ".csv?nope=1", ".csv?to=x")
        ] == [400] * 4
        daemon.stop()
    assert [row["note"] for row in rows] == ["'=1+1", "'@SUM(A1)", "' -2+3", "a;'=1+1", "plain\x07"]
    assert (rows[1]["time"], float(rows[1]["value"])) == ("2020-09-13T12:26:41Z", -1 / 3)
    options = ["--dataset", "readings", "--dataset", "alerts", "--to", "2020-09-13T12:26:45"]
    command("export", daemon.data, "--out", tmp_path / "out.xlsx", *options)
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    notes = next(column for column in book["readings"].columns if column[0].value == "note")[1:]
    assert [cell.value for cell in notes] == [*NOTES[:-1], "plain\ufffd"]
    assert {cell.data_type for cell in notes} == {"s"} and book.sheetnames == ["readings", "alerts"]

    monkeypatch.setattr(export, "_SHEET_ROWS", 4)
    assert export.export(daemon.data, export.Selection(["beam"]), "xlsx", file := io.BytesIO()) == 6
    assert [sheet.max_row for sheet in openpyxl.load_workbook(file)] == [5, 3]
    next(daemon.data.glob("readings/part-*")).write_bytes(b"damaged")
    with pytest.raises(InputError, match="damaged"):
        export.export(daemon.data, export.Selection(["beam"]), "csv", io.BytesIO())

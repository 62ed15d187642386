"""What `submit`, the terminal's tables and the Python interface make of awkward input."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from page.models import WEAR

from shm_daemon import api
from shm_daemon.cli import display
from shm_daemon.cli.client import Client
from shm_daemon.cli.submit import submit
from shm_daemon.monitor.status import description, status

INSPECTED = WEAR.replace("gauge = {}", "gauge = { inspection = true }")


@pytest.fixture
def stored(monkeypatch):
    """What `submit` stores in a stand-in for a daemon, whose alert is firing."""
    kept = []

    def post(_, name, records, dry_run):
        session = api.loads(INSPECTED)
        session.feed(time="2020-01-01", gauge=12)
        before = status(session.monitor)
        for record in records:
            session.feed(record, time="2021-01-01T00:00:01.000234Z")
        kept.extend([] if dry_run else records)
        empty = {"rejected": [], "refused": [], "flagged": [], "repeated": 0, "accepted": len(records)}
        return empty | {"stored": not dry_run, "before": before, "after": status(session.monitor)}

    monkeypatch.setattr(Client, "post", post)
    return kept


@pytest.mark.parametrize("value", ["16,2", "-0,5", "0, 5", "<0,5", "1,200.5", "1,5e-3"])
def test_one_number_with_a_comma_is_not_stored_as_two(stored, value):
    with pytest.raises(api.InputError, match="Write decimals"):
        submit("deck", [f"gauge={value}"])


def test_submit_says_what_it_read_and_quotes_no_old_number(stored, capsys):
    submit("deck", ["gauge=12.5,13"])
    shown = capsys.readouterr().out
    assert "2 separate records: gauge 12.5; gauge 13" in shown and "2021-01-01T00:00:01.000234Z" in shown
    assert "ALERT worn is still firing" in shown and "has a probability" not in shown


def test_a_person_is_asked_before_a_slip_is_stored_and_it_ends_no_alert(stored, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO("n\n"))
    for stream in sys.stdin, sys.stdout:
        monkeypatch.setattr(stream, "isatty", lambda: True)
    with pytest.raises(api.InputError, match="nothing was stored"):
        submit("deck", ["gauge=1.2"])
    shown = capsys.readouterr().out
    assert not stored and "ALERT worn is still firing" in shown and "worn is in doubt after" in shown
    submit("deck", ["gauge=12.1"])
    assert stored


def test_a_replays_table_carries_its_doubts_and_never_breaks_a_number(capsys, monkeypatch):
    session = api.loads(WEAR)
    session.feed(age=5)
    session.finish(forecast=False)
    found = status(session.monitor) | description(session.monitor)
    monkeypatch.setattr(display.console, "width", 50)
    display.print_status(found)
    words = capsys.readouterr().out.split()
    assert display.probability(found["reliability"][0]) in words and "probability" in words[:30]
    assert "assumptions alone" in " ".join(words) and "When it fired" in " ".join(words)


def test_the_python_interface_takes_rows_of_pandas_and_times_of_numpy():
    session = api.loads(WEAR)
    table = pd.DataFrame({"time": pd.to_datetime(["2020-01-01", "2020-01-02", None]), "gauge": [8, 9, 7]})
    session.feed(table.iloc[0])
    session.feed(time=table.time.to_numpy("datetime64[ns]")[1], gauge=9)
    for wrong in table.iloc[2], table, [{"age": 1}]:
        with pytest.raises(api.InputError):
            session.feed(wrong)
    session.finish(forecast=False)
    readings = session.table("readings")
    assert (readings["time"].to_numpy() == table.time[:2]).all() and np.array_equal(readings["value"], [8, 9])

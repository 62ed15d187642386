"""`status` and `report` on folders, and their refusals."""

import json

import pytest
from page.models import WEAR
from services import Daemon
from support import command, free_port, wait_for

from shm_daemon.cli.main import app
from shm_daemon.errors import InputError
from shm_daemon.shards import shard_of

STRUCTURE = 'description = "\\u001b[31m[bold]red"' + WEAR


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    for name, reading in {"calm": 8, "worn": 12}.items():
        (folder / f"{name}.toml").write_text(STRUCTURE)
        (folder / f"{name}.csv").write_text(f"age,gauge\n5,{reading}\n")
    command("replay", folder, folder, "--out", folder / "out", "--workers", 1)
    return folder


def test_status_shows_the_fleet_worst_first_and_then_one_structure(folder):
    shown = command("status", "out", cwd=folder).stdout
    assert "worn: The limit 'worn' is past" in shown
    rows = [line.split() for line in shown.splitlines()]
    assert [row[:2] for row in rows if "2004-12-31" in row] == [["worn", "Alert"], ["calm", "No"]]
    assert "Alert: The limit 'worn' is past" in command("status", "out", "worn", cwd=folder).stdout
    assert command("status", "out", "calm", cwd=folder).stdout.count("No alert") == 1
    single = json.loads(command("status", "out", "calm", "--json", cwd=folder).stdout)
    assert single["verdict"]["limits"][0]["beta"] == pytest.approx((13 - 8.2) / 0.9**0.5, abs=0.02)


def test_a_report_can_be_of_one_structure_and_leaves_the_folder_alone(folder):
    before = sorted((folder / "out").rglob("*"))
    command("report", "out", "--out", "one.html", "--structure", "calm", cwd=folder)
    html = (folder / "one.html").read_text()
    assert '"name":"calm"' in html and '"name":"worn","description"' not in html
    assert sorted((folder / "out").rglob("*")) == before


def refusal(*arguments):
    """In this process, to spare a start. `test_status_without_a_daemon` sees one reach the terminal."""
    with pytest.raises(InputError) as caught:
        app(arguments, standalone_mode=False)
    return caught.value


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["status", "out", "clam"], "Did you mean 'calm'?"),
        (["status", "./absent"], "absent is not a folder"),
        (["report", "."], "holds no results"),
        (["report", "out", "--out", "calm.toml"], "give the name of an HTML file"),
        (["report", "out", "--out", "calm.csv/report.html"], "cannot write the report here"),
    ],
)
def test_refusals(folder, arguments, message, monkeypatch):
    monkeypatch.chdir(folder)
    assert message in str(refusal(*arguments))


def test_a_structure_is_out_of_date_while_its_broker_is_away(folder, tmp_path):
    absent, shard = f"mqtt://127.0.0.1:{free_port()}", f"{shard_of('calm', 2)}/2"
    with Daemon(tmp_path, folder / "calm.toml", "--broker", absent, "--shard", shard, ready=False) as daemon:
        wait_for(lambda: "counts" in daemon.status("calm"))
        daemon.post("calm", {"gauge": 8}, "?wait=true")
        overview = json.loads(daemon.get("/page/fleet")[1])
    (line,) = overview["structures"]
    assert shard in overview["share"]
    assert line["worst"]["beta"] > 3
    assert line["level"] == "stale" and "readings cannot reach it" in line["reason"]


def test_status_without_a_daemon():
    assert "no daemon answers" in command("status", "--http", f"127.0.0.1:{free_port()}", status=2).stderr

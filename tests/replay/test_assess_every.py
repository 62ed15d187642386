"""`replay --assess-every`, and the advice to use it."""

import json
import re
from contextlib import closing

import pytest
from page.models import WEAR
from services import read
from support import command

from shm_daemon.cli.main import app
from shm_daemon.errors import InputError
from shm_daemon.monitor.monitor import FORECAST, TICK, Monitor
from shm_daemon.plugin import DAY, SECOND, Record
from shm_daemon.replay.fleet import replay_all
from shm_daemon.replay.run import Job, replay
from shm_daemon.replay.stopwatch import Stopwatch
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.journal import Addition, Journal

START, HOUR = 1_600_000_000 * SECOND, 3600 * SECOND


def recording(folder, name="deck", hours=240, text=WEAR):
    (folder / f"{name}.toml").write_text(text)
    rows = "".join(f"{START // SECOND + 3600 * hour},{8 + hour % 7 / 10}\n" for hour in range(hours))
    (folder / f"{name}.csv").write_text("time,gauge\n" + rows)
    return Job(folder / f"{name}.toml", [folder / f"{name}.csv"], folder / "out")


def journal(folder, hours=240, long_views=50):
    """A daemon's, with a tick after each reading, and a long view after the first few."""
    entries = [Configuration(WEAR, 5)]
    for hour in range(hours):
        time = START + hour * HOUR
        entries += [Record(time, {"gauge": 8 + hour % 7 / 10})]
        entries += [
            Record(time + 60 * SECOND, action=action)
            for action in (TICK, FORECAST)[: 1 + (hour < long_views)]
        ]
    (folder / "data").mkdir()
    with closing(Journal(folder / "data", writable=True)) as opened, opened.transaction():
        opened.add([Addition("deck", entry) for entry in entries], START + 10_000 * HOUR)
    return folder / "data"


def stored(folder, name="deck"):
    return json.loads((folder / f"out/structures/{name}.json").read_text())


@pytest.mark.parametrize("names", [["deck"], ["deck", "pier"]])
def test_it_overrides_the_file_and_the_status_says_so(tmp_path, names):
    usual = [replay(recording(tmp_path, name)) for name in names]
    options = ["--assess-every", "1 d", "--out", "out", "--overwrite", "--workers", 1]
    assert not command("replay", tmp_path, tmp_path, *options, cwd=tmp_path).stderr
    for name, status in zip(names, usual, strict=True):
        found = stored(tmp_path, name)
        assert (status["counts"]["assessments"], found["counts"]["assessments"]) == (240, 11)
        assert found["assess_every"] == DAY
        assert found["reliability"][0]["beta"] == pytest.approx(status["reliability"][0]["beta"])


def test_it_thins_the_ticks_of_a_data_folder_and_keeps_its_seed_and_its_end(tmp_path):
    job, data = recording(tmp_path), journal(tmp_path)
    usual = replay(Job(job.structure, [data], tmp_path / "usual"))
    command("replay", job.structure, data, "--assess-every", "1 d", "--out", job.out)
    found = stored(tmp_path)
    assert usual["counts"]["assessments"] == 480 and found["counts"]["assessments"] == 11
    assert (found["assess_every"], found["seed"], found["now"]) == (DAY, 5, usual["now"])
    assert found["counts"]["records"] == 240 and read(job.out, "life").time.nunique() <= 4


@pytest.mark.parametrize(
    ("options", "message"),
    [(["often", "--out", "out"], "not a duration"), (["1 d", "--broker", "mqtt://127.0.0.1:1"], "Drop")],
)
def test_mistakes(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(recording(tmp_path).out.parent)
    with pytest.raises(InputError, match=message):
        app(["replay", "deck.toml", "deck.csv", "--assess-every", *options], standalone_mode=False)


def advice(monkeypatch, job, reading, assessment):
    """What is said, and when, on a clock that charges these seconds for each reading and assessment."""
    seconds, said = [0.0], []

    def charged(method):
        def run(monitor, items):
            before = dict(monitor.counts)
            method(monitor, items)
            for key, cost in {"records": reading, "assessments": assessment}.items():
                seconds[0] += cost * (monitor.counts[key] - before[key])

        return run

    monkeypatch.setattr(Monitor, "absorb", charged(Monitor.absorb))
    replay(job, stopwatch=Stopwatch(lambda text: said.append((seconds[0], text)), clock=lambda: seconds[0]))
    return said


@pytest.mark.parametrize("from_journal", [False, True])
def test_a_slow_replay_says_so_once_and_early(tmp_path, monkeypatch, from_journal):
    job = recording(tmp_path, hours=1500)
    if from_journal:
        job = Job(job.structure, [journal(tmp_path, 750, long_views=0)], job.out)
    ((when, text),) = advice(monkeypatch, job, 0.01, 0.19)
    assert when < 10 and re.search(r'about [456] minutes, 9\d% of it on assessments.*--assess-every "', text)


@pytest.mark.parametrize(("reading", "assessment"), [(0.001, 0.03), (0.2, 0.02)])
def test_nothing_is_said_of_a_short_replay_or_one_whose_readings_are_slow(
    tmp_path, monkeypatch, reading, assessment
):
    assert not advice(monkeypatch, recording(tmp_path, hours=1500), reading, assessment)


def test_a_fleet_is_advised_once_and_the_advice_is_not_left_among_the_results(tmp_path):
    jobs, said = [recording(tmp_path, name, 3) for name in ("deck", "pier")], []
    jobs[0].out.mkdir()

    def leave(done):
        (jobs[0].out / ".advice").write_text("It is slow.")

    replay_all(jobs, leave, 1, None, said.append)
    assert said == ["It is slow."] and not (jobs[0].out / ".advice").exists()

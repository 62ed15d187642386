"""What follows a structure to another host, and which recordings are whose in a fleet."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from page.models import WEAR

from shm_daemon.cli.move import move
from shm_daemon.errors import InputError
from shm_daemon.monitor.results import AlertRow
from shm_daemon.plugin import Record
from shm_daemon.replay.fleet import inputs_for, replay_all
from shm_daemon.replay.run import Job
from shm_daemon.service.folder import exclusive
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.journal import Addition, Journal
from shm_daemon.storage.outbox import Outbox


def test_alerts_that_the_old_daemon_never_sent_are_announced_by_the_new_one(tmp_path, capsys):
    old, new = tmp_path / "old", tmp_path / "new"
    names = ("sent", "unsent", "never raised")
    alerts = [[AlertRow(1, name, "wear", None, "firing", "why")] for name in names]
    with exclusive(old), closing(Journal(old, writable=True)) as journal, closing(Outbox(old)) as outbox:
        for name in "neighbour", "pier":
            entries = [Configuration(WEAR, 0), *(Record(time, {"gauge": 1.0}) for time in (1, 2, 3))]
            positions = journal.add([Addition(name, entry, True) for entry in entries], 0)
        outbox.enrol(["hook"])
        outbox.add("pier", positions[1], alerts[0])
        outbox.delivered("hook", 1)
        outbox.add("pier", positions[2], alerts[1])
        move("pier", old, new)
        assert "a daemon is running" in capsys.readouterr().err
    move("pier", old, new)
    assert not capsys.readouterr().err
    with closing(Journal(new)) as journal, closing(Outbox(new)) as outbox:
        outbox.enrol(["hook"])
        for (position, _), rows in zip(list(journal.scan("pier"))[1:], alerts, strict=True):
            outbox.add("pier", position, rows)
        assert [alert.row.name for _, alert in outbox.waiting("hook")] == ["unsent", "never raised"]


@pytest.fixture
def shares(tmp_path, monkeypatch):
    """Each structure's inputs, as they reach the processes."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("shm_daemon.replay.fleet.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr("shm_daemon.replay.fleet.replay", lambda job: [path.name for path in job.inputs])
    Path("in/deck").mkdir(parents=True)
    for file in "in/pier.csv", "in/pier.2.csv", "in/deck/2020.csv", "in/Deck-2021.txt", "weather.csv":
        Path(file).touch()
    names = ("pier", "pier.2", "deck")
    for name in names:
        Path(f"{name}.toml").write_text("built = 2000-01-01\nchannels.gauge = {}")

    def share(*inputs):
        jobs = [Job(Path(f"{name}.toml"), inputs_for(name, [*map(Path, inputs)]), tmp_path) for name in names]
        return replay_all(jobs, lambda done: None, 1, None)

    return share


def test_no_structure_is_given_anothers_recording(shares, caplog):
    assert shares("in") == [["pier.csv"], ["pier.2.csv"], ["deck"]]
    assert caplog.text.count("No structure reads") == 1 and "Deck-2021.txt" in caplog.text
    assert shares("in/pier.csv", "in/pier.2.csv", "in/deck") == shares("in")
    assert shares("in/**/*.csv", "weather.csv") == [
        [own, "weather.csv"] for own in ("pier.csv", "pier.2.csv", "2020.csv")
    ]
    assert "Every structure reads weather.csv." in caplog.text
    assert shares("in", "pier_2021.csv") == [["pier.csv", "pier_2021.csv"], ["pier.2.csv"], ["deck"]]
    with pytest.raises(InputError, match="no recording for 'deck'"):
        shares("in/*.csv")

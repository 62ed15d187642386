"""What follows a structure to another host."""

from contextlib import closing

from page.models import WEAR

from shm_daemon.cli.move import move
from shm_daemon.monitor.results import AlertRow
from shm_daemon.plugin import Record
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

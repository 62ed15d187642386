from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from shm_daemon.errors import InputError
from shm_daemon.monitor.results import AlertRow
from shm_daemon.storage.alerts import Standing
from shm_daemon.storage.outbox import Outbox


def row(name, state="firing"):
    return AlertRow(1, name, "model", None, state, "why")


def queue(outbox, receiver="r"):
    return [(alert.row.name, alert.row.state) for _, alert in outbox.waiting(receiver, most=1000)]


@pytest.fixture
def outbox(tmp_path):
    with closing(Outbox(tmp_path)) as outbox:
        outbox.enrol(["r"])
        yield outbox


def test_positions_played_again_are_not_sent_again(outbox, tmp_path):
    history = [(3, [row("a"), row("b")]), (7, [row("a", "resolved")]), (9, [row("a")])]
    for position, rows in history[:2]:
        outbox.add("pier", position, rows)
    with closing(Outbox(tmp_path)) as restarted:
        for position, rows in history:
            restarted.add("pier", position, rows)
        restarted.add("other", 1, [row("c")])
    assert [name for name, _ in queue(outbox)] == list("abaac")
    assert len({alert.id for _, alert in outbox.waiting("r")}) == 5


def test_with_no_receiver_it_stays_small_and_a_new_one_hears_only_what_is_firing(outbox, tmp_path):
    outbox.add("pier", 1, [row("lasting")])
    assert outbox.enrol([]) == 1
    outbox.add("pier", 2, [row("flapping", state) for state in ("firing", "resolved") * 5000])
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 300_000
    outbox.enrol(["late"])
    outbox.enrol(["late"])
    assert queue(outbox, "late") == [("lasting", "firing")]


def test_writers_side_by_side_keep_each_structures_order(outbox, tmp_path):
    def write(structure):
        with closing(Outbox(tmp_path)) as own:
            for position in range(1, 21):
                own.add(structure, position, [row(str(position))])

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "xyz"))
    for structure in "xyz":
        own = [int(alert.row.name) for _, alert in outbox.waiting("r") if alert.structure == structure]
        assert own == list(range(1, 21))


def test_a_moved_structures_alerts_are_kept_up_but_not_announced(outbox):
    outbox.skip_to("pier", 10)
    outbox.add("pier", 4, [row("old")])
    outbox.reconcile({"pier": Standing(4, 1, [row("over by now")])})
    assert not outbox.firing()
    outbox.add("pier", 11, [row("new")])
    outbox.reconcile({"pier": Standing(11, 1, [row("old"), row("new")])})
    assert {alert.row.name for alert in outbox.firing()} == {"old", "new"}
    outbox.keep_only(["other"], 2, moved=["pier"])
    assert not outbox.firing() and queue(outbox) == [("new", "firing")]


def test_a_rebuild_that_ends_differently_is_announced_once(outbox):
    outbox.add("pier", 5, [row("a")])
    outbox.add("pier", 4, [row("b")])
    for _ in range(2):
        outbox.reconcile({"pier": Standing(6, 1, [row("b")])})
    assert queue(outbox) == [("a", "firing"), ("b", "firing"), ("a", "resolved")]


def test_a_journal_from_a_backup_does_not_swallow_new_alerts(outbox):
    outbox.add("pier", 50, [row("a")])
    outbox.rewind({"pier": 20})
    outbox.add("pier", 21, [row("b")])
    assert queue(outbox)[-1] == ("b", "firing")


def test_a_damaged_outbox_says_what_to_do(tmp_path):
    (tmp_path / "outbox.sqlite").write_text("not a database" * 100)
    with pytest.raises(InputError, match="Remove it"):
        Outbox(tmp_path)


def test_a_rebuild_or_a_restore_never_resolves_what_it_cannot_see(outbox):
    trigger = AlertRow(1, "amber", None, None, "firing", "why", "warning")
    outbox.add("pier", 5, [row("kept"), row("removed"), trigger])
    outbox.reconcile({"pier": Standing(5, 1, [], limits=[("model", "kept")])})
    assert queue(outbox)[3:] == [("kept", "resolved"), ("removed", "unwatched"), ("amber", "unwatched")]
    outbox.add("pier", 9, [row("kept")])
    outbox.rewind({"pier": 6})
    outbox.reconcile({"pier": Standing(6, 1, [], limits=[("model", "kept")])})
    assert queue(outbox)[-1] == ("kept", "unwatched")

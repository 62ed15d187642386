"""Nothing is acknowledged before it is on disk."""

import sqlite3
import threading
from contextlib import closing

import pytest
from support import wait_for

from shm_daemon.config.structure import load_structure
from shm_daemon.plugin import Record
from shm_daemon.service.intake import Intake, JournalUnavailableError
from shm_daemon.sources.broker import Broker
from shm_daemon.sources.mqtt import Message, Subscriber
from shm_daemon.sources.routing import Router
from shm_daemon.storage.journal import Addition, Journal


@pytest.fixture
def intake(tmp_path, beam):
    with closing(Journal(tmp_path, writable=True)) as journal:
        running = Intake(
            journal, Router([load_structure(beam)]), lambda: 1_700_000_000 * 10**6, lambda ends: None
        )
        running.thread.start()
        yield running
        running.stop()


def stored(folder):
    """As another process would find it after a crash."""
    with closing(Journal(folder)) as journal:
        return [entry for _, entry in journal.scan("beam")]


def message(second, acknowledge):
    return Message("shm/beam/y", b'{"time": %d, "value": 1}' % (1_600_000_000 + second), False, acknowledge)


def test_each_message_is_committed_by_the_time_it_is_acknowledged(intake, tmp_path):
    seen = []
    for second in range(200):
        intake.deliver(message(second, lambda second=second: seen.append((second, len(stored(tmp_path))))))
    wait_for(lambda: len(seen) == 200)
    assert [second for second, _ in seen] == list(range(200))
    assert all(count > second for second, count in seen)


def test_the_broker_gets_no_acknowledgement_while_the_commit_is_held_up(intake, tmp_path, broker):
    def subscribe(deliver):
        subscriber = Subscriber(Broker("127.0.0.1", broker.port), "held", "3.1.1", deliver, lambda kept: None)
        subscriber.follow(["shm/beam/y"])
        subscriber.maintain()
        wait_for(lambda: subscriber.problem is None)
        return subscriber

    arrived, again = threading.Event(), []
    with closing(sqlite3.connect(tmp_path / "journal.sqlite", isolation_level=None)) as rival:
        rival.execute("BEGIN IMMEDIATE")
        first = subscribe(lambda each: (intake.deliver(each), arrived.set()))
        broker.publish("shm/beam/y", {"time": 1_600_000_000, "value": 1})
        assert arrived.wait(30)
        first.stop()
        second = subscribe(again.append)
        wait_for(lambda: again)  # the broker still held it to be undelivered
        second.stop()
        assert stored(tmp_path) == []


def test_a_full_disk_stops_acknowledgements_until_there_is_room(intake, tmp_path):
    database, acknowledged = intake._journal._database, []
    database.execute("PRAGMA max_page_count = 1")
    for second in range(300):
        intake.deliver(message(second, lambda: acknowledged.append(1)))
    assert "full" in wait_for(lambda: intake.problem)
    assert len(acknowledged) == len(stored(tmp_path)) < 300
    with pytest.raises(JournalUnavailableError):
        intake.submit([Addition("beam", Record(0))]).result()
    database.execute("PRAGMA max_page_count = 100000")
    wait_for(lambda: len(acknowledged) == 300)
    assert (len(stored(tmp_path)), intake.problem) == (300, None)


def test_repeats_are_dropped_between_messages_and_never_within_one(intake, tmp_path):
    twice = b'[{"time": 1600000000, "y": 1}, {"time": 1600000000, "y": 1}]'
    payloads = [
        twice, twice, b'{"y": 1.0, "time": "2020-09-13T12:26:40Z"}',  # two readings, and no more
        b'{"time": 1600000000, "y": 2}', b'{"time": 1600000000, "y": 1, "id": "b"}',  # these differ
        b'{"y": 3}', b'{"y": 3}',  # with no time there is no telling
    ]  # fmt: skip
    acknowledged = []
    for payload in payloads:
        intake.deliver(Message("shm/beam", payload, False, lambda: acknowledged.append(1)))
    intake.deliver(Message("shm/beam", b'{"y": 4}', True, lambda: acknowledged.append(1)))
    wait_for(lambda: len(acknowledged) == 8)
    assert [record.values["y"] for record in stored(tmp_path)] == [1, 1, 2, 1, 3, 3]

"""Renames, removals and new topics: no history is lost, and no alert is called resolved."""

import signal
from contextlib import closing
from pathlib import Path

import faults
import pytest
from receivers import Alertmanager, Hook
from services import Daemon, read
from support import command, wait_for

from shm_daemon.config.structure import parse_structure, require_distinct
from shm_daemon.errors import InputError
from shm_daemon.monitor.results import AlertRow
from shm_daemon.service.edits import consequences
from shm_daemon.service.folder import Memo
from shm_daemon.service.loading import Earlier, Loaded, load_all
from shm_daemon.service.settings import DaemonSettings
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.outbox import Outbox


def test_a_rename_keeps_the_history_and_one_without_formerly_says_what_it_left(tmp_path, beam, mosquitto):
    def told(structure):
        return [each["state"] for each in hook.taken if (each["structure"], each["name"]) == (structure, "g")]

    def rename(name, formerly):
        (file,) = folder.iterdir()
        file.unlink()
        file.with_stem(name).write_text(f"formerly = {formerly}\n{beam.read_text()}")

    (folder := tmp_path / "structures").mkdir()
    (folder / "beam.toml").write_text('name = "beam"\n' + beam.read_text())
    with (
        Hook().start() as hook,
        Alertmanager(tmp_path / "manager", Hook()) as manager,
        Daemon(
            tmp_path, folder, "--webhook", hook.url, "--alertmanager", manager.url, broker=mosquitto
        ) as daemon,
    ):
        mosquitto.publish("shm/beam/core", {"time": 1_600_000_000, "value": 8})
        wait_for(lambda: told("beam") and (daemon.data / "structures").exists())
        rename("girder", ["beam"])
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(
            lambda: (
                told("girder")
                and len(told("beam")) == 2
                and "Watching" in daemon.log.partition("carries on")[2]
            )
        )
        mosquitto.publish("shm/beam/core", *({"time": 1_600_000_000 + n, "value": 8} for n in (0, 1)))
        assert daemon.wait_for_records("girder", 2)["counts"]["records"] == 2
        assert (told("beam"), told("girder")) == (["firing", "unwatched"], ["firing"])

        rename("span", [])
        foretold = command("run", folder, "--data", daemon.data, "--dry-run").stdout
        assert "though g is firing" in foretold and 'formerly = ["girder"]' in foretold
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(
            lambda: len(told("girder")) == 2 and "history_orphaned" in [each["name"] for each in hook.taken]
        )
        last = [each for each in hook.taken if each["structure"] == "girder"][-1]
        assert (
            last["text"].startswith("girder: g (m) is no longer watched.")
            and "not mean that it is safe" in last["text"]
        )
        news = {"alertname": "no_longer_watched", "alert": "g", "structure": "girder", "severity": "critical"}
        wait_for(lambda: any(news.items() <= alert["labels"].items() for alert in manager.active()))
        daemon.post("span", {"time": 1_600_000_002, "core": 8})

        rename("span", ["beam", "girder"])
        daemon.kill()
        daemon.start()
        daemon.wait_for_records("span", 3)
        wait_for(lambda: told("span")[-1:] == ["firing"])
        daemon.stop()
    assert "resolved" not in [each["state"] for each in hook.taken if each["name"] == "g"]
    assert read(daemon.data, "readings").structure.tolist() == ["span"] * 3
    faults.assert_replay_is_exact(folder / "span.toml", daemon.data)


def test_messages_queued_for_a_topic_that_is_then_edited_still_count(tmp_path, beam, mosquitto):
    text = beam.read_text().replace('unit = "mm"', 'unit = "mm", topic = "TOPIC"')
    beam.write_text(text.replace("TOPIC", "old/y"))
    with Daemon(tmp_path, beam, broker=mosquitto) as daemon:
        daemon.stop()
        mosquitto.publish("old/y", *({"time": 1_600_000_000 + n, "value": 10 + n / 10} for n in range(10)))
        beam.write_text(text.replace("TOPIC", "new/y"))
        daemon.start()
        mosquitto.publish("new/y", "10")
        status = daemon.wait_for_records("beam", 11)
    assert status["counts"]["rejected"] == 0 and "queued nothing on the new one" in daemon.log


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (", alert_below_beta = 0", "", "g is firing, and its limit is no longer watched"),
        ("limits.g", "limits.h", "g is firing, and its limit is no longer watched"),
        ("alert_below_beta = 0", "alert_below_beta = -5", "may end it"),
        ("core", "drill", 'formerly = ["core"]'),
        ('"1 h"', '"2 h"', None),
    ],
)
def test_an_edit_says_what_it_would_drop(tmp_path, beam, old, new, said):
    stored = {"beam": Earlier(Configuration(beam.read_text(), 0), False)}
    with closing(Outbox(tmp_path)) as outbox:
        outbox.add("beam", 1, [AlertRow(0, "g", "m", None, "firing", "")])
    edited = parse_structure(beam.read_text().replace(old, new), beam)
    words = " ".join(each.words for each in consequences(tmp_path, Memo(), stored, Loaded([edited])))
    assert said in words if said else not words


def test_a_history_has_one_heir_and_stays_on_its_shard(tmp_path, beam):
    heirs = [parse_structure(f'formerly = ["beam"]\n{beam.read_text()}', Path(f"{n}.toml")) for n in "abcdef"]
    with pytest.raises(InputError, match="only one structure"):
        require_distinct(heirs[:2])

    def runs_here(text, name):
        (file := tmp_path / f"{name}.toml").write_text(text)
        return len(load_all(DaemonSettings([file], tmp_path, ("", 0), shard=(0, 2)), {}, {}, True).structures)

    assert {runs_here(heir.text, heir.name) for heir in heirs} == {runs_here(beam.read_text(), "beam")}

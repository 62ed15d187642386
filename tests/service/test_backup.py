import shutil
import threading
import zipfile
from contextlib import closing

import faults
import pytest
from services import Daemon, read
from support import command, wait_for

from shm_daemon.errors import InputError
from shm_daemon.plugin import Record
from shm_daemon.service.backup import back_up, restore
from shm_daemon.service.folder import Memo, exclusive
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.journal import Addition, Journal


def reading(number):
    return {"time": 1_600_000_000 + number, "y": 10 + (number * 7 % 11 - 5) / 8}


def test_a_busy_daemon_is_backed_up_and_a_drill_on_the_copy_takes_none_of_its_messages(
    tmp_path, beam, mosquitto
):
    def keep_sending():
        while not done.is_set():
            sent.append(real.post("beam", reading(len(sent))))

    sent, done = [], threading.Event()
    with Daemon(tmp_path, beam, "--client-id", "site", broker=mosquitto) as real:
        (sender := threading.Thread(target=keep_sending)).start()
        try:
            wait_for(lambda: list(real.data.glob("readings/part-*")))
            before = len(sent)
            assert (
                "Backed up 1 structure"
                in command("backup", real.data, "--out", tmp_path / "backup.zip").stdout
            )
        finally:
            done.set()
            sender.join()
        drill = Daemon(tmp_path / "drill", beam, "--client-id", "site", broker=mosquitto)
        assert "is a copy" in command("restore", tmp_path / "backup.zip", "--data", drill.data).stdout
        with drill:
            wait_for(lambda: drill.metric("shm_alert_firing", name="data_gap", channel=""))
            mosquitto.publish("shm/beam", *map(reading, range(10**5, 10**5 + 20)))
            real.wait_for_records("beam", len(sent) + 20)
            assert real.metric("shm_mqtt_connections_total") == 1
            wait_for(lambda: drill.metric("shm_mqtt_messages_total") == 20)
            drill.stop()
        real.stop()
        ours, theirs = read(real.data, "readings"), read(drill.data, "readings")
        assert len(theirs) >= before + 20 and theirs[:-20].equals(ours[: len(theirs) - 20])
        faults.assert_replay_is_exact(beam, drill.data)

        mosquitto.publish("shm/beam", reading(10**6))
        shutil.copytree(real.data, tmp_path / "copy/data")
        with Daemon(tmp_path / "copy", beam, "--client-id", "site", broker=mosquitto) as copy:
            wait_for(lambda: copy.metric("shm_alert_firing", name="data_gap", channel=""))
            assert copy.metric("shm_mqtt_messages_total") == 0
            copy.stop()
            copy.arguments.append("--take-over")
            copy.start()
            copy.wait_for_records("beam", len(sent) + 21)


def test_a_journal_put_back_by_hand_is_refused_beside_an_old_log_and_otherwise_declares_its_gap(
    tmp_path, beam
):
    with Daemon(tmp_path, beam) as daemon:
        daemon.post("beam", reading(0))
        with closing(Journal(daemon.data)) as journal:
            journal.copy_to(tmp_path / "copy.sqlite")
        daemon.post("beam", reading(1))
        daemon.kill()
        shutil.copy(tmp_path / "copy.sqlite", daemon.data / "journal.sqlite")
        assert "still that of the one before" in command("run", *daemon.arguments, status=2).stderr
        for ending in "wal", "shm":
            (daemon.data / f"journal.sqlite-{ending}").unlink()
        daemon.start()
        wait_for(lambda: daemon.metric("shm_alert_firing", name="data_gap", channel=""))
        assert daemon.wait_for_records("beam", 1)["counts"]["records"] == 1
    (alone := tmp_path / "alone").mkdir()
    shutil.copy(tmp_path / "copy.sqlite", alone / "journal.sqlite")
    assert Memo.load(alone).gap


@pytest.fixture
def data(tmp_path):
    with exclusive(data := tmp_path / "data"), closing(Journal(data, writable=True)) as journal:
        entries = [Configuration("", 0), *(Record(time, {"y": 1.0}) for time in range(3000))]
        with journal.transaction():
            journal.add([Addition("beam", entry) for entry in entries], 5)
        Memo(client_id="first").save(data)
    back_up(data, tmp_path / "backup.zip")
    return data


def test_a_restore_in_place_keeps_the_session_and_deletes_nothing(tmp_path, data):
    (data / "journal.sqlite-wal").write_bytes(b"newer")
    with pytest.raises(InputError, match="--overwrite"):
        restore(tmp_path / "backup.zip", data, False, False)
    replaced = restore(tmp_path / "backup.zip", data, True, False).replaced
    assert (replaced / "journal.sqlite-wal").read_bytes() == b"newer" and not list(data.glob("*-wal"))
    assert Memo.load(data).session(None) == "first" and "restored from a backup" in Memo.load(data).gap
    assert not restore(tmp_path / "backup.zip", tmp_path / "new", False, True).is_copy
    assert restore(data / "journal.sqlite", tmp_path / "bare", False, False).contents.structures == ["beam"]


def test_without_a_machine_id_the_same_path_is_no_proof_of_being_the_original(tmp_path, data, monkeypatch):
    monkeypatch.setattr("shm_daemon.service.backup.machine", str)
    back_up(data, tmp_path / "backup.zip")
    assert not restore(tmp_path / "backup.zip", data, True, False).is_copy
    shutil.rmtree(data)
    assert restore(tmp_path / "backup.zip", data, False, False).is_copy


@pytest.mark.parametrize(
    "harm", [lambda data: data[:50_000], lambda data: data[:9000] + b"?" + data[9001:], bytes.upper]
)
def test_a_damaged_backup_changes_nothing(tmp_path, data, harm):
    (file := tmp_path / "backup.zip").write_bytes(harm(file.read_bytes()))
    before = {path: path.read_bytes() for path in data.iterdir()}
    with pytest.raises(InputError, match="damaged"):
        restore(file, data, True, False)
    assert {path: path.read_bytes() for path in data.iterdir()} == before


def test_a_damaged_journal_does_not_replace_a_good_backup_nor_a_backup_another_file(tmp_path, data):
    good = (tmp_path / "backup.zip").read_bytes()
    with pytest.raises(InputError, match="is no backup"):
        back_up(data, data / "daemon.json")
    with (data / "journal.sqlite").open("r+b") as journal:
        journal.seek(20 * 4096)
        journal.write(bytes(4096))
    with pytest.raises(InputError, match="journal is damaged"):
        back_up(data, tmp_path / "backup.zip")
    assert (tmp_path / "backup.zip").read_bytes() == good


def test_no_member_of_a_backup_leads_out_of_the_folder(tmp_path, data):
    with zipfile.ZipFile(tmp_path / "backup.zip", "a") as archive:
        for name in "../stray", "alerts/../../stray", "alerts/..", str(tmp_path / "stray"):
            archive.writestr(name, "text")
    restore(tmp_path / "backup.zip", tmp_path / "new", False, False)
    assert not list(tmp_path.rglob("stray"))

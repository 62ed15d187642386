import signal

import faults
import psutil
import pytest
import troublesome
from formulas import RARELY, model_text
from services import Daemon, read
from support import command, wait_for


def readings(first, count):
    return [
        {"time": 1_600_000_000 + 1000 * i, "y": 10 + (i * 7 % 11 - 5) / 8}
        for i in range(first, first + count)
    ]


def variant(beam, name, kind):
    (path := beam.with_name(f"{name}.toml")).write_text(beam.read_text().replace('"formula"', f'"{kind}"'))
    return path


def test_a_damaged_checkpoint_is_rebuilt_and_a_structure_moves_with_its_data(tmp_path, beam):
    with Daemon(tmp_path, beam) as daemon:
        daemon.post("beam", readings(0, 30))
        daemon.stop()
        (checkpoint,) = (daemon.data / "checkpoints").iterdir()
        content = bytearray(checkpoint.read_bytes())
        content[len(content) // 2] ^= 1
        checkpoint.write_bytes(content)
        daemon.start()
        daemon.post("beam", readings(30, 5))
        daemon.stop()
    assert "Rebuilding from the journal" in daemon.log
    assert len(read(daemon.data, "readings")) == 35
    faults.assert_replay_is_exact(beam, daemon.data)
    other = Daemon(tmp_path / "other", beam)
    command("move", "beam", "--from", daemon.data, "--to", other.data)
    with other:
        assert other.post("beam", readings(0, 1))[1]["repeated"] == 1
        other.stop()
    assert read(other.data, "readings").equals(read(daemon.data, "readings"))


def test_an_edit_rebuilds_only_what_it_changed_and_a_bad_one_changes_nothing(tmp_path, beam):
    text = beam.read_text()
    text += text[text.index("[models.m]") :].replace("models.m", "models.other")
    beam.write_text(text)
    edited = text.replace("sd = 0.5", "sd = 2.0", 1)
    with Daemon(tmp_path, beam) as daemon:

        def spreads():
            return {
                row["model"]: row["sd"] for row in daemon.status("beam")["parameters"] if row["name"] == "x"
            }

        daemon.post("beam", [*readings(0, 16), {"time": 1_600_100_000}])
        daemon.wait_for_records("beam", 17)
        before = spreads()
        beam.write_text(edited)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: spreads() != before)
        assert spreads() == {"m": pytest.approx(5**-0.5, rel=0.2), "other": before["other"]}
        assert "rebuilt: ['m']" in daemon.log
        beam.write_text(edited + "nonsense")
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: daemon.metric("shm_structure_file_errors"))
        daemon.stop()
        daemon.start()
        assert daemon.post("beam", readings(200, 1))[0] == 200
        assert daemon.status("beam")["text"] == edited
        daemon.stop()
    beam.write_text(edited)
    faults.assert_replay_is_exact(beam, daemon.data)


def test_crashing_slow_and_broken_models_trouble_only_their_own_structures(tmp_path, beam):
    with_plugins = troublesome.installed(tmp_path)
    files = beam, variant(beam, "bad", "bad"), variant(beam, "broken", "broken")
    with Daemon(tmp_path, *files, "--workers", 1, env=with_plugins, ready=False) as daemon:
        assert daemon.post("broken", readings(0, 3))[1]["accepted"] == 3
        assert "failed to import" in daemon.get("/api/structures")[1]
        daemon.post(
            "bad", [record | {"y": y} for record, y in zip(readings(0, 4), (10, 666, 13, 77), strict=True)]
        )
        wait_for(lambda: daemon.metric("shm_worker_restarts_total") == 3)
        daemon.post("beam", readings(0, 10))
        daemon.wait_for_records("beam", 10)
        assert not daemon.status("bad")["caught_up"]
        (tmp_path / "go on").touch()
        names = {alert["name"] for alert in daemon.wait_for_records("bad", 4)["alerts"]}
        assert names >= {"record_set_aside", "model_error"}
        variant(beam, "broken", "formula")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for_records("broken", 3)
        daemon.stop()
    (rejected,) = read(daemon.data, "rejected").itertuples()
    assert "666" in rejected.payload and "crashed" in rejected.reason
    assert read(daemon.data, "readings").query("structure == 'bad'").value.sort_values().tolist() == [
        10,
        13,
        77,
    ]
    assert "UNAVAILABLE" in command("models", env=with_plugins).stdout


def test_slow_structures_that_hold_up_a_neighbour_move_away_and_lose_nothing(tmp_path):
    """Negative readings take that many seconds, and 77 never ends, until the test says to go on."""
    sent = {"stuck": [10, 77, 11], "slow": [10, *[-4] * 30], "neighbour": [-0.1] * 900}
    text = model_text("", 'y = { skip_checks = ["stuck", "spike"] }', RARELY).replace("formula", "bad")
    files = [tmp_path / f"{name}.toml" for name in sent]
    for file in files:
        file.write_text(text)
    with Daemon(tmp_path, *files, "--workers", 1, env=troublesome.installed(tmp_path)) as daemon:
        for name, values in sent.items():
            daemon.post(name, [each | {"y": y} for each, y in zip(readings(0, 900), values, strict=False)])
        wait_for(lambda: "stuck held up" in daemon.log and "slow held up" in daemon.log)
        worker, lane = sorted(child.nice() for child in psutil.Process(daemon.process.pid).children())
        assert worker < lane and "neighbour held up" not in daemon.log
        daemon.process.send_signal(signal.SIGHUP)
        (tmp_path / "go on").touch()
        for name, values in sent.items():
            daemon.wait_for_records(name, len(values))
        assert daemon.metric("shm_worker_restarts_total") == 0
        daemon.stop()
    assert read(daemon.data, "readings").groupby("structure").value.agg(list).to_dict() == sent


def test_a_killed_worker_is_replaced_and_none_outlives_the_daemon(tmp_path, beam):
    with Daemon(tmp_path, beam) as daemon:
        daemon.post("beam", readings(0, 10))
        psutil.Process(daemon.process.pid).children()[0].kill()
        daemon.post("beam", readings(10, 10))
        assert daemon.wait_for_records("beam", 20)["counts"]["records"] == 20
        (worker,) = psutil.Process(daemon.process.pid).children()
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)


def test_results_that_cannot_be_written_follow_later(tmp_path, beam):
    with Daemon(tmp_path, beam) as daemon:
        obstacle = daemon.data / "readings" / "part-beam-00000000.parquet"
        obstacle.mkdir()
        daemon.post("beam", readings(0, 10))
        wait_for(lambda: "cannot write results" in daemon.get("/readyz")[1])
        obstacle.rmdir()
        wait_for(lambda: daemon.get("/readyz")[0] == 200)
        daemon.stop()
    faults.assert_replay_is_exact(beam, daemon.data)

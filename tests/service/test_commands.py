import subprocess
import sys

import pytest
from services import read
from support import command

from shm_daemon.plugin import registry


def test_help_imports_nothing_heavy():
    script = (
        "import sys, shm_daemon.cli.main; print({'numpy', 'pyarrow', 'pydantic', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
    assert "replay" in command("--help").stdout


def test_the_demo_raises_its_alert_through_the_embedded_broker(tmp_path):
    shown = command(
        "demo", "--once", "--seconds", 1, "--http", "127.0.0.1:0", "--data", tmp_path / "data"
    ).stdout
    assert "mosquitto_pub" in shown and "ALERT yielding is firing" in shown
    rate = read(tmp_path / "data", "parameters").query("name == 'rate'").iloc[-1]
    assert abs(rate["mean"] - 0.085) < 3 * rate["sd"]


def test_init_and_simulate_write_the_same_readings_and_overwrite_nothing(tmp_path):
    assert "shm-daemon replay girder.toml girder.csv" in command("init", "girder", cwd=tmp_path).stdout
    assert "already exists" in command("init", "girder", cwd=tmp_path, status=2).stderr
    command("simulate", "girder", "--out", tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == (tmp_path / "girder.csv").read_text()


def test_every_installed_plugin_loads_and_is_described():
    shown = command("models").stdout
    assert "UNAVAILABLE" not in shown
    assert all(name in shown for group in registry.GROUPS for name in registry.installed(group))
    assert "Degrees of freedom" in command("models", "student").stdout


def test_replay_rejects_bad_rows_and_never_mixes_results(tmp_path, beam):
    (tmp_path / "rows.csv").write_text("age,y\n1,10\n2,oops\nsoon,9\n3,10.5\n")
    arguments = ["replay", beam, tmp_path / "rows.csv", "--out", tmp_path / "out"]
    assert "2 rejected" in command(*arguments).stdout
    assert "--overwrite" in command(*arguments, status=2).stderr
    (tmp_path / "rows.csv").write_text("age,z\n1,10\n")
    assert "z" in command(*arguments, "--overwrite", status=2).stderr
    assert read(tmp_path / "out", "readings").value.tolist() == [10, 10.5]
    (tmp_path / "rows.csv").write_text("age,y\n1,9\n")
    command(*arguments, "--overwrite")
    assert read(tmp_path / "out", "readings").value.tolist() == [9]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["check", "absent.toml"], "absent.toml: cannot read"),
        (["run", "beam.toml", "--broker", "http://user:hunter2@127.0.0.1"], "mqtt://HOST:PORT"),
        (["run", "beam.toml", "--http", "nowhere"], "HOST:PORT"),
        (["run", "beam.toml", "--shard", "2/2"], "from 0 to N - 1"),
        (["init", "girdr"], "Did you mean 'girder'"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(tmp_path, beam, arguments, complaint):
    message = command(*arguments, status=2, cwd=tmp_path).stderr
    assert complaint in message and "hunter2" not in message and len(message.splitlines()) == 1

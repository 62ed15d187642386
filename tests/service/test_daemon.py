import csv
import json
import subprocess
from types import SimpleNamespace
from urllib.parse import quote

import duckdb
import faults
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily
from services import Daemon, Process, http, program, read
from support import command, free_port, shared, wait_for

from shm_daemon.monitor.results import DATASETS
from shm_daemon.service.metrics import exposition


class Prometheus(Process):
    def __init__(self, folder, target):
        self.folder, self.target, self.port = folder, target, free_port()

    def start(self):
        scrape = {"job_name": "shm", "scrape_interval": "1s", "static_configs": [{"targets": [self.target]}]}
        (self.folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [scrape]}))
        options = {"config.file": "prometheus.yml", "storage.tsdb.path": "tsdb"}
        options["web.listen-address"] = f"127.0.0.1:{self.port}"
        arguments = [program("prometheus"), *(f"--{key}={value}" for key, value in options.items())]
        self.launch(arguments, self.folder / "prometheus.log", cwd=self.folder)

    def value(self, query):
        status, text = http(f"http://127.0.0.1:{self.port}/api/v1/query?query={quote(query)}")
        found = json.loads(text)["data"]["result"] if status == 200 else []
        return float(found[0]["value"][1]) if found else None


def test_the_measured_crack_from_mosquitto_to_prometheus(tmp_path, mosquitto):
    structure = shared("cases/measured-crack.toml")
    with shared("cases/measured-crack.csv").open() as file:
        rows = [
            {"time": 946_684_800 + int(age) * 31_557_600, "value": float(mm)}
            for age, mm in [*csv.reader(file)][1:]
        ]
    with (
        Daemon(tmp_path, structure, broker=mosquitto) as daemon,
        Prometheus(tmp_path, daemon.address) as prometheus,
    ):
        mosquitto.publish("shm/measured-crack/length", *rows)
        rate = daemon.wait_for_records("measured-crack", 23)["parameters"][0]
        assert (rate["mean"], rate["sd"]) == pytest.approx((0.368, 0.008), abs=0.001)
        wait_for(lambda: prometheus.value("shm_processed_records_total") == 23)
        assert prometheus.value('shm_failure_probability{limit_state="fracture",horizon_years="3"}') > 0.97
        assert prometheus.value('shm_reliability_index{period="instant",horizon_years="3"}') < 0
        assert prometheus.value('shm_alert_firing{name="fracture"}') == 1
        assert prometheus.value('shm_effective_sample_size{model="crack"}') >= 800
        subprocess.run(
            [program("promtool"), "check", "metrics"], input=daemon.get("/metrics")[1], text=True, check=True
        )
        daemon.stop()
    assert len(read(daemon.data, "readings")) == 23


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_kills_and_broker_restarts_lose_and_double_nothing(tmp_path, beam, mosquitto, version):
    valid, bad = faults.run(tmp_path, beam, mosquitto, 2000, 3, 1, len(version), ["--mqtt-version", version])
    assert valid > 1900 and bad > 5


def test_http_input_and_what_becomes_of_it(tmp_path, beam):
    with Daemon(tmp_path, beam) as daemon:
        assert daemon.metric("shm_failure_probability") in (None, pytest.approx(0.24, abs=0.05))
        good = [
            {"time": "2020-01-01T00:00:00Z", "y": 10.2},
            {"time": 1_577_840_400_000, "y": {"value": 1, "unit": "cm"}},
        ]
        assert daemon.post("beam", good)[1] == {"accepted": 2, "repeated": 0, "rejected": [], "stored": True}
        assert daemon.post("beam", good)[1]["repeated"] == 2
        status, answer = daemon.post("beam", {"time": "2020-01-02", "y": 9.9, "cor": 1})
        assert (status, answer["accepted"]) == (200, 1) and "Did you mean 'core'" in answer["rejected"][0]
        assert daemon.post("beam", b'{"y": NaN}')[0] == daemon.post("beam", b"\xff\x00")[0] == 400
        assert daemon.post("bean", good) == (
            404,
            {"error": "There is no structure 'bean'. Did you mean 'beam'?"},
        )
        daemon.post("beam", {"time": "2099-01-01", "y": 10})
        assert daemon.wait_for_records("beam", 7)["now"] < 4e15
        assert daemon.metric("shm_rejected_total") == 3
        daemon.stop()
    readings = read(daemon.data, "readings")
    assert readings.value.tolist() == [10.2, 10, 9.9, 10] and readings.flag.tolist()[-1] == "clock"
    for dataset in DATASETS:
        table = pandas.read_parquet(daemon.data / dataset)
        assert list(table.columns[:2]) == ["time", "structure"]
        assert duckdb.sql(f"SELECT count(*) FROM '{daemon.data / dataset}/*.parquet'").fetchall() == [
            (len(table),)
        ]


def test_a_silent_structure_still_ages(tmp_path, beam):
    beam.write_text(beam.read_text().replace('"1 h"', '"1 s"'))
    with Daemon(tmp_path, beam) as daemon:
        wait_for(
            lambda: daemon.status("beam")["counts"]["assessments"] >= 3 and daemon.status("beam")["forecasts"]
        )
        daemon.stop()
    assert read(daemon.data, "reliability").time.is_unique
    faults.assert_replay_is_exact(beam, daemon.data)


def test_submit_shows_before_and_after_and_a_dry_run_stores_nothing(tmp_path, beam):
    with Daemon(tmp_path, beam) as daemon:

        def submit(*arguments, status=0):
            return command("submit", "beam", *arguments, "--http", daemon.address, status=status)

        answer = json.loads(submit("core=8", "--dry-run", "--json").stdout)
        assert answer["before"]["reliability"][0]["beta"] == pytest.approx(0.707, abs=0.25)
        assert answer["after"]["reliability"][0]["beta"] == pytest.approx(-0.975, abs=0.25)
        assert "Did you mean 'core'" in submit("y=9", "cor=8", status=2).stderr
        assert "nothing at this exact time" in submit("--action", "withdraw", status=2).stderr
        assert daemon.status("beam")["counts"]["records"] == 0
        shown = submit("core=8", "--date", "2024-05-01", "--note", "[bold]pier 3").stdout
        assert "index before" in shown and "ALERT g" in shown
        (tmp_path / "visit.csv").write_text("time,core\n2024-06-01,8.1\n")
        assert "Stored 1" in submit("--file", tmp_path / "visit.csv").stdout
        submit("--action", "withdraw", "--date", "2024-05-01")
        assert daemon.status("beam")["parameters"][0]["mean"] == pytest.approx(8.12, abs=0.03)
        daemon.stop()
    assert read(daemon.data, "readings").note[0] == "[bold]pier 3"


def test_who_may_write(tmp_path, beam):
    record = {"y": 10}
    with Daemon(tmp_path, beam) as daemon:
        assert daemon.post("beam", record, headers={"Origin": f"http://{daemon.address}"})[0] == 200
        for headers in (
            {"Origin": "http://other.example"},
            {"Sec-Fetch-Site": "same-site"},
            {"Host": "other.example"},
        ):
            assert daemon.post("beam", record, headers=headers)[0] == 403
    (tmp_path / "token").write_text("s3cret\n")
    with Daemon(tmp_path, beam, "--token-file", tmp_path / "token") as daemon:
        assert (
            daemon.post("beam", record)[0]
            == daemon.post("beam", record, headers={"Authorization": "Bearer é"})[0]
            == 401
        )
        assert daemon.post("beam", record, headers={"Authorization": "Bearer s3cret"})[0] == 200
        assert "s3cret" not in daemon.log + daemon.get("/api/structures/beam")[1] + daemon.get("/metrics")[1]
    with Daemon(tmp_path, beam, host="0.0.0.0") as daemon:
        assert daemon.post("beam", record)[0] == 403


def test_a_second_daemon_on_the_same_folder_is_refused(tmp_path, beam):
    with Daemon(tmp_path, beam) as daemon:
        done = command("run", beam, "--data", daemon.data, "--http", f"127.0.0.1:{free_port()}", status=2)
        assert "in use by another daemon" in done.stderr
        assert "data folder" in command("replay", beam, daemon.data, "--out", daemon.data, status=2).stderr


@given(st.text(st.characters(exclude_categories=["Cs"])), st.floats(allow_nan=False, allow_infinity=False))
def test_metrics_are_written_as_the_client_library_writes_them(label, number):
    family = CounterMetricFamily("shm_things_total", "Things.", labels=("b", "a"))
    family.add_metric((label, ""), number)
    theirs = generate_latest(SimpleNamespace(collect=lambda: [family])).decode().rsplit(" ", 1)
    samples = [("shm_things_total", (label, ""), number), ("shm_things_total", ("", ""), float("nan"))]
    ours = exposition({"shm_things_total": ("Things.", ("b", "a"))}, samples).rsplit(" ", 1)
    assert (ours[0], float(ours[1])) == (theirs[0], float(theirs[1]))

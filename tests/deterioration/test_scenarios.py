from itertools import islice

import pytest

from shm_daemon import api
from shm_daemon.conformance import problems
from shm_daemon.plugin import registry
from shm_daemon.sources.recording import write_recording


@pytest.mark.parametrize(
    ("name", "limit", "grounds"),
    [
        ("marine-pier", "cracking", ["rank = "]),
        ("welded-detail", "fracture", ["ultrasound = ", "cycles counted"]),
    ],
)
def test_an_alert_leads_to_a_repair_that_clears_it(name, limit, grounds):
    scenario = registry.load("scenarios", name)()
    assert "ILLUSTRATIVE" in scenario.structure()
    structure, records = api.loads(scenario.structure()), list(scenario.records(0))
    repaired = max(record.time for record in records if record.action)
    for record in records:
        if record.time <= repaired:
            structure.monitor.feed(record)
    alerts = structure.table("alerts").to_pylist()
    assert [row["state"] for row in alerts if row["name"] == limit] == ["firing", "resolved"]
    summary = next(row["summary"] for row in alerts if row["name"] == limit)
    assert all(words in summary for words in grounds)
    assert "cycles_" not in summary
    assert not [row for row in alerts if row["name"].endswith(("_error", "_undefined", "_reading"))]


@pytest.mark.parametrize(("name", "count"), [("marine-pier", 3), ("welded-detail", 12)])
def test_the_plugins_conform(name, count, tmp_path):
    scenario, paths = registry.load("scenarios", name)(), (tmp_path / "s.toml", tmp_path / "s.csv")
    paths[0].write_text(scenario.structure().replace("forecast_years", "# forecast_years"))
    write_recording(paths[1], api.load(paths[0]).monitor.structure, islice(scenario.records(0), count))
    assert problems(*paths) == []

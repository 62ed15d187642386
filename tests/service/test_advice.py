import json

from services import Daemon
from support import command, wait_for

PLATE = """built = 2015-01-01
assess_every = "1 s"
channels.gauge.inspection = true
[models.m]
type = "formula"
parameters.rate = { dist = "lognormal", mean = 0.15, cov = 0.4, renewed = true }
observe.gauge = { of = "rate * service_age", sd = 0.1 }
limits.thin = { margin = "4 - rate * service_age", period = "annual", alert_below_beta = 3 }
[plan]
years = 12
"""


def test_the_daemon_renews_its_advice_after_an_inspection(tmp_path):
    (path := tmp_path / "plate.toml").write_text(PLATE)
    with Daemon(tmp_path, path) as daemon:

        def current():
            plan = daemon.status("plate").get("plan") or {}
            return plan.get("is_current") and "next" in plan and plan

        wait_for(current)
        assert current()["next"]["years"] == 0
        assert "shm_next_inspection_timestamp_seconds{" in daemon.get("/metrics")[1]
        daemon.post("plate", {"gauge": 0.9})
        wait_for(lambda: daemon.status("plate")["counts"]["inspections"] and current())
        assert current()["next"] is None
        assert (
            json.loads(command("plan", path, daemon.data, "--json").stdout)["reason"] == current()["reason"]
        )

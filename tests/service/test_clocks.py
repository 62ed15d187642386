"""The host's clock leaps, or is wrong all along."""

import time

from imitations import WrongClock, circumstances
from receivers import Alertmanager, Hook
from services import Daemon, read
from support import wait_for

from shm_daemon.plugin import SECOND, YEAR
from shm_daemon.service.clock import SteadyClock


def test_a_leap_is_followed_only_once_it_has_lasted_and_a_correction_at_once():
    running, error = 0, 0
    clock = SteadyClock(lambda: running + error, lambda: running)

    def error_after(seconds):
        nonlocal running
        running += seconds * SECOND
        return clock() - running

    error = 10 * YEAR
    assert [error_after(1), error_after(100)] == [0, 0] and len(clock.news) == 1
    error = 5 * SECOND
    assert error_after(1) == 5 * SECOND
    error = -YEAR
    assert [error_after(1), error_after(100), error_after(30)] == [5 * SECOND, 5 * SECOND, -YEAR]
    assert len(clock.news) == 3


def test_a_slow_clock_still_reaches_alertmanager_and_a_leap_of_ten_years_leaves_no_trace(tmp_path, beam):
    def active():
        return {alert["labels"]["alertname"] for alert in manager.active()}

    beam.write_text(beam.read_text().replace('"1 h"', '"1 s"'))
    clock = WrongClock(tmp_path, -300)
    with (
        Hook() as people,
        Alertmanager(tmp_path / "manager", people) as manager,
        Daemon(tmp_path, beam, "--alertmanager", manager.url, env=circumstances(clock)) as daemon,
    ):
        daemon.post("beam", {"core": 8})
        wait_for(lambda: "g" in active())
        clock.set(10 * 365 * 86_400)
        wait_for(lambda: "clock_leap" in active())
        daemon.post("beam", {"y": 8.1})
        clock.set(-300)
        daemon.post("beam", {"y": 8.2})
        daemon.wait_for_records("beam", 3)
        daemon.stop()
        for dataset in "readings", "reliability", "alerts":
            assert read(daemon.data, dataset).time.max().timestamp() < time.time()
        assert read(daemon.data, "readings").flag.isna().all()
        clock.set(-86_400)
        daemon.start()
        assert "behind the journal's last entry" in daemon.log

"""Loggers' clocks, holes and renames, against a running daemon."""

import signal
import time
from contextlib import closing

from receivers import Hook
from services import Daemon, Mosquitto, read
from support import wait_for

from shm_daemon.monitor.monitor import TICK
from shm_daemon.plugin import SECOND, YEAR, Record
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.journal import Addition, Journal

CRANE = """built = 1990-01-01
assess_every = "1 s"
[channels]
load = {}
wear = {}
[models.m]
type = "formula"
parameters.strength = { dist = "normal", mean = 100, sd = 3 }
parameters.rate = { dist = "normal", mean = 0.05, sd = 0.02 }
observe.wear = { of = "rate * age", sd = 0.5 }
limits.overload = { margin = "strength - load", alert_below_beta = 2 }
"""


def write(folder, **texts):
    for name, text in texts.items():
        (folder / f"{name}.toml").write_text(text)
    return [folder / f"{name}.toml" for name in texts]


def states(hook, structure, name):
    return [each["state"] for each in hook.taken if (each["structure"], each["name"]) == (structure, name)]


def rate_of(daemon, structure):
    return next(row["mean"] for row in daemon.status(structure)["parameters"] if row["name"] == "rate")


def test_no_wrong_time_and_no_rename_hides_an_overload(tmp_path):
    """The structures share one daemon, to save its start."""
    fresh = CRANE.replace("load = {}", 'load = { max_age = "10 min" }')
    files = write(tmp_path, ahead=CRANE, fresh=fresh, reset=CRANE, leapt=CRANE, renamed=CRANE)
    (tmp_path / "data").mkdir()
    with closing(Journal(tmp_path / "data", writable=True)) as journal:  # as the first release left a leap
        past = time.time_ns() // 1000 - 600 * SECOND
        journal.add([Addition("leapt", Configuration(CRANE, 0))], past)
        for at in past, past + 10 * YEAR, past + 10 * YEAR + 2 * SECOND, past + 4 * SECOND:
            journal.add([Addition("leapt", Record(at, action=TICK))], at)
    with Hook().start() as hook, Daemon(tmp_path, *files, "--webhook", hook.url, "--workers", 1) as daemon:
        for name in "ahead", "fresh":
            daemon.post(name, {"time": time.time() + 3600, "load": 50, "wear": 1.8})
        daemon.post("reset", [{"time": time.time() - 9 + n, "wear": 1.8 + n / 100} for n in range(5)])
        for name in "ahead", "fresh", "leapt", "renamed":
            daemon.post(name, {"time": time.time(), "load": 130}, "?wait")
            wait_for(lambda name=name: states(hook, name, "overload"))
            assert daemon.status(name)["now"] < (time.time() + 60) * SECOND
        before = rate_of(daemon, "reset")
        daemon.post(
            "reset", [{"time": 946_684_800 + 60 * n, "wear": 1.85 + n / 100} for n in range(5)], "?wait"
        )
        assert rate_of(daemon, "reset") == before
        wait_for(lambda: states(hook, "reset", "sensor_clock") and states(hook, "leapt", "clock_leap"))

        write(
            tmp_path,
            renamed=CRANE.replace("load = {}", 'lift = { formerly = ["load"] }').replace("- load", "- lift"),
        )
        daemon.process.send_signal(signal.SIGHUP)
        assert (
            wait_for(lambda: "lift" in (status := daemon.status("renamed"))["channels"] and status)[
                "reliability"
            ][0]["beta"]
            < 0
        )
        daemon.stop()
    for name in "ahead", "fresh", "leapt", "renamed":
        assert states(hook, name, "overload") == ["firing"]
    assert (
        read(daemon.data, "readings").query("structure == 'reset'").flag.notna().tolist()
        == [False] * 5 + [True] * 5
    )


def test_a_channel_never_heard_and_a_hole_that_the_brokers_queue_left_are_alerts(tmp_path):
    def readings(first, end):
        return ({"time": start + n, "value": 1.8 + n * 7 % 11 / 100} for n in range(first, end))

    (tmp_path / "data").mkdir()
    with closing(Journal(tmp_path / "data", writable=True)) as journal:  # it has been running for two hours
        past = time.time_ns() // 1000 - 7200 * SECOND
        journal.add(
            [Addition("crane", Configuration(CRANE, 0)), Addition("crane", Record(past, action=TICK))], past
        )
    start, (file,) = int(time.time()) - 320, write(tmp_path, crane=CRANE.replace('"1 s"', '"1 min"'))
    with (
        Mosquitto(tmp_path / "broker", queue=100) as broker,
        Hook().start() as hook,
        Daemon(tmp_path, file, "--webhook", hook.url, broker=broker) as daemon,
    ):
        broker.publish("shm/crane/wear", *readings(0, 20))
        daemon.wait_for_records("crane", 20)
        daemon.stop()
        broker.publish("shm/crane/wear", *readings(20, 320))
        daemon.start()
        daemon.wait_for_records("crane", 120)
        broker.publish("shm/crane/wear", *readings(320, 321))
        wait_for(
            lambda: (
                {("data_gap", "wear"), ("sensor_silent", "load")}
                <= {(each["name"], each["channel"]) for each in hook.taken}
            )
        )
    assert any("readings of wear are missing" in each["summary"] for each in hook.taken)

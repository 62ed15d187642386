"""Files that are new, grow, are overwritten, renamed or half written give each reading once."""

import os
import random
import threading
import time
from contextlib import closing
from datetime import datetime, timedelta

import numpy as np
import pytest
from services import Daemon, read
from support import wait_for

from shm_daemon.config.structure import parse_structure
from shm_daemon.plugin import Record
from shm_daemon.plugin.sources import Source
from shm_daemon.service.feeds import Feed
from shm_daemon.service.intake import Intake
from shm_daemon.service.watching import folder as watching
from shm_daemon.sources.routing import Router
from shm_daemon.storage.journal import Journal

HEADER = '"TOA5","pier","CR1000"\r\n"TIMESTAMP","RECORD","gap"\r\n"TS","RN","mm"\r\n"","","Smp"\r\n'
PIER = 'built = 2000-01-01\nchannels = { gap = { unit = "mm" }, tilt = {}, shake = { rate = 10 } }'


def stamp(seconds):
    return datetime(2024, 5, 13) + timedelta(seconds=seconds)


def table(numbers, title="gap"):
    return f"time,{title}\n" + "".join(f"{stamp(60 * n).isoformat()},{n}.25\n" for n in numbers)


def grow_under_kills(folder, kills, rows=400):
    def log():
        while text:
            size = generator.randrange(1, 200)
            with (inbox / "pier_Table1.dat").open("ab") as file:
                file.write(text[:size])
            del text[:size]
            done.wait(0.1)

    generator, done = random.Random(0), threading.Event()
    values = [round(generator.gauss(5, 1), 4) for _ in range(rows)]
    text = bytearray(
        (HEADER + "".join(f'"{stamp(60 * n)}",{n},{each}\r\n' for n, each in enumerate(values))).encode()
    )
    (inbox := folder / "inbox").mkdir()
    (folder / "pier.toml").write_text(PIER)
    with Daemon(folder, folder / "pier.toml", "--watch", inbox, ready=False) as daemon:
        (logger := threading.Thread(target=log)).start()
        for _ in range(kills):
            time.sleep(generator.uniform(0, 2))
            daemon.kill()
            daemon.start()
        done.set()
        logger.join()
        daemon.wait_for_records("pier", rows)
        daemon.stop()
    assert read(daemon.data, "readings").value.tolist() == values and read(daemon.data, "rejected").empty


def test_a_toa5_file_that_grows_while_the_daemon_is_killed_gives_each_row_once(tmp_path):
    kills = int(os.environ.get("SHM_TEST_KILLS", "2"))
    grow_under_kills(tmp_path, kills, 150 * kills)


class Site:
    def __init__(self, folder, intake):
        self.data, self.inbox, self.feed = folder, folder.with_name("inbox"), Feed("it", None, intake)
        self.inbox.mkdir()
        self.fleet = {"pier": parse_structure(f'name = "pier"\n{PIER}')}
        self.restart()

    def restart(self):
        self.source = watching.WatchedFolder(str(self.inbox), {}, self.data, lambda: self.fleet)

    def put(self, name, text, mode="w"):
        with (self.inbox / name).open(mode) as file:
            file.write(text)
        self.source.poll(self.feed)

    def stored(self, channel="gap"):
        with closing(Journal(self.data)) as journal:
            entries = [entry for _, entry in journal.scan("pier", whole=False)]
        self.reasons = [entry.reason for entry in entries if not isinstance(entry, Record)]
        return [
            each.values[channel] for each in entries if isinstance(each, Record) and channel in each.values
        ]


@pytest.fixture
def site(tmp_path):
    (data := tmp_path / "data").mkdir()
    with closing(Journal(data, writable=True)) as journal:
        router = Router([parse_structure(f'name = "pier"\n{PIER}')])
        intake = Intake(journal, router, lambda: 18 * 10**14, lambda ends: None)
        intake.thread.start()
        yield Site(data, intake)
        intake.stop()


def test_files_that_are_overwritten_renamed_widened_or_out_of_order(site):
    site.put("a.csv", table(range(3)))
    site.put("a.csv", table(range(2, 6)))
    site.put(
        "a.csv", table([-1, 5]).partition("\n")[2], "a"
    )  # an earlier row, and a second one like the last
    site.put("b.csv.part", table([7]))
    (site.inbox / "b.csv.part").rename(site.inbox / "b.csv")
    (site.inbox / "a.csv").rename(site.inbox / "a.old.csv")
    site.restart()
    site.put("c.csv", table(range(2)).replace("gap", "gap,tilt").replace(".25", ".25,9"))
    assert site.stored() == [n + 0.25 for n in range(6)] + [-1.25, 5.25, 7.25]
    assert site.stored("tilt") == [9, 9] and not site.reasons


def test_a_new_calibration_does_not_bring_the_old_rows_in_again(site):
    site.put("a.csv", table(range(2)))
    site.fleet = {"pier": parse_structure(f'name = "pier"\n{PIER}'.replace('"mm"', '"mm", scale = 2'))}
    site.put("a.csv", table([2]).partition("\n")[2], "a")
    assert site.stored() == [0.25, 1.25, 4.5]


def test_an_unfinished_line_waits_and_a_file_that_stays_bad_is_rejected_once(site, monkeypatch):
    site.put("a.csv", table(range(2)).replace("0.25", "oops")[:-2])
    site.put("b.csv", "tim")
    site.put("a.csv", "5\n" + table([2]).partition("\n")[2][:-1], "a")
    assert site.stored() == [1.25] and len(site.reasons) == 1
    monkeypatch.setattr(watching, "_FINISHED_SECONDS", 0)
    for _ in range(2):
        site.restart()
        site.source.poll(site.feed)
        assert site.stored() == [1.25, 2.25] and len(site.reasons) == 2 and "inbox/b.csv" in site.reasons[1]


def test_the_samples_of_a_growing_file_are_taken_once_however_it_is_cut(site):
    samples = np.random.default_rng(0).normal(size=900).round(3)
    lines = [f"{stamp(n / 10).isoformat(timespec='milliseconds')},{each}\n" for n, each in enumerate(samples)]
    for start, end in (0, 130), (0, 410), (0, 411), (300, 700), (555, 900):
        site.put("a.csv", "".join(["time,shake\n", *lines[start:end]]))
    np.testing.assert_array_equal(np.concatenate(site.stored("shake")), samples)


def test_samples_that_have_expired_do_not_come_back_with_a_renamed_file(site):
    site.put("a.csv", "time,shake\n" + "".join(f"{stamp(n / 10):%FT%T.%f},{n % 7}\n" for n in range(50)))
    site.put("b.csv", table([9]))
    with closing(Journal(site.data, writable=True)) as journal:
        journal.expire("pier", journal.end("pier") - 1)
    (site.inbox / "a.csv").rename(site.inbox / "old.csv")
    site.source.poll(site.feed)
    assert not site.stored("shake") and "keep_raw" in site.reasons[0]


def test_in_a_fleet_a_file_goes_only_to_the_structure_that_it_is_named_after(site, caplog):
    site.fleet |= {"pier.2": None}
    (site.inbox / "pier").mkdir()
    for number, name in enumerate(["pier.csv", "pier/x.csv", "pier.2.csv", "pier-3.csv"]):
        site.put(name, table([number]))
    assert site.stored() == [0.25, 1.25] and "No structure reads" in caplog.text


def test_a_source_of_ones_own_is_tried_again_and_its_repeats_are_dropped(site, monkeypatch):
    class Line(Source):
        def poll(self, inbox):
            inbox.message("shm/pier/gap", b'{"time": 1600000000, "value": 3}')
            self.memory["polls"] = self.memory.get("polls", 0) + 1
            if self.memory["polls"] == 1:
                raise OSError("the line is dead")

    monkeypatch.setattr("shm_daemon.service.feeds._RETRY_SECONDS", 0)
    feed = Feed("line-1", source := Line("", {}), site.feed._intake)
    feed.thread.start()
    wait_for(lambda: source.memory.get("polls", 0) > 1 and not feed.problem)
    feed.stop()
    assert site.stored() == [3]

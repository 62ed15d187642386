"""Feeds a problem to the product, through its public interface, and compares every assessment."""

import csv
import signal
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from scipy.special import ndtr

from problems.draft import RECORD_KEYS
from problems.oracles import FLOOR, index_of
from shm_daemon import api

LONG_RUN = 200
"""Records from which a file is the faster way in."""
FAR_OFF, OFF = 1.0, 0.25


@dataclass(frozen=True)
class Row:
    step: int
    limit: str
    horizon: float
    exact: float
    found: float
    cov: float
    method: str | None
    doubt: str | None

    @property
    def error(self):
        return index_of(self.found) - index_of(self.exact)

    @property
    def at_floor(self):
        """On either side, where `cov` means nothing."""
        return min(self.found, 1 - self.found) < 1.001 * FLOOR

    def is_within_three_cov(self, accuracy):
        index, allowed = index_of(self.exact), 3 * self.cov * self.found
        return bool(ndtr(-index - accuracy) - allowed <= self.found <= ndtr(-index + accuracy) + allowed)


@dataclass
class Verdict:
    seed: int
    family: str
    accuracy: float
    rows: list[Row] = field(default_factory=list)
    unjudged: int = 0
    """Rows made while a reading was held, or after one was dropped as the manual allows."""
    failure: str | None = None
    timed_out: bool = False
    seconds: float = 0.0

    @property
    def error(self):
        return max((abs(row.error) for row in self.rows if not row.doubt), default=0.0)

    @property
    def in_doubt(self):
        return any(row.doubt for row in self.rows)

    @property
    def within_three_cov(self):
        return [
            row.is_within_three_cov(self.accuracy) for row in self.rows if not (row.doubt or row.at_floor)
        ]

    def table(self):
        lines = [
            "step limit      horizon      exact      found   index   found   error     cov  method, doubt"
        ]
        for row in self.rows:
            lines.append(
                f"{row.step:4} {row.limit:10} {row.horizon:7.3g} {row.exact:10.3e} {row.found:10.3e} "
                f"{index_of(row.exact):7.3f} {index_of(row.found):7.3f} {row.error:+7.3f} {row.cov:7.3f}  "
                + ", ".join(filter(None, [row.method, row.doubt]))
            )
        lines += [f"{self.unjudged} rows were not judged, because of a held reading."] * bool(self.unjudged)
        lines += [f"Failed: {self.failure}"] * bool(self.failure) + ["Out of time."] * self.timed_out
        return "\n".join(lines)


class _Failure(Exception):
    pass


class _OutOfTime(BaseException):
    """Not an `Exception`, which the product would catch and set aside."""


@contextmanager
def _processor_limit(seconds):
    def stop(*_):
        raise _OutOfTime

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def judge(problem, seconds=0):
    """`seconds` limits the processor time, unless it is 0."""
    verdict, start = Verdict(problem.seed, problem.family, problem.accuracy), time.process_time()
    try:
        with _processor_limit(seconds):
            _run(problem, verdict)
    except _OutOfTime:
        verdict.timed_out = True
    except Exception as error:
        verdict.failure = str(error) if isinstance(error, _Failure) else f"{type(error).__name__}: {error}"
    verdict.seconds = time.process_time() - start
    return verdict


def _run(problem, verdict):
    session, rows_seen, readings_fed = api.loads(problem.text), 0, 0
    for number, step in enumerate(problem.steps):
        _feed(session, step.records)
        readings_fed += sum(key not in RECORD_KEYS for record in step.records for key in record)
        # Before the end, which writes a held reading as an outlier.
        all_used = _all_used(session, readings_fed, problem.sudden)
        if step is problem.steps[-1]:
            session.finish(forecast=False)
        rows = session.table("reliability").slice(rows_seen).to_pylist()
        rows_seen += len(rows)
        if len({row["time"] for row in rows}) > 1:
            raise _Failure(f"step {number} was assessed at more times than the manual says")
        latest = {(row["limit_state"], row["horizon_years"]): row for row in rows}
        for key, exact in step.exact.items():
            row = latest.get(key)
            if row is None or row["probability"] is None or not 0 <= row["probability"] <= 1:
                raise _Failure(f"step {number} has no probability for {key}. {_last_alert(session)}")
            if all_used:
                found = row["probability"], row["cov"] or 0.0, row.get("method"), row.get("doubt")
                verdict.rows.append(Row(number, *key, float(exact), *found))
            else:
                verdict.unjudged += 1


def _feed(session, records):
    for keys, group in groupby(records, key=tuple):
        run = list(group)
        if len(run) < LONG_RUN:
            for record in run:
                session.feed(record)
            continue
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "records.csv"
            with path.open("w", newline="") as file:
                csv.writer(file).writerows([keys, *(record.values() for record in run)])
            session.feed_files(path)


def _all_used(session, readings_fed, sudden):
    """Whether the posterior should hold every reading so far. A held one has no row yet."""
    if rejected := session.table("rejected").to_pylist():
        raise _Failure(f"a record was rejected: {rejected[0]['reason']}")
    readings = session.table("readings")
    flags = set(readings["flag"].drop_null().to_pylist())
    if wrong := flags - {"withdrawn", "outlier" if sudden else None}:
        raise _Failure(f"a sound reading was flagged {min(wrong)}")
    return len(readings) >= readings_fed and "outlier" not in flags


def _last_alert(session):
    alerts = session.table("alerts").to_pylist()
    return f"The last alert: {alerts[-1]['summary']}" if alerts else ""

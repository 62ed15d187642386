"""The `baseline` model on two measured records, through the installed command, beside a plain regression.

    python benchmarks/z24.py [z24|dam]

It reads cases/z24.toml, data/z24.csv (KU Leuven, SIMCES) and data/arch-dam.xlsx (EDF, ICOLD 2022) under
SHM_SHARED. The steps added to the dam go through `shm_daemon.api`, so that it is learned only once.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import common  # noqa: F401
import numpy as np
import pandas as pd
from baseline_detection import control_chart
from behaviour.measured import DAM, feed, read_dam
from support import command, shared

from shm_daemon import api

PATIENCE = 12
"""Readings of the dam within which a step is looked for."""


def replay(structure, table):
    """The alerts, the readings, and the seconds taken."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "structure.toml").write_text(structure)
        table.to_csv(folder / "data.csv", index=False)
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        command("replay", "structure.toml", "data.csv", "--out", "out", cwd=folder)
        after, wall = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter() - start
        seconds = f"{sum(after[:2]) - sum(before[:2]):.1f} s of CPU, {wall:.1f} s in all"
        return pd.read_parquet(folder / "out/alerts"), pd.read_parquet(folder / "out/readings"), seconds


def fired(alerts):
    return sorted(set(alerts.name[alerts.state == "firing"]))


def bridge():
    structure, table = shared("cases/z24.toml").read_text(), pd.read_csv(shared("data/z24.csv"))
    heat, frequencies = table.deck_temperature.to_numpy(), table[["f1", "f2", "f3", "f4"]].to_numpy()
    times = pd.to_datetime(table.time)
    print("Z24: sound until row 3462, with a step at row 3475")
    for learned in 3000, 2000:
        alerts, _, seconds = replay(structure.replace("1998-05-06", table.time[learned]), table)
        changes = [
            f"{row.state} at row {times.searchsorted(row.time)}"
            for row in alerts.itertuples()
            if row.name == "changed"
        ]
        print(f"  {learned} rows learned: {', '.join(changes)}; {seconds}; alerts {fired(alerts)}")
        print(f"    the regression alarms at row {control_chart(heat, frequencies, learned, 24)[0]}")


def dam():
    table = read_dam()
    alerts, readings, seconds = replay(DAM, table)
    scored = readings[readings.channel == "CB2_236_196"].dropna(subset="predicted")
    errors = scored.value - scored.predicted
    print(f"Arch dam: {len(scored)} readings after 2007; {seconds}; alerts {fired(alerts)}")
    covered = (errors.abs() < 1.645 * scored.predicted_sd).mean()
    print(f"  error {np.sqrt((errors**2).mean()):.2f} mm, 90 % intervals cover {covered:.0%}")
    compensated = readings.value[readings.channel == "CB2_236_196_compensated"]
    print(f"  deviation {scored.value.std():.2f} mm as measured, {compensated.std():.2f} mm compensated")
    dam_steps(table)


def dam_steps(table):
    print(f"  The reading at which a step of +8 and of -8 mm raises the alert (inf: none of {PATIENCE})")
    session, read, fed = api.loads(DAM), table.time[table.CB2_236_196.notna()], 0
    for onset in pd.date_range("2008-01-01", read.iloc[-PATIENCE], freq="2MS"):
        start, dates, found = table.time.searchsorted(onset), read[read >= onset][:PATIENCE], []
        feed(session, table[fed:start])
        later, fed = table[start:][table.time[start:] <= dates.iloc[-1]], start
        for step in 8, -8:
            twin = api.Session(session.monitor.copy())
            alerts = feed(twin, later.assign(CB2_236_196=later.CB2_236_196 + step))
            raised = alerts.time[alerts.name == "changed"].dt.tz_localize(None)
            found.append((dates <= raised.iloc[0]).sum() if len(raised) else np.inf)
        print(f"    {onset:%Y-%m}: {found[0]}, {found[1]}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["z24", "dam"]:
        {"z24": bridge, "dam": dam}[name]()

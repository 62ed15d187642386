"""The `baseline` model on two measured records, through the installed command, beside a plain regression.

    python benchmarks/z24.py FOLDER

FOLDER holds cases/z24.toml, data/z24.csv (KU Leuven, SIMCES) and data/arch-dam.xlsx (EDF, ICOLD 2022).
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

COMMAND = Path(sys.executable).with_name("shm-daemon")
FREQUENCIES = ["f1", "f2", "f3", "f4"]
DAM = """
built = 1960-01-01
time_column = "Date"
[channels]
CB2_236_196 = { unit = "mm" }
Water_Level = { unit = "m" }
Tb = { unit = "degC" }
[models.behaviour]
type = "baseline"
channels = ["CB2_236_196"]
depends_on = ["Water_Level", "Tb"]
learn_until = 2008-01-01
"""


def replay(structure, table):
    """The alerts, the readings, and the seconds taken."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "structure.toml").write_text(structure)
        table.to_csv(folder / "data.csv", index=False)
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        arguments = [COMMAND, "replay", "structure.toml", "data.csv", "--out", "out"]
        subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
        after, wall = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter() - start
        seconds = f"{sum(after[:2]) - sum(before[:2]):.1f} s of CPU, {wall:.1f} s in all"
        return pd.read_parquet(folder / "out/alerts"), pd.read_parquet(folder / "out/readings"), seconds


def fired(alerts):
    return sorted(set(alerts.name[alerts.state == "firing"]))


def regression_alarm(table, learned):
    """The peer: a broken line in temperature, and a smoothed residual beyond its largest while learning."""
    heat = table.deck_temperature.to_numpy()
    knots = np.quantile(heat[:learned], np.linspace(0.1, 0.9, 5))
    design = np.column_stack([np.ones(len(heat)), heat, np.maximum(heat[:, None] - knots, 0)])
    values = table[FREQUENCIES].to_numpy()
    residuals = values - design @ np.linalg.lstsq(design[:learned], values[:learned])[0]
    smooth = pd.DataFrame(residuals).ewm(span=24).mean().to_numpy()
    distances = (smooth @ np.linalg.inv(np.cov(smooth[:learned].T)) * smooth).sum(axis=1)
    return learned + int(np.argmax(distances[learned:] > distances[:learned].max()))


def bridge(shared):
    structure, table = (shared / "cases/z24.toml").read_text(), pd.read_csv(shared / "data/z24.csv")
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
        print(f"    the regression alarms at row {regression_alarm(table, learned)}")


def dam(shared):
    table = pd.read_excel(shared / "data/arch-dam.xlsx")[["Date", "CB2_236_196", "Water_Level", "Tb"]]
    alerts, readings, seconds = replay(DAM, table)
    scored = readings[readings.channel == "CB2_236_196"].dropna(subset="predicted")
    errors = scored.value - scored.predicted
    print(f"Arch dam: {len(scored)} readings after 2007; {seconds}; alerts {fired(alerts)}")
    covered = (errors.abs() < 1.645 * scored.predicted_sd).mean()
    print(f"  error {np.sqrt((errors**2).mean()):.2f} mm, 90 % intervals cover {covered:.0%}")
    compensated = readings.value[readings.channel == "CB2_236_196_compensated"]
    print(f"  deviation {scored.value.std():.2f} mm as measured, {compensated.std():.2f} mm compensated")
    for onset, step in ("2008-09-01", 8), ("2010-01-01", -8), ("2011-06-01", 8):
        after = table.Date >= onset
        alerts, _, _ = replay(DAM, table.assign(CB2_236_196=table.CB2_236_196 + step * after))
        changed = alerts[alerts.name == "changed"]
        dates = table.Date[after & table.CB2_236_196.notna()].dt.tz_localize("UTC")
        found = [f"{row.state} at reading {(dates <= row.time).sum()}" for row in changed.itertuples()]
        print(f"  a step of {step:+} mm on {onset}: {', '.join(found) or 'missed'}")


if __name__ == "__main__":
    bridge(Path(sys.argv[1]))
    dam(Path(sys.argv[1]))

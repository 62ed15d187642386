"""How often the 90 % band of a forecast reading holds, a month and a year ahead, on measured records.

python benchmarks/measured_forecasts.py

Each record goes through `shm-daemon replay`, and every assessment after half a year is an origin. The
model is the manual's for a record with seasons, beside the same with independent errors of a learned size.
The bridge's hourly readings are thinned to one a day, at noon, so that both records are forecast alike.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401
import numpy as np
import pandas as pd
from support import shared

STRUCTURE = """built = {built}
assess_every = "{every}"
forecast_years = [0.0833, 1]
channels.y.skip_checks = ["spike", "stuck", "silent"]
[models.m]
type = "formula"
particles = 500
parameters.start = {{ dist = "normal", mean = {first}, sd = {size} }}
parameters.rate = {{ dist = "normal", mean = 0, sd = {rate} }}
parameters.summer = {{ dist = "normal", mean = 0, sd = {size} }}
parameters.spring = {{ dist = "normal", mean = 0, sd = {size} }}
parameters.noise = {{ dist = "lognormal", mean = {noise}, cov = 2 }}
processes.level = {{ type = "trend", start = "start", rate = "rate", rate_drift = {drift} }}
define.expected = "level + summer * cos(2 * pi * age) + spring * sin(2 * pi * age)"
observe.y = {{ of = "expected", sd = "noise", correlated = {correlated} }}
predict = ["y"]
"""


def records():
    bridge = pd.read_csv(shared("data/bridge-displacement.csv.gz"), parse_dates=["time"]).set_index("time")
    yield "Bridge displacement", bridge.disp.at_time("12:00").dropna(), "7 d"
    dam = pd.read_excel(shared("data/arch-dam.xlsx")).set_index("Date")
    for channel in [name for name in dam if name.startswith(("CB2", "CB3"))]:
        yield f"Arch dam, {channel}", dam[channel].dropna(), "60 d"


def coverage(folder, series, every, correlated):
    """By horizon: the origins, the share of bands that hold, their mean width, and the share in doubt."""
    start = series.index[0]
    size = np.ptp(series[: start + pd.Timedelta(days=365)])  # all that the priors take from the record
    scales = {"size": size, "rate": size / 20, "drift": size / 100, "noise": size / 20}
    text = STRUCTURE.format(
        built=f"{start:%Y-%m-%d}", every=every, first=series.iloc[0], correlated=correlated, **scales
    )
    (folder / "site.toml").write_text(text)
    series.rename("y").rename_axis("time").to_csv(folder / "data.csv")
    command = [Path(sys.executable).with_name("shm-daemon"), "replay", "site.toml", "data.csv"]
    subprocess.run([*command, "--out", "out", "--overwrite"], cwd=folder, check=True, capture_output=True)
    found = pd.read_parquet(folder / "out/predictions").query("horizon_years > 0")
    found["time"] = found.time.dt.tz_localize(None)
    found = found[found.time > start + pd.Timedelta(days=182)]
    targets = found.time + pd.to_timedelta(found.horizon_years * 365.25, unit="D")
    found["read"] = series.reindex(targets, method="nearest", tolerance=pd.Timedelta(days=5)).to_numpy()
    for horizon, own in found.dropna(subset="read").groupby("horizon_years"):
        holds = own.read.between(own.q05, own.q95).mean()
        yield horizon, len(own), holds, (own.q95 - own.q05).mean(), own.doubt.notna().mean()


def main():
    print("| Record | Errors | Ahead | Origins | Bands that hold | Width | In doubt |\n" + "|---" * 7 + "|")
    with TemporaryDirectory() as folder:
        for name, series, every in records():
            for errors, correlated in ("correlated", "true"), ("independent", "false"):
                for horizon, count, holds, width, doubted in coverage(
                    Path(folder), series, every, correlated
                ):
                    ahead = "a year" if horizon == 1 else "a month"
                    print(
                        f"| {name} | {errors} | {ahead} | {count} | {holds:.0%} | {width:.2f} | "
                        f"{doubted:.0%} |",
                        flush=True,
                    )


if __name__ == "__main__":
    main()

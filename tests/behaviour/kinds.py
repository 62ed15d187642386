"""Kinds of record on which a baseline has gone wrong, made afresh from a seed, each with what is right."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter


class Kind(NamedTuple):
    keys: str
    make: Callable
    right: Callable
    """From the alerts, to whether they are as they should be."""

    def structure(self, table):
        channels = "".join(f"channels.{name} = {{}}\n" for name in table.columns[1:])
        return f'built = 1990-01-01\n{channels}[models.b]\ntype = "baseline"\nchannels = ["x"]\n{self.keys}\n'


def wander(generator, count, sd, memory):
    kept = np.exp(-1 / memory)
    shocks = generator.normal(0, sd * np.sqrt(1 - kept**2), count)
    return lfilter([1], [1, -kept], shocks, zi=[kept * generator.normal(0, sd)])[0]


def calendar(start, end, every="D"):
    times = pd.date_range(start, end, freq=every)
    return times, np.asarray((times - times[0]).days / 365.25), len(times)


def huge_step(generator):
    times, _, count = calendar("2010-01-01", "2014-06-01", "7D")
    return pd.DataFrame({"time": times, "x": generator.normal(0, 0.1, count) + 500 * (times >= "2014-01-01")})


def step_in_first_summer(generator):
    times, years, count = calendar("2021-11-20", "2022-10-01")
    deck = 11.5 - 9 * np.cos(2 * np.pi * (years - 0.17)) + wander(generator, count, 2.5, 3)
    frost = (deck < 1) * (generator.random(count) < 0.7) * generator.uniform(0.02, 0.045, count)
    x = 4.106 - 0.0008 * deck + frost + generator.normal(0, 0.0025, count) + 0.04 * (times >= "2022-07-01")
    return pd.DataFrame({"time": times, "x": x, "deck": deck})


def one_year(generator):
    times, years, count = calendar("2010-01-01", "2015-01-01")
    noise = wander(generator, count, 0.06, 20) + generator.normal(0, 0.028, count)
    return pd.DataFrame(
        {"time": times, "x": 1.5 * np.sin(2 * np.pi * years) + noise + (times >= "2013-04-01")}
    )


def creep_doubles(generator):
    times, years, count = calendar("2010-01-01", "2021-01-01")
    noise = wander(generator, count, 0.3, 200) + generator.normal(0, 0.02, count)
    creep = -0.75 * years - 0.65 * np.maximum(years - 6, 0)
    return pd.DataFrame({"time": times, "x": 1.4 * np.sin(2 * np.pi * years) + creep + noise})


def stick_slip(generator):
    times, years, count = calendar("2010-01-01", "2022-01-01")
    heat = 10 + 10 * np.sin(2 * np.pi * years) + generator.normal(0, 2, count)
    slips = (generator.random(count) < 2.5 / 365) * generator.normal(0, 0.3, count)
    noise = lfilter([1], [1, -np.exp(-1 / 300)], slips)
    x = 0.2 * lfilter([0.1], [1, -0.9], heat, zi=[9.0])[0] + noise + generator.normal(0, 0.02, count)
    return pd.DataFrame({"time": times, "x": x, "heat": heat})


def step_after_gap(generator):
    days = np.repeat([0, 16, 33, 78, 89, 99, 125, 138, 212], 24)
    times = pd.Timestamp("2008-01-01") + pd.to_timedelta(24 * days + np.arange(len(days)) % 24, "h")
    level = 0.56 - 0.0004 * np.minimum(days, 138) + np.repeat(generator.normal(0, 0.008, 9), 24)
    x = level * np.where(days > 200, 0.85, 1) + wander(generator, len(days), 0.017, 3)
    return pd.DataFrame({"time": times, "x": x})


def changes(alerts, name="changed"):
    own = alerts[alerts.name == name]
    return list(zip(own.state, own.time.dt.tz_localize(None), strict=True))


def share_in_alarm(alerts, start, end, name="changed"):
    start, end = pd.Timestamp(start), pd.Timestamp(end)
    edges = [time for _, time in changes(alerts, name)] + [end]
    return sum((stop - begin) / (end - start) for begin, stop in zip(edges[::2], edges[1::2], strict=False))


def once_between(start, end, name="changed"):
    """One alert, which stays."""

    def right(alerts):
        found = changes(alerts, name)
        return len(found) == 1 and pd.Timestamp(start) <= found[0][1] <= pd.Timestamp(end)

    return right


def questioned_then_changed(alerts):
    asked = changes(alerts, "unexpected_reading")[:1] == [("firing", pd.Timestamp("2014-01-03"))]
    return asked and once_between("2014-01-10", "2014-01-10")(alerts)


_STICKING = 'depends_on = ["heat"]\nlearn_until = 2014-01-01'
KINDS = {
    "huge-step": Kind("learn_until = 2013-01-01", huge_step, questioned_then_changed),
    "step-in-first-summer": Kind(
        'depends_on = ["deck"]\nlearn_until = 2022-03-15',
        step_in_first_summer,
        once_between("2022-07-01", "2022-07-06"),
    ),
    "one-year": Kind("", one_year, once_between("2013-04-01", "2013-04-08")),
    "creep-doubles": Kind(
        "learn_until = 2014-01-01", creep_doubles, once_between("2016-01-01", "2018-07-01")
    ),
    "stick-slip": Kind(
        _STICKING, stick_slip, lambda alerts: share_in_alarm(alerts, "2014-01-01", "2022-01-01") < 0.05
    ),
    "stick-slip, 1 mm matters": Kind(
        _STICKING + "\nleast_change.x = 1", stick_slip, lambda alerts: not changes(alerts)
    ),
    "step-after-gap": Kind(
        "learn_until = 2008-06-01",
        step_after_gap,
        once_between("2008-07-31", "2008-08-01", "unexpected_reading"),
    ),
}

"""The arch dam, and a way to feed a table, for the tests and the benchmark."""

import pandas as pd
from support import shared

from shm_daemon.plugin import Record, parse_time

DAM = """
built = 1960-01-01
assess_every = "1 d"
channels = { CB2_236_196.unit = "mm", Water_Level.unit = "m", Tb.unit = "degC" }
[models.behaviour]
type = "baseline"
channels = ["CB2_236_196"]
depends_on = ["Water_Level", "Tb"]
learn_until = 2008-01-01
"""


def read_dam():
    table = pd.read_excel(shared("data/arch-dam.xlsx")).rename(columns={"Date": "time"})
    return table[["time", "CB2_236_196", "Water_Level", "Tb"]]


def feed(session, table):
    """Returns all alerts so far."""
    for row in table.to_dict("records"):
        time = parse_time(str(row.pop("time")))
        session.monitor.feed(Record(time, {name: value for name, value in row.items() if value == value}))
    return session.table("alerts").to_pandas()

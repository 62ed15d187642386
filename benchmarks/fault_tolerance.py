"""100,000 timed messages with 1 % garbage, through 20 kills of the daemon and 5 restarts of Mosquitto.

python benchmarks/fault_tolerance.py
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401
import faults
from formulas import model_text, normal
from services import Mosquitto

BODY = f"""particles = 500
parameters.x = {normal(10, 1)}
parameters.load = {normal(9, 1)}
observe.y = {{ of = "x", sd = 0.5 }}
observe.core = {{ of = "x", sd = 0.1 }}
limits.g = {{ margin = "x - load" }}"""

if __name__ == "__main__":
    with TemporaryDirectory() as scratch, Mosquitto(Path(scratch) / "broker") as broker:
        structure = Path(scratch) / "beam.toml"
        structure.write_text(model_text(BODY, "y = {}\ncore = { inspection = true }", 'assess_every = "1 h"'))
        valid, bad = faults.run(scratch, structure, broker, 100_000, kills=20, restarts=5)
        print(f"{valid} valid readings are each stored once, all {bad} bad messages are rejected,")
        print("and a replay of the data folder gives the same rows in every data set.")

"""Runs `analyze` in this process, as the command line would."""

import io
import json
from contextlib import redirect_stdout

from shm_daemon.cli.main import app

FORMULA = """
built = 2000-01-01
channels.gauge.inspection = true
[models.m]
type = "formula"
particles = 1000
"""


def normals(*names):
    return "".join(f'parameters.{name} = {{ dist = "normal", mean = 0, sd = 1 }}\n' for name in names)


def files(folder, text, table=None):
    (folder / "case.toml").write_text(text)
    (folder / "case.csv").write_text(table or "")
    return [folder / "case.toml", *([folder / "case.csv"] if table else [])]


def summary(folder, text, table, method, *options):
    with redirect_stdout(io.StringIO()) as printed:
        arguments = ["analyze", *files(folder, text, table), "--method", method, "--json", *options]
        app([str(argument) for argument in arguments], standalone_mode=False)
    return json.loads(printed.getvalue())


def ask(*arguments):
    (report,) = summary(*arguments)["models"]
    return report


def table_of(rows):
    keys = list(dict.fromkeys(key for row in rows for key in row))
    return "\n".join(
        ",".join(map(str, line)) for line in [keys, *([r.get(k, "") for k in keys] for r in rows)]
    )


def assert_near(row, exact, widest=0.15):
    """Within four of its own stated deviations, which must be small enough to mean something."""
    assert 0 < row["cov"] < widest
    assert abs(row["probability"] - exact) < 4 * row["cov"] * row["probability"]

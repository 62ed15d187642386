"""Tables for the terminal. Users' text is never read as markup or control codes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from shm_daemon.plugin.times import YEAR, to_datetime

console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = 140  # a pipe has no width to respect


def plain(value: object) -> str:
    return "".join(character if character.isprintable() else " " for character in str(value))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    table = Table(box=box.SIMPLE_HEAD, title=title and Text(plain(title), "bold"), title_justify="left")
    for header in headers:
        table.add_column(Text(header), overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else Text(plain(cell)) for cell in row))
    if table.row_count:
        console.print(table)


def moment(time: int) -> str:
    return f"{to_datetime(time):%Y-%m-%d %H:%M} UTC"


def horizon(years: float) -> str:
    return f"+{years:g} y" if years else "now"


def probability(row: Mapping[str, Any]) -> str:
    value = row["probability"]
    return "< 1e-12" if row["below_floor"] else f"1 - {1 - value:.2g}" if value > 0.9995 else f"{value:.4g}"


def _alert_date(life: Mapping[str, Any]) -> str:
    if (time := life["alert_time"]) is None:
        return ""
    return f"{to_datetime(time):%Y-%m-%d}" if time > life["time"] else "already"


def print_status(status: Mapping[str, Any]) -> None:
    """One structure's latest assessment, life and alerts."""
    counts, now = status["counts"], status["now"]
    when = (
        "not yet assessed"
        if now is None
        else f"{moment(now)}, age {(now - status['built']) / YEAR:.1f} years"
    )
    console.print(Text(f"{plain(status['name'])}: {when}", "bold"))
    console.print(
        f"{counts['records']} records, {counts['rejected']} rejected, {counts['assessments']} assessments"
    )
    print_table(
        ["model", "limit", "period", "when", "probability", "±", "index β"],
        (
            [
                *(row[key] for key in ("model", "limit_state", "period")),
                horizon(row["horizon_years"]),
                probability(row),
                "" if row["below_floor"] else f"{row['cov']:.1%}",
                f"{row['beta']:.2f}",
            ]
            for row in status["reliability"]
        ),
    )
    print_table(
        ["model", "parameter", "mean", "sd", "5 %", "95 %"],
        (
            [row["model"], row["name"], *(f"{row[key]:.4g}" for key in ("mean", "sd", "q05", "q95"))]
            for row in status["parameters"]
        ),
    )
    print_table(
        ["model", "limit", "at alert level", "years left: 5 %", "50 %", "95 %"],
        (
            [
                row["model"],
                row["limit_state"],
                _alert_date(row),
                *(
                    "> 200" if (years := row[f"q{level}_years"]) is None else f"{years:.1f}"
                    for level in ("05", "50", "95")
                ),
            ]
            for row in status["life"]
            if row["alert_time"] is not None or row["q05_years"] is not None
        ),
    )
    for alert in status["alerts"]:
        heading = Text(f"ALERT {plain(alert['name'])}", "bold red")
        console.print(heading, f"since {moment(alert['time'])}: {plain(alert['summary'])}")
    if not status["alerts"]:
        console.print("No alert is firing.")

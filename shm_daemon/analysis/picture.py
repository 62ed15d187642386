"""An analysis as one HTML file that needs no network: its tables, and a chart for each part."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from shm_daemon.analysis.opinion import Row
from shm_daemon.analysis.run import Analysis
from shm_daemon.analysis.wording import heading, notes, tables, verdict, when
from shm_daemon.arrays import Array

_OWN, _FILTER, _GREY = "#0b6aa2", "#d9730d", "#7a8591"
_CONTROLS = {"displaylogo": False, "modeBarButtons": [["toImage", "zoom2d", "pan2d", "resetScale2d"]]}
_MOST_PARAMETERS = 12
_STYLE = """body{font:15px/1.45 system-ui,sans-serif;max-width:1060px;margin:2em auto;padding:0 1em}
table{border-collapse:collapse;font-variant-numeric:tabular-nums}
h3{margin:1.4em 0 .3em}.table{overflow-x:auto}
td,th{padding:.2em .8em;border-bottom:1px solid #dde2e7;text-align:left}
.note{border-left:4px solid #d9730d;padding:.3em .8em;background:#fdf4ea}"""


def page(analysis: Analysis) -> str:
    summary = analysis.summary
    title = escape(heading(summary))
    parts = [f"<h1>{title}</h1>", *(f'<p class="note">{escape(note)}</p>' for note in notes(summary))]
    for report in summary["models"]:
        parts.append(f"<h2>{escape(verdict(report))}</h2>")
        parts += [f'<p class="note">{escape(warning)}</p>' for warning in report["warnings"]]
        for number, (caption, figure) in enumerate(_figures(report, analysis.samples[report["model"]])):
            figure.update_layout(
                template="simple_white",
                margin={"t": 30, "b": 50},
                legend_orientation="h",
                legend_y=1.02,
                legend_yanchor="bottom",
            )
            chart = figure.to_html(
                full_html=False,
                include_plotlyjs=False,
                div_id=f"chart{len(parts)}-{number}",
                config=_CONTROLS,
            )
            parts.append(f"<h3>{escape(caption)}</h3>{chart}")
        for caption, headers, rows in tables(report):
            lines = [_line("th", headers), *(_line("td", row) for row in rows)]
            parts.append(
                f'<h3>{escape(caption)}</h3><div class="table"><table>{"".join(lines)}</table></div>'
            )
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
        f"<script>{get_plotlyjs()}</script><body>{''.join(parts)}</body></html>"
    )


def _line(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _label(text: str) -> str:
    """Plotly reads tags in its labels, and knows only some entities."""
    return escape(text, quote=False)


def _figures(report: Row, samples: dict[str, Array]) -> Iterator[tuple[str, Any]]:
    for key in dict.fromkeys((row["limit_state"], row["horizon_years"]) for row in report.get("sweep", [])):
        yield f"{key[0]}, {when(key[1])}: probability against the setting", _sweep(report, key)
    if report["reliability"]:
        yield (
            "Probabilities, with 95 % intervals of the sampling error",
            _probabilities(report["reliability"]),
        )
    shown = [row for row in report["parameters"] if row["name"] in samples][:_MOST_PARAMETERS]
    if shown:
        yield "Each parameter's distribution and four of its chains", _marginals(shown, samples)
    if len(shown) > 1:
        yield "The two parameters that depend most on each other", _pair(report, samples)


def _sweep(report: Row, key: tuple[str, float]) -> Any:
    rows, best = (
        [r for r in report[name] if (r["limit_state"], r["horizon_years"]) == key]
        for name in ("sweep", "best")
    )
    figure, colours = go.Figure(layout_height=380), {"nominal": _GREY, "robust": _FILTER, "updated": _OWN}
    for least in best:
        basis = least["basis"]
        figure.add_scatter(
            x=[r["value"] for r in rows], y=[r[basis] for r in rows], name=basis, line_color=colours[basis]
        )
        figure.add_vline(least["value"], line={"color": colours[basis], "dash": "dot", "width": 2}, opacity=1)
    figure.update_xaxes(title=_label(report["diagnostics"]["setting"]))
    return figure.update_yaxes(type="log", exponentformat="e", title="probability")


def _probabilities(rows: list[Row]) -> Any:
    figure = go.Figure(layout_height=130 + 44 * len(rows))
    for number, row in enumerate(rows):
        series = [("this method", _OWN, -0.12, row["probability"] or row["interval"][1], row["interval"])]
        if own := row["filter"]:
            ends = np.minimum(own["probability"] * np.exp(np.array([-1.96, 1.96]) * own["cov"]), 1)
            series.append(("streaming filter", _FILTER, 0.12, own["probability"], ends))
        for name, colour, shift, value, (low, high) in series:
            figure.add_scatter(
                x=[value], y=[number + shift], name=name, legendgroup=name, showlegend=not number,
                mode="markers", marker={"color": colour, "size": 8}, hoverinfo="x+name",
                error_x={"array": [high - value], "arrayminus": [value - low]},
            )  # fmt: skip
    labels = [_label(f"{row['limit_state']}, {when(row['horizon_years'])}") for row in rows]
    figure.update_yaxes(tickvals=list(range(len(rows))), ticktext=labels, range=[len(rows) - 0.5, -0.5])
    return figure.update_xaxes(type="log", exponentformat="e", title="probability")


def _marginals(rows: list[Row], samples: dict[str, Array]) -> Any:
    figure = make_subplots(len(rows), 2, vertical_spacing=0.35 / len(rows))
    for number, row in enumerate(rows, 1):
        edges, shares = np.array(row["histogram"]["edges"]), row["histogram"]["shares"]
        left: Row = {"row": number, "col": 1, "showlegend": number == 1}
        figure.add_bar(
            x=(edges[1:] + edges[:-1]) / 2, y=shares, marker_color=_OWN, name="this method", **left
        )
        if own := row["filter"]:
            figure.add_scatter(
                x=[own["q05"], own["q50"], own["q95"]], y=[1.1 * max(shares)] * 3, line_color=_FILTER,
                name="streaming filter: 5, 50 and 95 %", **left,
            )  # fmt: skip
        figure.update_xaxes(title={"text": _label(row["name"]), "standoff": 2}, row=number, col=1)
        figure.update_yaxes(visible=False, row=number, col=1)
        values = samples[row["name"]]
        stride = -(-len(values) // 500)
        for chain, colour in zip(values.T, (_OWN, "#5fa8d3", "#1b3a4b", _GREY), strict=False):
            figure.add_scatter(
                y=chain[::stride],
                dx=stride,
                line={"width": 1, "color": colour},
                showlegend=False,
                row=number,
                col=2,
            )
    return figure.update_layout(height=80 + 165 * len(rows), bargap=0.05)


def _pair(report: Row, samples: dict[str, Array]) -> Any:
    names = list(samples)
    table = np.array([samples[name].ravel() for name in names])
    first, second = np.triu_indices(len(names), 1)
    strongest = np.argmax(np.nan_to_num(np.abs(np.corrcoef(table)))[first, second])
    across, up = names[first[strongest]], names[second[strongest]]
    stride = table.shape[1] // 2500 | 1
    figure = go.Figure(layout={"height": 480, "xaxis_title": _label(across), "yaxis_title": _label(up)})
    figure.add_scatter(
        x=samples[across].ravel()[::stride], y=samples[up].ravel()[::stride], mode="markers", name="samples",
        marker={"size": 4, "opacity": 0.35, "color": _OWN},
    )  # fmt: skip
    if models := [m["parameters"] for m in report.get("optimal_models", []) if across in m["parameters"]]:
        figure.add_scatter(
            x=[model[across] for model in models], y=[model[up] for model in models], mode="markers",
            name="optimal models", marker={"size": 12, "symbol": "x", "color": _FILTER},
        )  # fmt: skip
    return figure

"""A plan in words and tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]
Table = tuple[str, list[str], list[list[str]]]

_MOST_LISTED = 12


def visit(row: Row) -> str:
    when = f"by {row['time'][:10]}" if row["years"] else "now"
    return f"Repair {when}" if row["repair"] else f"Inspect ({row['channel']}) {when}"


def reason(advice: Row) -> str:
    """What to do next, and why."""
    best, never, upcoming = advice["best"], advice["plans"][0], advice["next"]
    if not advice["has_costs"]:
        if upcoming is None:
            return f"No inspection is needed: the index stays above its target for {advice['years']} years."
        why = (
            "no inspection could keep the index above its target"
            if upcoming["repair"]
            else "the index would then fall under its target"
        )
        return f"{visit(upcoming)}: {why}."
    if upcoming is None:
        return f"Do not inspect: for {advice['years']} years no inspection saves what it costs."
    costs = f"{best['cost']:,.4g}, against {never['cost']:,.4g} with none"
    return f"{visit(upcoming)}. The plan is expected to cost {costs}."


def _years(visits: Sequence[Row], several: bool) -> str:
    listed = [
        f"{each['years']}{' repair' if each['repair'] else ' ' + each['channel'] if several else ''}"
        for each in visits
    ]
    return ", ".join(listed[:_MOST_LISTED]) + "…" * (len(listed) > _MOST_LISTED)


def _name(plan: Row, several: bool) -> str:
    if plan["kind"] == "periodic":
        return f"every {plan['every_years']} y" + f" ({plan['channel']})" * several
    return (
        f"over {plan['annual_probability']:.1g} a year" if "annual_probability" in plan else str(plan["kind"])
    )


def tables(advice: Row) -> Iterator[Table]:
    best = advice["best"]
    several = len({each["channel"] for plan in advice["plans"] for each in plan["inspections"]} - {None}) > 1
    if advice["has_costs"]:
        rows = [
            [
                _name(plan, several),
                *(f"{plan[key]:,.4g}" for key in ("inspection_cost", "repair_cost", "risk_cost", "cost")),
                f"{plan['cost_error']:.2g}",
                "best" if plan == best else "as good" if plan["equal_to_best"] else "",
            ]
            for plan in advice["plans"]
        ]
        yield "Expected discounted costs", ["plan", "inspections", "repairs", "risk", "total", "±", ""], rows
    counted = (("today", best["inspections"]), ("a repair", best["after_repair"]))
    yield (
        "The plan",
        ["years from", "while nothing is repaired"],
        [[start, _years(own, several)] for start, own in counted if own],
    )
    values = [
        [each["channel"], f"{each['value']:,.4g}", f"{each['value_error']:.2g}", f"{each['cost']:,.4g}"]
        for each in advice["values"]
    ]
    yield "One inspection today, before deciding on a repair", ["inspection", "saves", "±", "costs"], values
    shares = [
        [each["name"], f"{each['share']:.0%}"] for each in advice["sensitivities"] if each["share"] >= 0.01
    ]
    yield "What the risk rests on", ["parameter", "share"], shares

"""What a baseline has learned is on the page, as numbers that can be read off."""

import numpy as np
import pandas as pd
import pytest
from page.looking import LABELS, pixels
from playwright.sync_api import expect
from support import command

STRUCTURE = """
built = 2000-01-01
assess_every = "30 d"
channels = { gap.unit = "mm", heat.unit = "degC" }
[models.b]
type = "baseline"
channels = ["gap"]
depends_on = ["heat"]
learn_until = 2013-01-01
least_change.gap = 1.5
"""


def test_the_report_shows_effects_trend_and_sensitivity(tmp_path, visit):
    generator, times = np.random.default_rng(0), pd.date_range("2010-01-01", "2013-03-01", freq="5D")
    heat, years = generator.uniform(0, 20, len(times)), (times - times[0]).days / 365.25
    gap = 0.1 * heat + 2 * years + generator.normal(0, 0.05, len(times))
    pd.DataFrame({"time": times, "gap": gap, "heat": heat}).to_csv(tmp_path / "gap.csv", index=False)
    (tmp_path / "joint.toml").write_text(STRUCTURE)
    command("replay", "joint.toml", "gap.csv", "--out", "out", cwd=tmp_path)
    command("report", "out", cwd=tmp_path)
    page = visit((tmp_path / "report.html").as_uri())
    card = page.locator(".card.normal")
    expect(card).to_contain_text("A steep trend is taken as normal. gap rose by 6 mm")
    expect(card.locator("tr", has_text="Least change")).to_contain_text("1.5 mm")
    expect(card.locator("tr", has_text="Normal trend")).to_contain_text("2 ±")
    effect = card.locator(".chart").first
    across, down = pixels(effect, ".line.series").T
    ticks = effect.evaluate(LABELS, "middle")
    degrees = np.polyval(np.polyfit([x for _, x, _ in ticks], [float(text) for text, *_ in ticks], 1), across)
    marks = effect.evaluate(LABELS, "end")
    scale = np.polyfit(
        [y for *_, y in marks], [float(text.replace("\N{MINUS SIGN}", "-")) for text, *_ in marks], 1
    )
    assert np.polyfit(degrees, np.polyval(scale, down), 1)[0] == pytest.approx(0.1, rel=0.1)
    expect(card.locator(".chart").last).to_contain_text("Mar")

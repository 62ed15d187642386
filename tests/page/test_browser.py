"""The page and the report in a real browser, against the demo, a daemon and a replay."""

import json
import os
import re
import time

import pytest
from page.looking import fits_the_screen
from playwright.sync_api import expect
from services import Daemon, Process, http, read
from support import COMMAND, command, free_port, wait_for

MARKUP = '<img src=x onerror=alert(1)><a href="x">&amp;<b>'
"""Short enough for a name, which also may not hold a slash."""
CLOSERS = "</script><!--<script>"
STRUCTURE = f"""
name = {json.dumps(MARKUP)}
description = {json.dumps(MARKUP + CLOSERS)}
built = 2000-01-01
assess_every = "1 y"
channels.gauge = {{ inspection = true, unit = "mm" }}
channels.{json.dumps(MARKUP)} = {{}}
[models.wear]
type = "formula"
filter = "kalman"
parameters.rate = {{ dist = "normal", mean = 1, sd = 0.3 }}
observe.gauge = {{ of = "rate * 10", sd = 1 }}
limits.worn = {{ margin = "13 - rate * 10", alert_below_beta = 3 }}
"""
RAW = "built = 2020-01-01\nchannels.shake = { rate = 100 }\n"
POINTS = (
    "chart => [...chart.querySelectorAll('.line')].flatMap(line => line.getAttribute('d').match(/,/g)).length"
)
LAST_INDEX = "chart => chart.figure.layers.find(layer => layer.look == 'series').points.at(-1).y"


def until(page, condition):
    """Playwright's own waiting for a function needs eval, which the page's policy forbids."""
    return wait_for(lambda: page.wait_for_timeout(100) or condition())


def all_drawn(page):
    until(page, lambda: 0 < page.locator(".chart").count() == page.locator(".chart:has(svg)").count())


def check_markup_is_text(page):
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator("#events")).to_contain_text(MARKUP)
    all_drawn(page)
    marks = page.locator("#readings .chart").first.locator(".diamonds")
    marks.scroll_into_view_if_needed()
    box = marks.bounding_box()
    page.mouse.move(box["x"] + box["width"] - 7, box["y"] + box["height"] / 2)
    expect(page.locator("#readings .label:visible")).to_contain_text(MARKUP)
    assert page.locator("main img, main svg a, main script, h1 *").count() == 0


def test_the_demos_charts_move_and_an_inspection_changes_the_index(tmp_path, visit):
    address = f"127.0.0.1:{free_port()}"

    class Demo(Process):
        def start(self):
            arguments = [COMMAND, "demo", "--http", address, "--seconds", 12, "--data", tmp_path / "data"]
            self.launch(arguments, tmp_path / "log", env=os.environ | {"TMPDIR": str(tmp_path)})

    with Demo() as demo:
        wait_for(lambda: http(f"http://{address}/readyz")[0] == 200)
        page = visit(f"http://{address}/")
        chart = page.locator(".chart.large")
        drawn = until(page, lambda: chart.evaluate(POINTS))
        until(page, lambda: chart.evaluate(POINTS) > drawn)
        until(page, lambda: "The story has ended" in demo.log)
        expect(page.locator("#alerts")).to_contain_text("The evidence has moved rate")

        def daemons_index():
            return json.loads(http(f"http://{address}/api/structures/girder")[1])["reliability"][0]["beta"]

        before = daemons_index()
        expect(page.locator(".limit .index")).to_have_text(f"{before:.2f}")
        page.get_by_label("caliper mm").fill("15.8")
        page.get_by_role("button", name="What if?").click()
        expect(page.locator(".outcome")).to_contain_text("nothing was stored")
        assert daemons_index() == before
        page.get_by_role("button", name="Store it").click()
        expect(page.locator(".outcome")).to_contain_text("Stored.")
        after = daemons_index()
        assert after < before - 0.02
        expect(page.locator(".limit .index")).to_have_text(f"{after:.2f}")
        until(page, lambda: chart.evaluate(LAST_INDEX) == after)
        page.close()
        demo.stop()
    assert (read(tmp_path / "data", "readings").query("channel == 'caliper'").value == 15.8).sum() == 1


@pytest.fixture
def daemon(tmp_path):
    (tmp_path / "marked.toml").write_text(STRUCTURE)
    (tmp_path / "raw.toml").write_text(RAW)
    with Daemon(tmp_path, tmp_path, "--workers", 1, env=os.environ | {"SHM_TOKEN": "sesame"}) as running:
        yield running


def test_a_daemon_from_its_fleet_through_the_form_to_its_death(daemon, visit):
    blocks = [{"time": time.time() - ago, "shake": [0.1, -0.4, 0.2] * 100} for ago in (300_000, 10)]
    daemon.post("raw", blocks, headers={"Authorization": "Bearer sesame"})
    phone = visit(f"http://{daemon.address}/", phone=True)
    expect(phone.locator(".fleet tbody tr").last).to_contain_text("No limits")
    assert fits_the_screen(phone) and phone.locator("td[data-label='As of']").last.is_visible()
    phone.get_by_role("link", name="raw").click()
    until(phone, lambda: phone.locator(".chart").evaluate(POINTS) == 600)
    phone.get_by_role("button", name="Last day").click()
    until(phone, lambda: phone.locator(".chart").evaluate(POINTS) == 300)
    phone.close()

    page = visit(f"http://{daemon.address}/", refusals=True)
    page.get_by_role("link", name=MARKUP).click()

    def store(value, token, says):
        page.get_by_label("gauge mm").fill(value)
        page.get_by_label("Note").fill(MARKUP)
        page.get_by_label("Token").fill(token)
        page.get_by_role("button", name="Store it", exact=True).click()
        expect(page.locator(".outcome")).to_contain_text(re.compile(says))

    store("9", "wrong", "Nothing was stored.*token")
    store(MARKUP, "sesame", "Nothing was stored.*&amp;<b>")
    store("9", "sesame", "Stored")
    expect(page.locator(".verdict")).to_contain_text("No alert")
    check_markup_is_text(page)

    store("0.09", "sesame", "Not stored yet")
    page.get_by_role("button", name="It is right").click()
    expect(page.locator(".verdict")).to_contain_text("In doubt")
    expect(page.locator(".limit .notice")).to_contain_text("The readings disagree with the model")
    expect(page.locator("#assumptions")).to_contain_text("2 records taken, 0 rejected")

    assert daemon.get("/page/structures/raw/history?days=7")[0] == 400
    assert "In doubt" in command("status", MARKUP, "--http", daemon.address).stdout
    lines = json.loads(command("status", "--http", daemon.address, "--json").stdout)["structures"]
    assert [line["level"] for line in lines] == ["distrusted", "unrated"]

    page.get_by_role("button", name="Another reading").click()
    for field, value in zip(page.get_by_label("gauge mm").all(), ("4.1", "4.2"), strict=True):
        field.fill(value)
    page.get_by_label("When").fill("2020-02-03T04:05")
    page.get_by_role("button", name="Store it", exact=True).click()
    expect(page.locator("#events tr", has_text="2020-02-03 04:05")).to_contain_text("4.1 mm, gauge 4.2 mm")

    page.get_by_label("Note").fill("half written")
    daemon.stop()
    expect(page.get_by_role("alert")).to_contain_text("unreachable")
    assert page.title().startswith("Unreachable")
    daemon.start()
    expect(page.get_by_role("alert")).to_have_count(0)
    expect(page.get_by_label("Note")).to_have_value("half written")
    page.goto(f"http://{daemon.address}/#/rav")
    expect(page.locator("main")).to_contain_text("Did you mean 'raw'?")


def test_a_report_stands_alone_and_copes_with_500_structures(tmp_path, visit):
    (tmp_path / "marked.toml").write_text(STRUCTURE)
    records = [{"age": age, "gauge": 12, "note": MARKUP} for age in (5, 9)] + [{"age": 9, MARKUP: 1}]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, records)))
    out = tmp_path / "out"
    command("replay", tmp_path / "marked.toml", tmp_path / "in.jsonl", "--out", out, "--seed", 77)
    (original,) = (out / "structures").iterdir()
    calm = json.loads(original.read_text()) | {"alerts": []}
    for number in range(499):
        original.with_name(f"{number}.json").write_text(json.dumps(calm | {"name": f"span {number}"}))
    command("report", out, "--out", tmp_path / "report.html")

    page = visit((tmp_path / "report.html").as_uri())
    expect(page.locator(".fleet tbody tr")).to_have_count(500)
    expect(page.locator(".fleet tbody a").first).to_have_text(MARKUP)
    page.get_by_label("Find a structure").fill("span 49")
    expect(page.locator(".fleet tbody tr")).to_have_count(10)
    page.get_by_label("Find a structure").fill("span 498")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("article h1").all_text_contents() == ["span 498"]
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert page.locator("article").count() == 0
    page.get_by_label("Find a structure").fill("")
    page.get_by_role("link", name=MARKUP).click()
    check_markup_is_text(page)
    # Two readings of 12 ± 1 on a prior of 10 ± 3 leave a mean of 226/19 and a variance of 9/19.
    expect(page.locator(".limit .index")).to_have_text(f"{(13 - 226 / 19) / (9 / 19) ** 0.5:.2f}")
    expect(page.locator(".limit .headline")).to_have_text("5.4 %")
    expect(page.locator("#assumptions")).to_contain_text("seed 77")
    assert page.locator("#assumptions pre").text_content() == STRUCTURE
    assert page.locator("form").count() == 0

    page.set_viewport_size({"width": 1, "height": 1})
    page.wait_for_timeout(100)
    page.set_viewport_size({"width": 360, "height": 740})
    until(page, lambda: fits_the_screen(page))

"""Headless Chromium, which must log no error and ask for nothing but the page's own address."""

from urllib.parse import urlsplit

import pytest
from services import program

PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")
def browser():
    path = program("chromium")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def visit(browser):
    """`visit(url)` gives a page. `refusals` allows the console's lines about requests that failed."""
    contexts, faults = [], []

    def open_page(url, phone=False, refusals=False):
        def refuse(route):
            faults.append(f"an outside request: {route.request.url}")
            route.abort()

        def logged(message):
            allowed = refusals and message.text.startswith("Failed to load resource")
            if message.type == "error" and not allowed:
                faults.append(message.text)

        contexts.append(browser.new_context(**(PHONE if phone else {})))
        page = contexts[-1].new_page()
        page.set_default_timeout(90_000)
        page.route(lambda address: urlsplit(address)[:2] != urlsplit(url)[:2], refuse)
        page.on("console", logged)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults

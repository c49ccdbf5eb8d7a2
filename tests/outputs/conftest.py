import pytest
from playwright.sync_api import expect, sync_playwright

from testbed.support import program

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """In Berlin. Fails the test on a script error, or on a request to another host."""
    options = {"timezone_id": "Europe/Berlin", "locale": "en-GB"}
    page, faults = browser.new_page(viewport={"width": 1280, "height": 800}, **options), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or faults.append(sent))
    yield page
    page.close()
    assert not faults

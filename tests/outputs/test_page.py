"""The status page, in Debian's Chromium."""

import re
import time

from playwright.sync_api import expect

from bms_service.outputs.history.recorder import History
from bms_service.outputs.service_status import ServiceStatus
from tests.outputs.site import LONG_AFTER_S, MARKUP, add_pack, new_pipeline, served
from tests.pipeline.packs.site import feed, frames, site

PHONE = {"width": 360, "height": 740}


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_it_follows_the_service_without_a_reload(page):
    pipeline, status = new_pipeline(), ServiceStatus(connected=True)
    with served(pipeline, status) as (url, call):
        page.goto(url)
        expect(page.get_by_text("No battery yet")).to_be_visible()

        call(lambda: add_pack(pipeline, "van", "12", soc=(0.8, 0.4)))
        socs = [f"{100 * soc:.0f} %" for soc in call(pipeline.estimates)["soc"]]
        expect(page.locator(".cell .soc")).to_have_text(socs)
        expect(page.locator("#detail-name")).to_have_text("van")
        page.locator(".cell").last.click()
        expect(page.locator("#detail-name")).to_have_text("van / 2")
        expect(page.locator("#headline")).to_contain_text(re.compile(r"\d+ to \d+\s%"))
        expect(page.locator("#soc-chart polygon")).to_be_visible()

        call(lambda: pipeline.expire(LONG_AFTER_S))
        status.connected = False
        expect(page.locator(".cell .soc")).to_have_text(["\N{EN DASH}"] * 2)
        expect(page.locator("#alarms")).to_contain_text("no readings")
        expect(page.locator("#link")).to_have_text("No broker")
    expect(page.locator("#trouble")).to_contain_text("out of date")


def test_a_name_that_is_markup_stays_text_and_fits_a_phone(page):
    pipeline, long = new_pipeline(), "W" * 128
    history = History(pipeline)
    add_pack(pipeline, MARKUP, [MARKUP, "__proto__", long], temperature_c=70)
    page.set_viewport_size(PHONE)
    with served(pipeline, ServiceStatus(connected=True, storage_alarm=MARKUP), history) as (url, _):
        page.goto(url)
        expect(page.locator(".pack h2")).to_have_text(MARKUP)
        expect(page.locator("#trouble")).to_contain_text(MARKUP)
        assert fits(page)
        page.locator("#alarms a", has_text=MARKUP).click()
        expect(page.locator("#past-alarms")).to_contain_text(MARKUP)
        assert page.evaluate("detail.scrollWidth <= detail.clientWidth")
        page.get_by_role("button", name="Close").click()
        for name in (MARKUP, long):
            page.locator(".cell", has_text=name).click()
            expect(page.locator("#detail-name")).to_have_text(f"{MARKUP} / {name}")
            assert page.evaluate("detail.scrollWidth <= detail.clientWidth")
            assert page.locator("img[src=x]").count() == 0
            page.get_by_role("button", name="Close").click()
            expect(page.locator("#detail")).to_be_hidden()
        assert page.evaluate("window.hacked") is None


def test_one_cell_is_found_among_a_thousand(page):
    pipeline = new_pipeline()
    for pack in range(50):
        add_pack(pipeline, f"rack{pack}", range(1, 21), temperature_c=70 if pack == 37 else 25)
    page.set_viewport_size(PHONE)
    with served(pipeline, ServiceStatus(connected=True)) as (url, _):
        page.goto(url)
        expect(page.locator(".cell")).to_have_count(1000)
        expect(page.locator("#counts")).to_have_text("50 packs · 1,000 cells · 20 with alarms")
        assert page.locator(".pack h2").all_text_contents() == [f"rack{k}" for k in range(50)]
        assert fits(page)
        page.get_by_label("With alarms").check()
        expect(page.locator(".pack h2")).to_have_text(["rack37"])
        page.get_by_role("searchbox").fill("rack37/19")
        page.locator(".cell").click()
        expect(page.locator("#detail-name")).to_have_text("rack37 / 19")
        expect(page.locator("#alarms li", has_text="over temperature")).to_be_visible()


def test_it_leads_with_the_bank_and_shows_its_past(page):
    pipeline = site({"house": ["a", "b"]}, low_soc=0.52)
    history, volts = History(pipeline), [3.29, 3.302] + [3.3] * 14
    feed(pipeline, *(frames(pipeline, *each, 0, 7200, volts) for each in (("a", 14), ("b", 5))))
    (house,) = pipeline.packs(["house"])
    kwh, soc = house["energy_wh"] / 1000, house["soc"]
    status = ServiceStatus(connected=True, state_lost_time_s=time.time())
    with served(pipeline, status, history) as (url, _):
        page.goto(url)
        bank = page.locator(".pack").first
        expect(bank.locator(".soc").first).to_have_text(f"{100 * soc:.0f} %")
        expect(bank.locator(".headline").first).to_have_text(
            re.compile(rf"left{kwh:.2f}\skWh.*Discharging1003\sW.*to go\d+\sh.*spread12\smV")
        )
        expect(bank).to_contain_text("16 cells in series · rated 280 Ah")
        expect(page.locator("#trouble")).to_contain_text("stored state was lost")
        expect(page.locator("#past-alarms li")).to_have_text([re.compile("low.*cells 1 to 16")] * 2)
        assert len(page.locator("#charge-chart polyline").get_attribute("points").split()) == 25
        page.get_by_text("Year", exact=True).click()
        expect(page.locator("#flow-caption")).to_contain_text("Energy a day")


def test_a_whole_battery_on_one_sensor_is_not_called_a_cell(page):
    pipeline = site(cells_in_series=4, low_soc=0.7)
    feed(pipeline, frames(pipeline, "van", 5.0, volts=[13.2]))
    with served(pipeline, ServiceStatus(connected=True)) as (url, _):
        page.goto(url)
        expect(page.locator("#alarms a")).to_have_text("van")
        assert not re.search(r"cell 1|/ 1|1 cell", page.locator("body").inner_text())
        page.get_by_text("Resistance, cycles").click()
        expect(page.locator("#facts")).to_contain_text("Capacity lost")
        expect(page.locator("#detail-name")).to_have_text("van")

"""The page at 360 px in Berlin, from a service in UTC."""

import re
import time

import pytest
from playwright.sync_api import expect

from bms_service.outputs.history.recorder import History
from bms_service.outputs.service_status import ServiceStatus
from bms_service.pipeline.results import Event
from tests.outputs.site import LONG_AFTER_S, add_pack, new_pipeline, served
from tests.outputs.test_page import PHONE, fits
from tests.pipeline.ledger import test_ledger as ledger
from tests.pipeline.packs.site import START_S, feed, frames, site

CONTRAST = """(node) => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (...colours) => {
    for (const colour of colours) Object.assign(canvas, { fillStyle: colour }).fillRect(0, 0, 1, 1);
    const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data].map((v) => ((v / 255 + 0.055) / 1.055) ** 2.4);
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const { color, backgroundColor } = getComputedStyle(node);
  const pair = [luminance(color), luminance(getComputedStyle(document.body).backgroundColor, backgroundColor)];
  return Math.max(...pair) / Math.min(...pair);
}"""  # noqa: E501
LINES = """(node) => {
  const range = new Range();
  range.selectNodeContents(node);
  return range.getClientRects().length;
}"""


@pytest.fixture
def phone(page, monkeypatch):
    page.set_viewport_size(PHONE)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "UTC")
        time.tzset()
        yield page
    time.tzset()


def connected():
    return ServiceStatus(connected=True)


def steady(hours=2.0, **options):
    pipeline = site(**options)
    history = History(pipeline)
    feed(pipeline, frames(pipeline, "b", 1.0, end_s=3600 * hours, dt_s=60))
    return pipeline, connected(), history


def test_outages_and_critical_alarms_show_over_an_open_panel(phone):
    pipeline, status, history = steady()
    with served(pipeline, status, history) as (url, call):
        phone.goto(f"{url}/#b")
        expect(phone.locator("#detail-status")).to_have_text("Live")
        hot = frames(pipeline, "b", 1.0, 7260, 7500, dt_s=60)
        hot["temperature_c"] = 70
        call(lambda: feed(pipeline, hot))
        expect(phone.locator("#alarms li", has_text="over temperature")).to_be_in_viewport()
        phone.locator("#record").scroll_into_view_if_needed()
        expect(phone.locator("#link", has_text="Critical alarm")).to_be_in_viewport()
        status.connected = False
        expect(phone.locator("#link", has_text="No broker")).to_be_in_viewport()
        expect(phone.locator("#detail-status")).to_have_text("No broker")
    expect(phone.locator("#link", has_text="No answer")).to_be_in_viewport()
    expect(phone.locator("#detail-status")).to_have_text("No answer")


def test_no_battery_and_silent_batteries_are_not_called_live(phone):
    pipeline = site({"house": ["b", "typo"]})
    with served(pipeline, connected()) as (url, call):
        phone.goto(url)
        expect(phone.locator("#link")).to_have_text("No battery")
        expect(phone.locator("#empty")).to_contain_text(re.compile(r"bms init.*remove", re.DOTALL))
        call(lambda: feed(pipeline, frames(pipeline, "b", 1.0)))
        expect(phone.locator("#trouble")).to_contain_text("house has had no reading from typo")
        for scheme in ("light", "dark"):
            phone.emulate_media(color_scheme=scheme)
            assert phone.locator("#link", has_text="Live").evaluate(CONTRAST) >= 4.5
        call(lambda: pipeline.expire(START_S + LONG_AFTER_S))
        # The last sample is of 02:50 in UTC.
        expect(phone.locator("#link")).to_have_text("No readings since 2 Feb, 03:50")
        expect(phone.locator(".interval").first).to_have_text(re.compile(r"last 60.*2 Feb, 03:50"))
        assert fits(phone)


def test_a_day_keeps_its_date_and_a_tapped_reading_its_place(phone):
    with served(*steady(hours=60)) as (url, _):
        phone.goto(f"{url}/#b")
        phone.get_by_text("Year", exact=True).click()
        expect(phone.locator("#flow-caption")).to_contain_text("Energy a day")
        reading, chart = phone.locator("#flow-chart output"), phone.locator("#flow-chart svg")
        chart.scroll_into_view_if_needed()
        left = chart.bounding_box()["x"]
        chart.dispatch_event("pointerdown", {"clientX": left, "pointerType": "touch"})
        expect(reading).to_contain_text("2 Feb 2026")
        caption = phone.locator("#flow-out").bounding_box()
        assert reading.bounding_box()["y"] >= caption["y"] + caption["height"] - 1
        phone.get_by_text("Week", exact=True).click()
        expect(reading).to_be_empty()
        phone.reload()
        expect(phone.get_by_label("Week")).to_be_checked()


def test_times_fit_the_power_beside_them(phone):
    pipeline, cells = ledger.pipeline(), ledger.string(soc=0.6, dt_s=10.0)
    pipeline.step(ledger.samples_of(cells.run([-20.0] * 60 + [20.0] * 3)))
    later = ledger.samples_of(cells.run([1.0] * 2000 + [20.0] * 2))
    with served(pipeline, connected()) as (url, call):
        phone.goto(url)
        headline = phone.locator(".headline")
        expect(headline).to_have_text(re.compile(r"Discharging.*to go[23]\sh.*this load"))
        call(lambda: pipeline.step(later))
        expect(headline).to_have_text(re.compile(r"days.*mean of 7\.\d+\sW; 2\sh.* at this load"))


def test_a_full_battery_has_no_empty_interval_and_no_time_to_full(phone):
    with served(site(), connected()) as (url, _):
        phone.goto(url)
        texts = phone.evaluate("""async () => {
          const { range, percent } = await import("./page/text.js");
          const { timeFact } = await import("./page/battery.js");
          return [range(0.996, 1, percent), timeFact({ time_to_full_s: 0 }, -5)];
        }""")
    assert texts == ["", ["Charging", "Done"]]


def test_past_alarms_follow_the_service_and_name_their_cells(phone):
    pipeline, status, history = steady(low_soc=0.7)
    with served(pipeline, status, history) as (url, call):
        phone.goto(f"{url}/#b")
        items = phone.locator("#past-alarms summary")
        expect(items).to_have_text([re.compile("low chargecells 1 to 4.*still on")])
        items.click()
        expect(phone.locator("#past-alarms").get_by_text("nearly empty")).to_be_visible()
        brief = [
            Event(START_S + 7100, 2, f"alarm_{how}", "over_voltage")
            for how in ("raised", "cleared")
        ]
        call(lambda: pipeline.watchers.tell(brief))
        expect(items.last).to_contain_text("over voltagecell 3")


def test_names_are_neither_cut_nor_broken(phone):
    pipeline = site()
    feed(
        pipeline, frames(pipeline, "Gartenhausbatterie", 1.0, volts=[3.3] * 11 + [3.29] + [3.3] * 4)
    )
    for cell in range(16):
        pipeline.set_soc(cell, 1.0)
    with served(pipeline, connected()) as (url, _):
        phone.goto(url)
        name = phone.locator(".cell.lowest .name")
        expect(name).to_have_text("12")
        assert name.evaluate("(node) => node.scrollWidth <= node.clientWidth")
        assert phone.locator(".pack h2 a").evaluate(LINES) == 1


def test_an_alarms_words_stay_whole_in_a_cell(phone):
    pipeline = site()
    hot = frames(pipeline, "b", 1.0, end_s=300, dt_s=60)
    hot["temperature_c"] = 70
    feed(pipeline, hot)
    with served(pipeline, connected()) as (url, _):
        phone.goto(url)
        flags = phone.locator(".cell .flags", has_text="over temperature").first
        assert flags.evaluate(LINES) <= 2


def test_a_panel_opens_at_its_top_takes_the_focus_and_leaves_no_history(phone):
    pipeline = new_pipeline()
    for pack in "abcd":
        add_pack(pipeline, pack, range(1, 17))
    with served(pipeline, connected()) as (url, _):
        phone.goto(f"{url}/page/icon.svg")
        phone.goto(url)
        for _ in range(2):
            phone.locator(".cell").last.click()
            expect(phone.locator("#detail-name")).to_be_focused()
            expect(phone.locator("#detail-name")).to_be_in_viewport()
            expect(phone.locator("#site")).to_be_hidden()
            phone.locator("#model").scroll_into_view_if_needed()
            phone.keyboard.press("Escape")
            expect(phone.locator(".cell").last).to_be_focused()
            expect(phone.locator(".cell").last).to_be_in_viewport()
        phone.go_back()
        assert phone.url.endswith("icon.svg")


@pytest.mark.parametrize(
    ("reserve_soc", "verdict", "time_to_go"),
    [
        (0.0, r"Should last the night: lowest about 5\d.* at (08:30|09:00)", r"Over 16\sh"),
        (0.7, r"Likely to run out at about 0[45]:\d\d", r"to go[78]\sh"),
    ],
)
def test_it_leads_with_the_night_and_time_to_go_agrees(phone, reserve_soc, verdict, time_to_go):
    pipeline = ledger.pipeline(reserve_soc=reserve_soc)
    pipeline.step(ledger.samples_of(ledger.until(ledger.days(), 6, 2)))
    with served(pipeline, connected()) as (url, _):
        phone.goto(url)
        expect(phone.locator(".night")).to_have_text(re.compile(verdict))
        expect(phone.locator(".headline")).to_contain_text(re.compile(time_to_go))
        record = r"Over 6 days we were off by \d\.\d\spoints, and your BMS by [78]\.\d"
        expect(phone.locator(".record")).to_have_text(re.compile(record))


def test_a_panel_has_health_with_its_interval_and_leads_to_the_report(phone):
    pipeline, cells = ledger.pipeline(learn=True), ledger.string((1.0, 0.8), soc=0.8, dt_s=20.0)
    for _ in range(4):
        for part in cells.charge(30.0), cells.rest(3600), cells.discharge(20.0), cells.rest(3600):
            pipeline.step(ledger.samples_of(part))
    with served(pipeline, connected()) as (url, _):
        phone.goto(f"{url}/#a")
        facts = re.compile(r"Health\d+\s%\d+ to \d+\s%.*Least capacitycell 2")
        expect(phone.locator("#battery-facts")).to_have_text(facts)
        expect(phone.locator("#battery-makeup")).to_contain_text("learned profile")
        phone.get_by_text("Health report").click()
        expect(phone.get_by_text("cell 2 at")).to_have_count(4)
        assert fits(phone)
        for table in phone.locator(".wide").all():
            assert table.evaluate("(node) => node.scrollWidth - node.clientWidth") == 0

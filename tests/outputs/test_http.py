import asyncio
import json
import subprocess
import urllib.error

import numpy as np
import pytest
from aiohttp.test_utils import TestClient, TestServer
from prometheus_client.parser import text_string_to_metric_families

from bms_service.outputs import http, metrics
from bms_service.outputs.history import recent as history
from bms_service.outputs.service_status import ServiceStatus
from bms_service.pipeline.results import ESTIMATE, STALE
from testbed.support import program
from tests.outputs.site import LONG_AFTER_S, MARKUP, add_pack, fetch, new_pipeline, served


def series(text):
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def exposition(pipeline):
    return b"".join(metrics.render(pipeline, ServiceStatus(connected=True))).decode()


def test_metrics_equal_the_estimates_and_omit_the_unknown():
    pipeline = new_pipeline()
    add_pack(pipeline, MARKUP, ["1", MARKUP], temperature_c=70)
    pipeline.rejections.add("spike", "", 3)
    text = exposition(pipeline)
    found, estimate = series(text), pipeline.estimates()[1]
    assert found["bms_cell_soc_ratio", MARKUP, MARKUP] == estimate["soc"]
    assert found["bms_cell_energy_joules", MARKUP, MARKUP] == 3600 * estimate["energy_wh"]
    assert found["bms_pack_soc_ratio", MARKUP] == pipeline.packs([MARKUP])["soc"][0]
    assert found["bms_cell_alarm", MARKUP, "1", "over_temperature", "critical"] == 1
    assert found["bms_samples_total",] == 24
    assert found["bms_samples_rejected_total", "spike"] == 3
    assert found["bms_mqtt_connected",] == 1
    assert "bms_cell_soh_ratio" not in text
    assert np.isfinite(list(found.values())).all()
    subprocess.run([program("promtool"), "check", "metrics"], input=text.encode(), check=True)


def test_a_bank_is_in_the_metrics_and_the_list_of_packs():
    pipeline = new_pipeline(banks={MARKUP: ["a", "b", "never"]})
    add_pack(pipeline, "a", "12")
    add_pack(pipeline, "b", "12")
    text = exposition(pipeline)
    found = series(text)
    subprocess.run([program("promtool"), "check", "metrics"], input=text.encode(), check=True)
    assert found["bms_pack_current_amperes", MARKUP] == 2
    assert [found["bms_bank_pack_up", MARKUP, pack] for pack in ("a", "never")] == [1, 0]
    with served(pipeline, ServiceStatus()) as (url, _):
        packs = json.loads(fetch(f"{url}/api/packs"))
    assert [pack["pack"] for pack in packs] == [MARKUP, "a", "b"]
    assert found["bms_pack_discharged_joules_total", MARKUP] == 3600 * packs[0]["discharged_wh"] > 0


def test_a_stale_cells_live_series_go():
    pipeline = new_pipeline()
    add_pack(pipeline, "dead", "12")
    add_pack(pipeline, "alive", "12", time_s=LONG_AFTER_S)
    pipeline.expire(LONG_AFTER_S + 120)
    found = series(exposition(pipeline))
    assert (found["bms_cell_up", "dead", "1"], found["bms_cell_up", "alive", "1"]) == (0, 1)
    lasting = {gauge.name for gauge in metrics.CELL_GAUGES if gauge.lasting}
    left = {name for name, *labels in found if labels[:1] == ["dead"]}
    lasting |= {gauge.name for gauge in metrics.PACK_GAUGES if gauge.lasting}
    assert (
        {"bms_cell_cycles", "bms_pack_discharged_joules_total"}
        <= left
        <= lasting | {"bms_cell_up", "bms_cell_alarm"}
    )
    assert ("bms_cell_soc_ratio", "alive", "1") in found


def test_the_endpoints_of_a_service_with_no_cells():
    status = ServiceStatus(connected=True, processing=True)
    with served(new_pipeline(), status) as (url, _):
        assert fetch(f"{url}/api/cells") == fetch(f"{url}/api/packs") == "[]"
        assert series(fetch(f"{url}/metrics"))["bms_samples_total",] == 0
        assert fetch(f"{url}/healthz") == "ok\n"
        for status.connected, status.processing in ((False, True), (True, False)):
            with pytest.raises(urllib.error.HTTPError, match="503"):
                fetch(f"{url}/healthz")
        assert json.loads(fetch(f"{url}/page/feed?pack=a&cell=b"))["detail"] is None
        with pytest.raises(urllib.error.HTTPError, match="404"):
            fetch(f"{url}/page/..%2Fpage.py")


@pytest.mark.parametrize("compressed", [False, True])
def test_a_large_site_is_served_whole_while_cells_arrive(compressed, monkeypatch):
    if compressed:
        monkeypatch.setattr(http, "LOOPBACK", ())
    pipeline = new_pipeline()
    add_pack(pipeline, "big", range(2600))

    async def get(client, path):
        response = await client.get(path)
        assert ("Content-Encoding" in response.headers) == compressed
        assert not response.content.is_eof()  # The loop has had a turn before the end.
        add_pack(pipeline, f"new{len(pipeline.roster)}", "1")
        return await response.text()

    async def scrape():
        async with TestClient(TestServer(http.make_app(pipeline, ServiceStatus()))) as client:
            return await get(client, "/api/cells"), await get(client, "/metrics")

    cells, text = asyncio.run(scrape())
    names = [cell["cell"] for cell in json.loads(cells) if cell["pack"] == "big"]
    assert names == [str(k) for k in range(2600)]
    assert text.count('bms_cell_soc_ratio{pack="big"') == 2600


@pytest.mark.parametrize("speed", [1, 2400])
def test_history_is_bounded_and_spans_half_a_day_of_the_cells_clock(speed):
    record, estimates, now_s = history.Recent(), np.zeros(1, ESTIMATE), 0.0
    for _ in range(3000):
        now_s += record.period_s
        estimates["time_s"] = speed * now_s
        record.add(now_s, estimates, 1)
    ages_s = record.of(0, now_s)["age_s"]
    assert len(ages_s) == history.POINTS
    assert 1 <= speed * ages_s[0] / history.SPAN_S < 4


def test_history_has_a_gap_where_a_cell_was_stale():
    record, estimates = history.Recent(), np.zeros(2, ESTIMATE)
    estimates["cell"], estimates["soc"] = (0, 1), 0.5
    record.add(0, estimates[:1], 1)
    record.add(1, estimates, 2)
    estimates["status"][0] = STALE
    record.add(2, estimates, 2)
    assert record.of(0, 2)["soc"] == pytest.approx([0.5, 0.5, np.nan], nan_ok=True)
    assert record.of(1, 2)["age_s"] == [1, 0]

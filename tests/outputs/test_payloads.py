import json
import re
from datetime import UTC, datetime

import jinja2
import pytest

from bms_service.outputs.home_assistant import STATE_LEVEL, battery_discovery, cell_discovery
from bms_service.outputs.payloads import cell_states, event_messages, pack_states
from bms_service.pipeline.results import CHOICES, NUMBERS, Event
from tests.outputs.site import LONG_AFTER_S, MARKUP, add_pack, new_pipeline
from tests.outputs.test_http import exposition, series
from tests.pipeline.ledger import test_ledger as ledger


def parsed(messages):
    return {topic: json.loads(body, parse_constant=pytest.fail) for topic, body in messages}


@pytest.fixture
def pipeline():
    pipeline = new_pipeline(banks={"all": ["van", "hot"]})
    add_pack(pipeline, "van", ["1", MARKUP], soc=(0.8, 0.4))
    add_pack(pipeline, "hot", ["1"], temperature_c=70)
    return pipeline


def states(pipeline, level="state"):
    cells = cell_states(pipeline.estimates(), pipeline.roster, "site/bms", level)
    return parsed(cells + pack_states(pipeline, pipeline.batteries.names(), "site/bms", level))


def discovery(pipeline):
    batteries = [battery_discovery(pipeline, n, "site/bms") for n in pipeline.batteries.names()]
    cells = [cell_discovery(pipeline, cell, "site/bms") for cell in range(len(pipeline.roster))]
    return parsed(batteries + cells)


def test_a_state_has_every_field_and_null_for_the_unknown(pipeline):
    state = states(pipeline)[f"site/bms/van/{MARKUP}/state"]
    assert set(state) == {*NUMBERS, *CHOICES, "pack", "cell", "alarms"}
    assert (state["pack"], state["cell"], state["status"]) == ("van", MARKUP, "ok")
    assert state["soc"] == pipeline.estimates()["soc"][1]
    assert state["soh"] is None
    assert states(pipeline)["site/bms/hot/1/state"]["alarms"] == ["over_temperature"]


def test_a_pack_names_its_cells(pipeline):
    pipeline.roster.enrol("van", "silent")
    state = states(pipeline)["site/bms/van/state"]
    first, second, _ = pipeline.estimates()["soc"]
    assert state["cell_soc"] == {"1": first, MARKUP: second, "silent": None}
    assert (state["limiting_cell"], state["weakest_cell"]) == (MARKUP, None)


def test_events_carry_their_advice_or_their_value(pipeline):
    events = [Event(5, 2, "alarm_raised", "low_soc"), Event(6, 0, "capacity_updated", value=2.5)]
    messages = parsed(event_messages(events, pipeline.roster, "bms"))
    assert messages["bms/hot/events"]["severity"] == "warning"
    assert "Charge it" in messages["bms/hot/events"]["advice"]
    assert messages["bms/van/events"] == {
        "time_s": 6, "pack": "van", "cell": "1", "event": "capacity_updated", "capacity_ah": 2.5
    }  # fmt: skip


def entities(pipeline):
    """What Home Assistant would show: each entity's state, by its device's name and its own."""
    topics, shown = states(pipeline, STATE_LEVEL), {}
    templates = jinja2.Environment(undefined=jinja2.StrictUndefined)
    templates.filters["timestamp_utc"] = lambda time_s: datetime.fromtimestamp(
        time_s, UTC
    ).isoformat()

    def value(source, topic):
        if topic == "site/bms/status":
            return "online"
        return templates.from_string(source["value_template"]).render(value_json=topics[topic])

    for config in discovery(pipeline).values():
        for entity in config["components"].values():
            available = {value(check, check["topic"]) for check in entity["availability"]}
            shown[config["device"]["name"], entity["name"]] = (
                value(entity, config["state_topic"]) if available == {"online"} else "unavailable"
            )
    return shown


def test_home_assistants_templates_read_the_real_states(pipeline):
    shown = entities(pipeline)
    assert {device for device, _ in shown} == {
        "all",
        "van",
        "hot",
        "van 1",
        f"van {MARKUP}",
        "hot 1",
    }
    soc = pipeline.estimates()["soc"][0]
    assert float(shown["van 1", "State of charge"]) == pytest.approx(100 * soc, abs=0.05)
    assert shown["van 1", "State of health"] == "None"  # Its word for unknown.
    assert (shown["hot 1", "Alarm"], shown["van 1", "Alarm"]) == ("ON", "OFF")
    assert shown["hot 1", "Active alarms"] == "over_temperature"

    pipeline.expire(LONG_AFTER_S)
    shown = entities(pipeline)
    assert shown["van 1", "State of charge"] == shown["van", "Voltage"] == "unavailable"
    assert shown["van 1", "Alarm"] == "ON"
    assert float(shown["van 1", "Cycles"]) == 0


def test_a_standing_warning_does_not_mask_a_critical_alarm():
    pipeline = new_pipeline(low_soc=0.9)
    add_pack(pipeline, "van", "1")
    before = entities(pipeline)
    add_pack(pipeline, "van", "1", temperature_c=70, time_s=120)
    for shown, critical in (before, "OFF"), (entities(pipeline), "ON"):
        assert (shown["van", "Alarm"], shown["van", "Critical alarm"]) == ("ON", critical)


def test_the_ledgers_figures_reach_home_assistant_and_the_metrics():
    pipeline = ledger.pipeline()
    pipeline.step(ledger.samples_of(ledger.until(ledger.days(), 6, 2)))
    shown = entities(pipeline)
    assert float(shown["a", "Lowest charge ahead"]) == pytest.approx(58, abs=3)
    assert float(shown["a", "Device's past error"]) == pytest.approx(8, abs=1)
    dawn = datetime.fromisoformat(shown["a", "Time of the lowest charge"])
    assert dawn.timestamp() == pytest.approx(ledger.DUSK_S + 6.58 * 86400, abs=3600)
    found = series(exposition(pipeline))
    assert found["bms_pack_consumed_coulombs", "a"] == pytest.approx(6 * 3600, rel=0.1)


def test_the_totals_fit_the_energy_dashboard(pipeline):
    config = json.loads(battery_discovery(pipeline, "all", "site/bms")[1])
    for total in ("charged_wh", "discharged_wh"):
        entity = config["components"][total]
        kind = entity["device_class"], entity["state_class"], entity["unit_of_measurement"]
        assert kind == ("energy", "total_increasing", "kWh")
    pipeline.expire(LONG_AFTER_S)
    kwh = pipeline.packs(["all"])["discharged_wh"][0] / 1000
    assert float(entities(pipeline)["all", "Energy discharged"]) == pytest.approx(kwh, abs=5e-4)


def test_a_bank_has_a_packs_summary(pipeline):
    bank, pack = (states(pipeline)[f"site/bms/{name}/state"] for name in ("all", "van"))
    assert bank.keys() == pack.keys()
    assert list(bank["cell_soc"]) == ["van/1", f"van/{MARKUP}", "hot/1"]
    assert bank["limiting_cell"] == "hot/1"


def test_a_whole_battery_is_not_called_cell_1():
    pipeline = new_pipeline(cells_in_series=4)
    pipeline.roster.enrol("van", "1")
    assert [each["device"]["name"] for each in discovery(pipeline).values()] == [
        "van",
        "van sensor",
    ]


def test_discovery_ids_are_legal_and_distinct():
    pipeline = new_pipeline()
    for name in [("a_b", "c"), ("a", "b_c"), ("a", "b.c"), ("電池", "一"), ("電池", "二")]:
        pipeline.roster.enrol(*name)
    configs = discovery(pipeline)
    assert len(configs) == 5 + 3
    assert all(re.fullmatch(r"homeassistant/device/[\w-]+/config", t, re.ASCII) for t in configs)
    ids = [e["unique_id"] for config in configs.values() for e in config["components"].values()]
    assert len(set(ids)) == len(ids)

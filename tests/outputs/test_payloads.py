import json
import re

import jinja2
import pytest

from bms_service.outputs.home_assistant import discovery
from bms_service.outputs.payloads import cell_states, event_messages, pack_states
from bms_service.pipeline.results import CHOICES, NUMBERS, Event
from tests.outputs.site import LONG_AFTER_S, MARKUP, add_pack, new_pipeline


def parsed(messages):
    return {topic: json.loads(body, parse_constant=pytest.fail) for topic, body in messages}


@pytest.fixture
def pipeline():
    pipeline = new_pipeline()
    add_pack(pipeline, "van", ["1", MARKUP], soc=(0.8, 0.4))
    add_pack(pipeline, "hot", ["1"], temperature_c=70)
    return pipeline


def states(pipeline):
    cells = cell_states(pipeline.estimates(), pipeline.roster, "site/bms")
    return parsed(cells + pack_states(pipeline, ["van", "hot"], "site/bms"))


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
    topics, shown = states(pipeline), {}
    templates = jinja2.Environment(undefined=jinja2.StrictUndefined)

    def value(source, topic):
        if topic == "site/bms/status":
            return "online"
        return templates.from_string(source["value_template"]).render(value_json=topics[topic])

    for config in parsed(discovery(range(3), pipeline.roster, "site/bms")).values():
        for entity in config["components"].values():
            available = {value(check, check["topic"]) for check in entity["availability"]}
            shown[config["device"]["name"], entity["name"]] = (
                value(entity, config["state_topic"]) if available == {"online"} else "unavailable"
            )
    return shown


def test_home_assistants_templates_read_the_real_states(pipeline):
    shown = entities(pipeline)
    assert {device for device, _ in shown} == {"van", "van 1", f"van {MARKUP}", "hot 1"}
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


def test_discovery_ids_are_legal_and_distinct():
    roster = new_pipeline().roster
    names = [("a_b", "c"), ("a", "b_c"), ("a", "b.c"), ("電池", "一"), ("電池", "二")]
    configs = parsed(discovery([roster.enrol(*name) for name in names], roster, "bms"))
    assert len(configs) == 5 + 2
    assert all(re.fullmatch(r"homeassistant/device/[\w-]+/config", t, re.ASCII) for t in configs)
    ids = [e["unique_id"] for config in configs.values() for e in config["components"].values()]
    assert len(set(ids)) == len(ids)
    packs_only = parsed(discovery(range(5), roster, "bms", cell_topics=False))
    assert [config["device"]["name"] for config in packs_only.values()] == ["a_b", "a", "電池"]

"""The general mapping, and the shapes that each preset must read."""

import re
import tomllib
from pathlib import Path

import pytest
from pydantic import ValidationError

from bms_service.telemetry.sources.presets import PRESETS
from bms_service.telemetry.sources.settings import Source
from tests.telemetry.sources.dialects import (
    DEVICES,
    START_S,
    Dialect,
    counts,
    decoder_for,
    rows,
    send,
)

DOCS = (Path(__file__).parents[3] / "docs" / "sources.md").read_text()


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_gives_the_samples_back_and_nothing_else(preset):
    decoder, dialect = decoder_for(preset), Dialect(preset)
    sent = [(START_S + n, 3.7 - 0.01 * n, 1.5 - n) for n in range(5)]
    for sample in sent:
        for topic, payload in dialect.messages(*sample, 21.0):
            decoder.feed(topic, payload, sample[0])
    decoder.finish()
    got = [row[1:] for row in rows(decoder, "time_s", "voltage_v", "current_a")]
    assert got == [pytest.approx(sample, abs=1e-6) for sample in sent]
    assert (len(decoder.roster), counts(decoder)) == (1, {})


@pytest.mark.parametrize(
    ("keys", "cells"),
    [
        (["INA219-1", "INA219-2"], ["1", "2"]),
        (["INA219_1", "INA219_2"], ["1", "2"]),
        (["INA219", "INA226-1", "ENERGY"], ["1"]),
    ],
)
def test_tasmota_keys(keys, cells):
    decoder = decoder_for("tasmota-ina219")
    send(decoder, "tele/plug219/SENSOR", {key: {"Voltage": 3.9, "Current": 0.4} for key in keys})
    assert rows(decoder) == [(f"plug219/{cell}", 3.9, 0.4) for cell in cells]


def test_two_ina3221_name_their_channels_apart():
    decoder = decoder_for("tasmota-ina3221")
    chip = {"Voltage": [3.9, None, 3.8], "Current": [0.1, None, -0.2]}
    send(decoder, "tele/plug3221/SENSOR", {"INA3221-1": chip, "INA3221-2": chip})
    assert [row[0][9:] for row in rows(decoder)] == ["1-1", "1-3", "2-1", "2-3"]


def test_jk_names_that_start_with_the_nodes():
    decoder = decoder_for("esphome-jk-bms")
    values = {"temperature_sensor_1": 19, "cell_voltage_12": 3.3, "balancing_current": 1}
    for name, value in (values | {"current": -12.4}).items():
        send(decoder, f"jk/sensor/jk_{name}/state", value)
    assert rows(decoder, "current_a", "temperature_c") == [("jk/12", 12.4, 19)]


def test_invert_and_scale_act_on_top_of_the_presets_sign():
    keys = {"preset": "batmon-ha", "device": "b", "invert_current": True, "current_scale": 0.5}
    decoder = decoder_for(keys)
    send(decoder, "b/soc/current", 4)
    send(decoder, "b/cell_voltages/1", 3.3)
    decoder.finish()
    assert rows(decoder) == [("b/1", 3.3, 2)]


def test_a_list_of_cells_with_a_shared_current_and_a_time():
    decoder = decoder_for(
        {
            "voltage_topic": "site/{pack}/data",
            "voltage_path": "$.cells[{cell}].mv",
            "current_path": "shunts[1]",
            "time_path": "meta.at",
            "voltage_scale": 0.001,
        }
    )
    cells = [{"mv": 3300}, {"mv": "bad"}, {"mv": "3310"}]
    send(decoder, "site/van/data", {"cells": cells, "shunts": [0, 2], "meta": {"at": 77}})
    got = rows(decoder, "time_s", "voltage_v", "current_a")
    assert got == [("van/1", 77, 3.3, 2), ("van/3", 77, 3.31, 2)]
    assert counts(decoder) == {"malformed": 1}


def test_each_cell_with_its_own_current_and_only_the_chosen_pack():
    topics = {"voltage_topic": "{pack}/{cell}/v", "current_topic": "{pack}/{cell}/i"}
    decoder = decoder_for({"pack": "p", **topics})
    sent = {"p/a/v": 3.1, "p/b/v": 3.2, "q/a/v": 3, "q/a/i": 3, "p/b/i": 2, "p/a/i": 1}
    for topic, value in sent.items():
        send(decoder, topic, value)
    assert rows(decoder) == [("p/b", 3.2, 2), ("p/a", 3.1, 1)]


def test_a_current_under_the_cells_wildcard_is_no_cell():
    decoder = decoder_for({"pack": "p", "voltage_topic": "p/{cell}", "current_topic": "p/amps"})
    send(decoder, "p/left", 3.3)
    send(decoder, "p/amps", 3.5)
    assert rows(decoder) == [("p/left", 3.3, 3.5)]


def test_subscriptions_cover_every_topic_exactly_once():
    from paho.mqtt.client import topic_matches_sub

    decoder = decoder_for(*PRESETS)
    for preset in PRESETS:
        for topic, _ in Dialect(preset).messages(START_S, 3.7, 1, 20):
            matches = sum(topic_matches_sub(wanted, topic) for wanted in decoder.subscriptions())
            assert matches == 1 or (matches == 0 and not decoder.reads(topic)), topic


GENERAL = {"pack": "p", "voltage_topic": "v", "current_topic": "i"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"preset": "tasmota"}, "use one of tasmota-ina219"),
        ({"preset": "diybms"}, 'set device, such as "emon/diybms"'),
        ({"preset": "victron", "device": "c0ffee"}, "battery/512"),
        ({"preset": "batmon-ha", "device": "a/#"}, "no wildcard"),
        ({"device": "x"}, "needs a preset"),
        ({"pack": "a/b"}, "cannot name"),
        ({"current_scale": -1}, "greater than"),
        ({"voltage_topic": "v", "pack": "p"}, "where the current is"),
        (GENERAL | {"pack": None}, "name the pack"),
        (GENERAL | {"voltage_topic": "v/#"}, "cannot hold #"),
        (GENERAL | {"voltage_topic": "v/{cel}"}, "cannot hold {cel}"),
        (GENERAL | {"voltage_topic": "{pack}/v"}, "in every topic"),
        (GENERAL | {"current_topic": "i/{cell}"}, "needs one too"),
        (GENERAL | {"voltage_path": "a..b"}, "is not a path"),
        (GENERAL | {"cell_pattern": "("}, "not a regular expression"),
        (GENERAL | {"on_change_only": True}, "needs hold_s"),
        (GENERAL | {"charge_current_topic": "c", "direction_topic": "d"}, "not both"),
        (GENERAL | {"voltage_topic": "v/{cell}", "current_in_watts": True}, "whole battery's"),
        (GENERAL | {"topic_prefix": "a/#"}, "no wildcard"),
        (GENERAL | {"hold_s": 5, "time_path": "t"}, "drop hold_s"),
    ],
)
def test_a_bad_source_says_why(keys, message):
    with pytest.raises(ValidationError, match=re.escape(message)):
        Source(**keys)


def test_the_manual_has_valid_recipes_and_names_each_preset_and_key():
    blocks = [tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", DOCS, re.S)]
    sources = [Source(**keys) for block in blocks for keys in block.get("sources", ())]
    assert set(PRESETS) == set(DEVICES)
    for name, preset in PRESETS.items():
        assert f"| `{name}` | `{preset.example_device}` |" in DOCS
    assert [key for key in Source.model_fields if f"`{key}`" not in DOCS] == []
    assert all(Source(**source.given()) == source for source in sources)

import math

import numpy as np
import pytest

from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import CLIPPED, RETAINED, SAMPLE, UNTIMED
from bms_service.telemetry.wire.decoder import Decoder
from bms_service.telemetry.wire.encode import encode_samples
from bms_service.telemetry.wire.payload import MAX_NESTING, MAX_PAYLOAD_BYTES
from tests.telemetry.sources.dialects import START_S, counts, decoder_for, rows, send

CELL, FRAME = "bms/p/a/telemetry", "bms/p/telemetry"
GOOD = {"voltage_v": 3.7, "current_a": 1}


def test_a_cell_message_fills_every_field():
    decoder = decoder_for()
    send(decoder, CELL, {**GOOD, "time": 5.5, "temperature_c": 24, "clipped": True}, 9, RETAINED)
    assert decoder.take().tolist() == [(0, RETAINED | CLIPPED, 5.5, 9, 3.7, 1, 24)]
    assert len(decoder.take()) == 0


@pytest.mark.parametrize(
    "time",
    [
        {"time": 1773480030.25},
        {"time": 1773480030250},
        {"time_s": 1773480030.25},
        {"time": "2026-03-14T09:20:30.25Z"},
        {"time": "2026-03-14 09:20:30.25"},
        {"time": "2026-03-14T10:20:30.25+01:00"},
        {"time": "2026-03-14T10:20:30.250000Z+0100"},
    ],
)
def test_each_spelling_of_a_time(time):
    decoder = decoder_for()
    send(decoder, CELL, GOOD | time)
    assert rows(decoder, "time_s", "flags") == [("p/a", 1773480030.25, 0)]


def test_with_no_time_arrival_counts():
    decoder = decoder_for()
    send(decoder, CELL, GOOD)
    assert rows(decoder, "time_s", "flags") == [("p/a", START_S, UNTIMED)]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "malformed"),
        (b"\xff\xfe{", "malformed"),
        ([3.7, 1], "malformed"),
        ({"voltage_v": 3.7}, "malformed"),
        (GOOD | {"voltage_v": "3.7"}, "malformed"),
        (GOOD | {"current_a": True}, "malformed"),
        (GOOD | {"time": "noon"}, "malformed"),
        (GOOD | {"time": 1773480030250000}, "malformed"),
        (GOOD | {"time_s": 1773480030250}, "malformed"),
        (GOOD | {"voltage_v": None}, "no_reading"),
        (GOOD | {"current_a": -math.inf}, "non_finite"),
        (GOOD | {"time": math.nan}, "non_finite"),
        ('{"voltage_v": 1e999, "current_a": 1}', "non_finite"),
        ('{"voltage_v": 1%s, "current_a": 1}' % ("0" * 5000), "non_finite"),
        (GOOD | {"note": "x" * MAX_PAYLOAD_BYTES}, "too_large"),
        ("[" * (MAX_NESTING + 1) + "]" * (MAX_NESTING + 1), "too_large"),
        ("[" * 60_000, "too_large"),
        ('"' + '[\\"' * 20_000, "malformed"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_message_is_counted_and_enrols_nothing(payload, reason):
    decoder = decoder_for()
    send(decoder, CELL, payload)
    assert (rows(decoder), counts(decoder), len(decoder.roster)) == ([], {reason: 1}, 0)


@pytest.mark.parametrize(
    "payload",
    [
        b'\xef\xbb\xbf{"voltage_v": 3.7, "current_a": 1}',
        b'{"voltage_v": 3.7, "current_a": 1}\0',
        b'{"voltage_v": 3.7, "current_a": 1, "temperature_c": nan, "note": "nan"}',
        GOOD | {"note": "[" * 100, "many": [[]] * 100},
    ],
)
def test_harmless_oddities_are_read(payload):
    decoder = decoder_for()
    send(decoder, CELL, payload)
    assert rows(decoder) == [("p/a", 3.7, 1)]


@pytest.mark.parametrize("bad", ["null", "nan", "-inf", "NaN", "1e999", '"x"', "true", "[3.7]"])
@pytest.mark.parametrize("known", [False, True])
def test_one_bad_voltage_costs_only_its_own_cell(bad, known):
    decoder = decoder_for()
    if known:
        send(decoder, FRAME, {"current_a": 2, "voltages_v": [3.0, 3.0, 3.0]})
        decoder.take()
    send(decoder, FRAME, f'{{"current_a": 2, "voltages_v": [3.1, {bad}, 3]}}')
    assert rows(decoder) == [("p/1", 3.1, 2), ("p/3", 3, 2)]
    assert sum(counts(decoder).values()) == 1


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"temperature_c": 20}, [20, 20, 20, 20]),
        ({"temperatures_c": [1, 2, 3, 4]}, [1, 2, 3, 4]),
        ({"temperatures_c": [1, 2]}, [1, 1, 2, 2]),
        ({"temperatures_c": [1, None, "x", 4], "temperature_c": 9}, [1, 9, 9, 4]),
        ({}, [math.nan] * 4),
    ],
)
def test_a_frame_reads_the_same_the_first_time_and_later(given, expected):
    decoder = decoder_for()
    send(decoder, "bms/other/1/telemetry", GOOD)
    decoder.take()
    for flags in (0, 0, RETAINED, RETAINED):
        frame = {"time": 7.0, "current_a": -2.5, "voltages_v": [3.1, 3.2, 3.3, 3.4], **given}
        send(decoder, FRAME, frame, 8, flags)
        wanted = [(n + 1, flags, 7, 8, frame["voltages_v"][n], -2.5, expected[n]) for n in range(4)]
        assert decoder.take().tobytes() == np.array(wanted, SAMPLE).tobytes()


def test_limits_on_cells_and_names():
    decoder = decoder_for(max_cells=2)
    send(decoder, FRAME, {"current_a": 0, "voltages_v": [3.1, 3.2, 3.3]})
    send(decoder, FRAME, {"current_a": 0, "voltages_v": [3] * 1025})
    for name in ("", "x" * 129, "x" * 5000):
        send(decoder, f"bms/p/{name}/telemetry", GOOD)
    assert len(rows(decoder)) == 2
    assert counts(decoder) == {"too_many_cells": 1, "too_large": 1, "bad_name": 3}


def test_other_topics_are_ignored():
    decoder = Decoder(Roster(), Rejections(), prefix="site/bms")
    for topic in (CELL, "site/bms/p/a/state", "site/bms/telemetry", "site/bms/a/b/c/telemetry"):
        send(decoder, topic, GOOD)
    send(decoder, "site/bms/p/a/telemetry", GOOD)
    assert (rows(decoder), counts(decoder)) == ([("p/a", 3.7, 1)], {})


def test_encoding_comes_back_the_same():
    decoder = decoder_for()
    decoder.roster.enrol("p", "é a")
    samples = np.array([(0, 0, 1.5, 0, 3.7, -1, math.nan), (0, CLIPPED, 2, 0, 3.6, 3, 20)], SAMPLE)
    for topic, payload in encode_samples(samples, decoder.roster):
        decoder.feed(topic, payload, 0)
    assert decoder.take().tobytes() == samples.tobytes()


def test_the_narrowest_correction_wins_and_mapped_packs_are_left_alone():
    decoder = decoder_for(
        {"pack": "p", "cell": "b", "invert_current": False, "shunt_ohm": 0.1},
        {"pack": "p", "voltage_scale": 0.001},
        {"invert_current": True, "current_scale": 0.001},
        "tasmota-ina219",
    )
    for name in ("p/a", "p/b"):
        send(decoder, f"bms/{name}/telemetry", {"voltage_v": 3700, "current_a": 500})
    send(decoder, "bms/q/a/telemetry", {"voltage_v": 3.7, "current_a": 500})
    send(decoder, "tele/plug219/SENSOR", {"INA219": {"Voltage": 3.9, "Current": 2}})
    assert rows(decoder) == [
        ("p/a", 3.7, -0.5),
        ("p/b", 3.75, 0.5),
        ("q/a", 3.7, -0.5),
        ("plug219/1", 3.9, 2),
    ]

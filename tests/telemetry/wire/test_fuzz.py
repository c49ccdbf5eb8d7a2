"""Whatever arrives, the decoder does not raise, gives finite samples and spares other cells."""

import json
import random
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_service.inspection.files.batch import Recorded
from bms_service.inspection.recognition.recognise import sources_for
from bms_service.telemetry.sources.presets import PRESETS
from tests.telemetry.sources.dialects import START_S, Dialect, counts, decoder_for, rows, send

GENERAL = {
    "voltage_topic": "g/{pack}/v",
    "voltage_path": "cells.{cell}",
    "current_topic": "g/{pack}/i",
    "current_path": "a",
    "time_path": "t",
}
SEEDS = [
    ("bms/p/a/telemetry", b'{"time":"2026-03-14T10:20:30Z","voltage_v":3.7,"current_a":1.2}'),
    ("bms/p/telemetry", b'{"time_s":5,"current_a":1,"voltages_v":[3.7,3],"temperatures_c":[2,3]}'),
    ("g/p/v", b'{"t":"2026-03-14T10:20:30","cells":{"a":3.3,"b":"3.4"}}'),
    ("g/p/i", b'{"t":1773483630,"a":2}'),
    *(message for name in PRESETS for message in Dialect(name).messages(START_S, 3.7, 1.25, 21)),
]
TOKENS = [
    *(b"null", b"true", b"nan", b"-inf", b"1e308", b"-1e308", b"1e999", b"9" * 400, b"0", b"-"),
    *(b"[", b"]", b"{", b"}", b"[]", b"{}", b'"', b'""', b",", b":", b"\\", b"\\ud800", b"\xff"),
    *(b"\0", b"/", b'"0001-01-01T00:00:00+23:59"', b'"9999-12-31T23:59:59"', b'"1e400"'),
]
PIECE_ENDS = b'{}[],:"'


def mutated(rng, data):
    """Replace a few bytes, or the rest of one token, with something awkward."""
    for _ in range(rng.choice([0, 1, 1, 1, 3])):
        start = end = rng.randrange(len(data) + 1)
        if rng.random() < 0.7:
            while start and data[start - 1] not in PIECE_ENDS:
                start -= 1
            while end < len(data) and data[end] not in PIECE_ENDS:
                end += 1
            if data[start - 1 : start] == data[end : end + 1] == b'"' and rng.random() < 0.5:
                start, end = start - 1, end + 1
        data = data[:start] + rng.choice(TOKENS) + data[end:]
    return data


def bad_messages(seed, count):
    rng, now_s = random.Random(seed), START_S
    for _ in range(count):
        topic, payload = rng.choice(SEEDS)
        if rng.random() < 0.05:
            topic = mutated(rng, topic.encode()).decode(errors="replace")
        now_s += rng.choice([0, 0, 0.01, 0.1, 1]) if rng.random() < 0.999 else rng.gauss(0, 1e5)
        yield topic, mutated(rng, payload), now_s, rng.choice([0, 0, 0, 0, 2, 4])


def check_sound(decoder):
    decoder.finish()
    samples = decoder.take()
    for name in ("time_s", "voltage_v", "current_a"):
        assert np.isfinite(samples[name]).all()
    assert not np.isinf(samples["temperature_c"]).any()
    assert set(samples["cell"].tolist()) == set(range(len(decoder.roster)))
    "".join(decoder.rejections.news()).encode()
    return samples


def test_a_hundred_thousand_mutations_leave_a_good_cell_alone():
    decoder = decoder_for(*PRESETS, GENERAL, max_cells=10_000)
    for index, message in enumerate(bad_messages(0, 100_000)):
        decoder.feed(*message)
        if index % 100 == 0:
            send(decoder, "bms/good/1/telemetry", {"time": index, "voltage_v": 4, "current_a": 2})
    samples = check_sound(decoder)
    good = samples[samples["cell"] == decoder.roster.find("good", "1")]
    expected = [(index, 4, 2) for index in range(0, 100_000, 100)]
    assert good[["time_s", "voltage_v", "current_a"]].tolist() == expected
    assert counts(decoder)["malformed"] > 10_000


KEYS = ["time", "time_s", "voltage_v", "current_a", "voltages_v", "temperatures_c", "Time"]
KEYS += ["temperature_c", "INA219", "INA3221", "Voltage", "Current", "value", "cells", "t", "a"]
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=12,
)


@settings(max_examples=8)
@given(JSON)
def test_any_json_on_every_topic(document):
    decoder = decoder_for(*PRESETS, GENERAL)
    traffic = {topic: json.dumps(document).encode() for topic, _ in SEEDS}
    for topic, payload in [*traffic.items()] * 2:
        decoder.feed(topic, payload, START_S)
    check_sound(decoder)
    found = sources_for(Recorded(topic, payload, START_S) for topic, payload in traffic.items())
    assert all(source.pack_name for source in found)


@pytest.mark.parametrize("topic", ["bms/{}/a/telemetry", "g/{}/v", "nobody/{}"])
def test_a_flood_of_new_names_takes_bounded_memory(topic):
    decoder = decoder_for(GENERAL, max_cells=10)
    tracemalloc.start()
    peaks = []
    for start in (0, 2500):
        for index in range(start, start + 2500):
            send(decoder, topic.format(f"{index:0100}"), '{"cells":{"a":3.3}}')
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert (rows(decoder), len(decoder.roster)) == ([], 0)
    assert peaks[1] < 1.2 * peaks[0]

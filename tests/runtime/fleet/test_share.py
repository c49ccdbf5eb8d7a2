"""A worker's packs and their stored form, with a dictionary for the engine's store."""

import json
import subprocess
import sys

import numpy as np
import pytest

from bms_service.cell.profile import load_profile
from bms_service.errors import UserError
from bms_service.runtime.config import load_config
from bms_service.runtime.fleet import records, stored
from bms_service.runtime.fleet.share import Share
from bms_service.runtime.fleet.stored import Place
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import as_samples, cheap_sensor
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from tests.estimators import learners


class Store(dict):
    get_bytes, set_bytes = dict.get, dict.__setitem__


@pytest.fixture(scope="module")
def values():
    roster = Roster()
    string = SeriesString(load_profile("li-ion"), 3, health=(1, 0.9), soc=0.9, dt_s=5)
    trace = cheap_sensor(3).read(string.run(np.resize([0.5, 2.5], 400)), seed=1)
    samples = as_samples(trace, [roster.enrol("p", "a"), roster.enrol("p", "b")])
    return [value for part in np.split(samples, 400) for _, value in records.encode(part, roster)]


def new_share():
    return Share(load_config(capacity_ah=3), Rejections())


def feed(share, store, values, start, stop):
    for offset in range(start, stop):
        share.take(b"p", values[offset], 0, Place(offset, 1000 + offset), store)
    return dict(share.news())


@pytest.mark.parametrize("handover", [1, 30, 111, 399])
def test_another_worker_goes_on_as_if_nothing_had_happened(values, handover, monkeypatch):
    monkeypatch.setattr(stored, "CHUNK_BYTES", 1000)
    expected = feed(new_share(), Store(), values, 0, 400)
    store, heir = Store(), new_share()
    feed(new_share(), store, values, 0, handover)
    assert feed(heir, store, values, max(0, handover - 9), 400) == expected
    assert heir.pipeline.accepted_total == 2 * (400 - handover)
    assert not any(heir.pipeline.rejections.counts.values())
    assert "snapshot/1000" in store
    assert len(store) < 200


def test_a_stored_pack_is_taken_over_even_past_max_cells(values):
    store = Store()
    expected = feed(new_share(), Store(), values, 0, 60)
    feed(new_share(), store, values, 0, 30)
    heir = Share(load_config(capacity_ah=3).model_copy(update={"max_cells": 1}), Rejections())
    assert feed(heir, store, values, 30, 60) == expected


def test_a_learned_profile_moves_with_its_pack():
    roster, store = Roster(), Store()
    roster.enrol("p", "a")
    batches = np.array_split(learners.read(learners.cycles(learners.string(), 1)), 20)
    values = [value for batch in batches for _, value in records.encode(batch, roster)]
    feed(new_share(), store, values, 0, len(values) - 1)
    news = feed(new_share(), store, values, len(values) - 1, len(values))
    assert json.loads(news["bms/p/a/state"])["profile"] == "learned"


def test_a_silent_pack_is_found_again_and_goes_stale(values):
    store, heir = Store(), new_share()
    feed(new_share(), store, values, 0, 50)
    heir.take(b"p", records.NO_SAMPLES, 0, Place(50, 1050), store)
    heir.expire(1e10)
    news = dict(heir.news())
    assert json.loads(news["bms/p/a/state"])["status"] == "stale"
    assert json.loads(news["bms/p/events"])["alarm"] == "stale"


def test_bad_records_are_counted_and_change_nothing(values):
    expected = feed(new_share(), Store(), values, 0, 20)
    share, store = new_share(), Store()
    feed(share, store, values, 0, 10)
    bad = [
        (b"p", b"[" * 10_000),
        (b"\xff", values[11]),
        (b"p", values[11].replace(b'"version":1', b'"version":2')),
        (b"p", b'{"version":1,"samples":[["a",-1,1,1,3.7,1,null]]}'),
        (b"p", b'{"version":1,"samples":[["a",0,1,1,NaN,1,null]]}'),
        (b"p/q", values[11]),
    ]
    for key, value in bad:
        share.take(key, value, 0, Place(99, 9999), store)
    share.take(b"p", values[11], 1, Place(99, 9999), Store())
    counts = share.pipeline.rejections.counts
    assert (counts["malformed"], counts["bad_name"]) == (6, 2)
    assert feed(share, store, values, 10, 20) == expected


def test_state_from_a_newer_worker_is_refused(values):
    with pytest.raises(UserError, match=r"pack 'p'.*upgrade"):
        feed(new_share(), Store(head=b"\2\0\0\0"), values, 0, 1)


def test_kafka_settings_pass_through_from_the_file_and_the_environment(tmp_path, monkeypatch):
    path = tmp_path / "bms.toml"
    path.write_text('[fleet.client]\nsecurity.protocol = "SASL_SSL"\n"sasl.username" = "bms"\n')
    monkeypatch.setenv("BMS_FLEET__CLIENT__SASL_PASSWORD", "hush")
    config = load_config(path)
    assert config.fleet.client == {
        "security.protocol": "SASL_SSL",
        "sasl.username": "bms",
        "sasl.password": "hush",
    }
    assert "hush" not in repr(config)


def test_without_the_extra_the_command_says_how_to_get_it():
    hidden = "import sys; sys.modules.update(quixstreams=None, confluent_kafka=None)"
    script = f"{hidden}; from bms_service.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "fleet", "worker"], capture_output=True)
    assert done.returncode == 2
    assert b"[fleet]" in done.stderr

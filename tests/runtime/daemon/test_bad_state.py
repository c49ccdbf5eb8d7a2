"""The running service on a state directory that is lost, or holds a name that brokers refuse."""

import json
import time

import pytest

from bms_service.storage.store import Store
from tests.runtime.daemon.support import CELLS, as_messages, new_pipeline, simulated


def test_a_lost_state_shows_on_the_page_in_the_metrics_and_on_mqtt(mosquitto, service, client):
    daemon = service(mosquitto.url)
    daemon.state.mkdir()
    (daemon.state / "checkpoint-0000000007.sqlite").touch()
    watcher = client(mosquitto.port, "bms/state_lost")
    notice = daemon.start().wait(lambda: watcher.objects("bms/state_lost"))[0]
    assert notice["time_s"] == pytest.approx(time.time(), abs=1000)
    assert daemon.metric("bms_state_lost_timestamp_seconds") == pytest.approx(notice["time_s"])
    assert json.loads(daemon.get("/page/feed")[1])["state_lost_time_s"] == notice["time_s"]


def test_a_stored_name_that_mosquitto_refuses_harms_no_other_cell(mosquitto, service, client):
    daemon, samples = service(mosquitto.url, "home_assistant = true"), simulated(400)
    pipeline = new_pipeline(CELLS[:3])
    pipeline.roster.enrol("c\U0001fffe", "1", stored=True)
    with Store(daemon.state, pipeline) as store:
        pipeline.step(samples[:200])
        store.checkpoint()
    watcher = client(mosquitto.port, "bms/a/1/state")
    daemon.start()
    later = samples[200:][samples[200:]["cell"] == 0]
    watcher.publish(as_messages(later))
    last_s = later["time_s"][-1]
    daemon.wait(lambda: last_s in [state["time_s"] for state in watcher.objects("bms/a/1/state")])
    assert ("c\U0001fffe", "1") in daemon.cells()
    assert "does not allow U+1FFFE" in daemon.log and "lost the connection" not in daemon.log

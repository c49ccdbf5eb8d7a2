"""A running service, a client to talk to it, and simulated telemetry."""

import asyncio
import functools
import json
import os
import re
import subprocess
import urllib.error
import urllib.request

import numpy as np
import paho.mqtt.client as paho

from bms_service.cell.profile import load_profile
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import NUMBERS
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import as_samples, cheap_sensor
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.wire.encode import encode_samples
from testbed.support import BMS, free_port, wait_for

SETTINGS = CellSettings(capacity_ah=3.0, learn=False)
# The others are blanked when a cell goes stale, which depends on how long a test takes.
LASTING = [name for name in NUMBERS if not name.startswith(("energy", "time_to", "max"))]
CELLS = [("a", "1"), ("a", "2"), ("b", "1"), ("b", "2")]


def new_pipeline(cells=(), settings=SETTINGS):
    pipeline = Pipeline(lambda *_: settings, Roster(), Rejections())
    for name in cells:
        pipeline.roster.enrol(*name)
    return pipeline


@functools.cache
def _cycle(cells):
    string = SeriesString(load_profile("li-ion"), 3.0, health=[1] * cells, soc=0.9, time_s=1.7e9)
    discharge = string.discharge([1.0] * 20 + [4.0] * 10, to_soc=0.15)
    trace = np.concatenate([discharge, string.rest(600), string.charge(1.5), string.rest(600)])
    return as_samples(cheap_sensor(3.0).read(trace, seed=1))


def simulated(count, cells=4):
    """The first samples of a cycle, read at 1 Hz by a cheap sensor."""
    return _cycle(cells)[:count].copy()


def as_messages(samples):
    return list(encode_samples(samples, new_pipeline(CELLS).roster))


def by_name(pipeline):
    """Each cell's numbers, as /api/cells gives them."""
    return {
        pipeline.roster.names[row["cell"]]: {
            field: None if np.isnan(row[field]) else float(row[field]) for field in LASTING
        }
        for row in pipeline.estimates()
    }


def uninterrupted(samples):
    pipeline = new_pipeline(CELLS)
    pipeline.step(samples)
    return by_name(pipeline)


class Service:
    """`bms run` in a process of its own. `mqtt` holds lines for that table."""

    def __init__(self, folder, broker=None, mqtt="", cell="capacity_ah = 3.0", env=None):
        self.port = free_port()
        self.state = folder / "state"
        self.config = folder / "bms.toml"
        self.config.write_text(
            f'http = "127.0.0.1:{self.port}"\nstate_dir = "state"\n[cell]\nlearn = false\n{cell}\n'
            f"[mqtt]\n{f'broker = {broker!r}' if broker else ''}\n{mqtt}\n"
        )
        self.wrapper = []
        self._log = folder / "log"
        self._env = os.environ | {"RUNTIME_DIRECTORY": str(folder)} | (env or {})
        self._env.pop("PYTHONDONTWRITEBYTECODE", None)  # The tests start it some forty times.

    def launch(self):
        with self._log.open("ab") as log:
            command = [*self.wrapper, *BMS, "run", "--config", self.config]
            self.process = subprocess.Popen(command, stderr=log, env=self._env)
        return self

    def start(self):
        self.launch()
        self.wait(self.healthy, 900)  # The first start may compile.
        return self

    def wait(self, condition, timeout_s=120):
        def check():
            assert self.process.poll() is None, self.log
            return condition()

        return wait_for(check, timeout_s)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(120) == 0, self.log
        assert "Traceback" not in self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def get(self, path):
        url = f"http://127.0.0.1:{self.port}{path}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(url, timeout=60) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, ""
        except OSError:
            return None, ""

    def healthy(self):
        return self.get("/healthz")[0] == 200

    def metric(self, series):
        found = re.search(rf"^{re.escape(series)} (\S+)$", self.get("/metrics")[1], re.MULTILINE)
        return float(found[1]) if found else None

    def rejected(self, reason):
        return self.metric(f'bms_samples_rejected_total{{reason="{reason}"}}')

    def cells(self):
        rows = json.loads(self.get("/api/cells")[1] or "[]")
        return {(row["pack"], row["cell"]): {key: row[key] for key in LASTING} for row in rows}

    def reaches(self, samples):
        """The estimates, once each cell has had the last of these samples."""
        last = {CELLS[sample["cell"]]: sample["time_s"] for sample in samples[-len(CELLS) :]}

        def arrived():
            cells = self.cells()
            return all(cells.get(name, {}).get("time_s") == last[name] for name in last) and cells

        return self.wait(arrived)


class Client:
    """An ordinary MQTT client, which keeps what it hears and reconnects by itself."""

    def __init__(self, port, *topics, login=None):
        self.heard = []
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        subscribed = []
        client.on_connect = lambda *_: client.subscribe([(t, 1) for t in ("nothing", *topics)])
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda _, __, message: self.heard.append(message)
        client.reconnect_delay_set(0.1, 0.1)
        if login:
            client.username_pw_set(*login)
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_for(lambda: subscribed)

    def publish(self, messages, qos=1, retain=False, wait=True):
        sent = [self._client.publish(topic, payload, qos, retain) for topic, payload in messages]
        if wait:
            wait_for(sent[-1].is_published)

    def payloads(self, topic):
        return [message.payload for message in list(self.heard) if message.topic == topic]

    def objects(self, topic):
        return [json.loads(payload) for payload in self.payloads(topic)]

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


def send_quickly(url, messages):
    """Publish at QoS 0, faster than `Client` can."""

    async def send():
        async with connect(MqttSettings(broker=url)) as link:
            link.send(messages)
            link.send([("last", b"")], qos=1)
            await link.drain()

    asyncio.run(send())

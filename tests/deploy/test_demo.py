"""One run of `bms demo`, watched by a real Prometheus with the shipped rules and dashboard."""

import contextlib
import json
import os
import re
import socket
import subprocess
import time
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest

from bms_service.simulation import demo_pack
from testbed.support import BMS, bms, free_port, program, wait_for
from tests.deploy.test_files import DEPLOY
from tests.outputs.site import fetch

WEAK = "3"
VARIABLES = {"$battery": "demo", "$pack": "demo", "$cell": WEAK, "$__rate_interval": "1m"}


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """With no terminal or Unicode, its usual port taken, and a broker setting to ignore."""
    scratch, out = tmp_path_factory.mktemp("tmp"), tmp_path_factory.mktemp("demo") / "out"
    environment = os.environ | {
        "TMPDIR": str(scratch),
        "PYTHONIOENCODING": "ascii",
        "BMS_MQTT__BROKER": f"mqtt://127.0.0.1:{free_port()}",
    }
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stack.enter_context(socket.create_server(("127.0.0.1", 9780)))
        file = stack.enter_context(out.open("w"))
        command = [*BMS, "demo", "--duration", "900"]
        process = stack.enter_context(running(command, stdout=file, stderr=file, env=environment))

        def address():
            assert process.poll() is None, out.read_text()
            return re.search(r"Status page: http://(\S+)/", out.read_text())

        yield SimpleNamespace(process=process, out=out, tmp=scratch, http=wait_for(address, 600)[1])


@pytest.fixture(scope="module")
def prometheus(demo, tmp_path_factory):
    folder, address = tmp_path_factory.mktemp("prometheus"), f"127.0.0.1:{free_port()}"
    config = (DEPLOY / "prometheus/prometheus.yml").read_text().replace("bms:9780", demo.http)
    config = config.replace("15s", "500ms").replace("alerts.yml", f"{DEPLOY}/prometheus/alerts.yml")
    (folder / "prometheus.yml").write_text(config)

    def query(expression):
        """Whether it has given data at any time in the last minute."""
        span = {"start": time.time() - 60, "end": time.time(), "step": 0.5}
        url = f"http://{address}/api/v1/query_range?{urlencode({'query': expression} | span)}"
        return json.loads(fetch(url))["data"]["result"]

    def ready():
        with contextlib.suppress(OSError):
            return fetch(f"http://{address}/-/ready")

    command = [program("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with running([*command, f"--web.listen-address={address}", "--log.level=error"], cwd=folder):
        wait_for(ready)
        yield query


def cells(demo):
    return {cell["cell"]: cell for cell in json.loads(fetch(f"http://{demo.http}/api/cells"))}


def wait_for_health(demo):
    def found():
        now = cells(demo)
        known = all(cell["soh"] and cell["capacity_ah"] for cell in now.values())
        return known and "weak_cell" in now[WEAK]["alarms"] and now[WEAK]["cycles"] > 1.5 and now

    return wait_for(found)


def test_every_query_of_the_dashboard_returns_data(prometheus):
    dashboard = json.loads((DEPLOY / "grafana/dashboards/bms.json").read_text())
    queries = {
        target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", ())
    }
    for variable in dashboard["templating"]["list"]:
        if match := re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]):
            queries.add(f"count by ({match[2]}) ({match[1]})")
    assert len(queries) > 40
    empty = {re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], query) for query in queries}
    empty.add(f'ALERTS{{alertname="BmsCellAlarm",alarm="weak_cell",cell="{WEAK}"}}')
    deadline_s = time.monotonic() + 120
    while empty and time.monotonic() < deadline_s:
        time.sleep(1)
        empty = {query for query in empty if not prometheus(query)}
    assert not empty


def test_promtool_faults_only_the_amp_hour(demo):
    """It wants coulombs, but the name is part of the interface."""
    wait_for_health(demo)
    text = fetch(f"http://{demo.http}/metrics")
    lint = [program("promtool"), "check", "metrics"]
    findings = subprocess.run(lint, input=text, text=True, capture_output=True).stderr
    assert findings == 'bms_cell_capacity_amp_hours use base unit "seconds" instead of "hours"\n'


def test_the_demo_shows_the_night_the_track_record_and_a_report(demo):
    shown = r"16 hours, %: \d+ \(\d+ to \d+\) at \d\d:\d\d\n.*service ([\d.]+),.* ([\d.]+)\n"
    ours, theirs = map(float, wait_for(lambda: re.findall(shown, demo.out.read_text()))[-1])
    assert ours < 3 < theirs
    report = fetch(re.search(r"Health report: (\S+)", demo.out.read_text())[1])
    assert report.count(f"cell {WEAK} at") == demo_pack.TEST_DAYS


def test_the_demo_finds_the_weak_cell_then_stops_and_leaves_nothing(demo):
    found = wait_for_health(demo)
    assert [name for name, cell in found.items() if "weak_cell" in cell["alarms"]] == [WEAK]
    true_soh = dict(zip(found, demo_pack.true_soh(), strict=True))
    assert found[WEAK]["soh"] == pytest.approx(true_soh[WEAK], abs=0.03)
    assert all(cell["soh_low"] < true_soh[name] < cell["soh_high"] for name, cell in found.items())
    demo.process.terminate()
    assert demo.process.wait() == 0
    output = demo.out.read_text()
    assert "Traceback" not in output
    assert "\x1b" not in output
    rows = re.findall(r"^[1-4][ |]+([\d.]+) \+/- *[\d.]+[ |]+([\d.]+)", output, re.MULTILINE)[-4:]
    estimates, truths = ([float(soc) for soc in column] for column in zip(*rows, strict=True))
    assert estimates == pytest.approx(truths, abs=5)
    assert not list(demo.tmp.iterdir())


@pytest.mark.parametrize("option", ["--duration=nan", "--http=nowhere"])
def test_a_bad_option_is_named(option):
    assert option.replace("=", " ") in bms("demo", option, status=2).stderr

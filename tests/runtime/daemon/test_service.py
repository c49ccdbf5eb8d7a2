"""`bms run`, as its users meet it."""

import csv
import itertools
import json
import os
import signal
import socket

import numpy as np
import pytest

from bms_service.runtime.quiet_log import Pace
from testbed.support import DATA, bms, free_port, listening, needs_data, wait_for
from tests.runtime.daemon.support import (
    as_messages,
    by_name,
    new_pipeline,
    simulated,
    uninterrupted,
)


@needs_data
def test_a_real_drive_cycle_through_mosquitto(mosquitto, service, client, tmp_path):
    folder, profile = DATA / "charge" / "panasonic_18650pf", tmp_path / "cell.toml"
    log, training = folder / "us06_25c.csv", [folder / "hppc_25c.csv", folder / "cycle1_25c.csv"]
    bms("fit", *training, "--chemistry", "li-ion", "--capacity-ah", 2.9, "--out", profile)
    daemon = service(mosquitto.url, "publish_interval_s = 0", 'profile = "cell.toml"').start()
    watcher = client(mosquitto.port, "bms/+/+/state")
    bms("replay", log, "--broker", mosquitto.url, "--speed", 0)
    bms("replay", log, "--config", daemon.config, "--out", tmp_path / "offline.csv")
    with (tmp_path / "offline.csv").open() as file:
        offline = list(csv.DictReader(file))
    daemon.wait(lambda: len(watcher.heard) >= len(offline))

    states = [json.loads(message.payload) for message in watcher.heard[: len(offline)]]
    times_s, socs = np.array([(state["time_s"], state["soc"]) for state in states]).T
    truth = np.genfromtxt(log, delimiter=",", names=True)
    rmse = np.sqrt(np.mean((socs - np.interp(times_s, truth["time_s"], truth["soc_ref"])) ** 2))
    print(f"RMSE {100 * rmse:.2f} points over {len(states)} states")
    assert len(states) > 0.99 * len(truth) and rmse < 0.02
    labels = f'{{pack="{states[-1]["pack"]}",cell="{states[-1]["cell"]}"}}'
    assert daemon.metric(f"bms_cell_soc_ratio{labels}") == pytest.approx(socs[-1], abs=1e-9)
    assert float(offline[-1]["soc"]) == pytest.approx(socs[-1], abs=1e-6)


def test_states_keep_their_interval_and_the_newest_always_goes_out(mosquitto, service, client):
    samples = simulated(2000)
    daemon = service(mosquitto.url, 'publish_interval_s = 3600\nprefix = "site/x"').start()
    watcher = client(mosquitto.port, "site/x/+/+/state", "site/x/+/state", "site/x/status")
    messages = [(t.replace("bms", "site/x"), payload) for t, payload in as_messages(samples)]
    watcher.publish(messages[:1])
    daemon.wait(lambda: watcher.payloads("site/x/a/1/state"))
    watcher.publish(messages[1:])
    final = daemon.reaches(samples)["a", "1"]
    assert len(watcher.payloads("site/x/a/1/state")) == 1
    daemon.stop()
    wait_for(lambda: watcher.payloads("site/x/status") == [b"online", b"offline"])
    assert [state["time_s"] for state in watcher.objects("site/x/a/1/state")] == [
        samples["time_s"][0],
        final["time_s"],
    ]
    assert watcher.objects("site/x/a/state")[-1]["cell_soc"]["1"] == final["soc"]


def test_commands_are_checked_obeyed_and_survive_a_kill(mosquitto, service, client, tmp_path):
    samples, bridge = simulated(800), client(mosquitto.port)
    bridge.publish([("bms/b/1/set", '{"soc": 0.1}')], retain=True)
    daemon = service(mosquitto.url, "commands = true").start()
    bad = ['{"soc": 80}', '{"soc": true}', '{"reset": 1}', '{"soc": 0.2, "reset": true}', "0.5"]
    bridge.publish(
        [
            *as_messages(samples[:400]),
            *(("bms/b/2/set", payload) for payload in bad),
            ("bms/b/9/set", '{"soc": 0.5}'),
            ("bms/a/1/set", '{"soc": 0.5}'),
            ("bms/a/2/set", '{"reset": true}'),
            *as_messages(samples[400:]),
        ]
    )
    expected = new_pipeline(uninterrupted(samples))
    expected.step(samples[:400])
    expected.set_soc(0, 0.5)
    expected.reset(1)
    expected.step(samples[400:])
    assert daemon.reaches(samples) == by_name(expected) != uninterrupted(samples)
    assert "ignored the command" in daemon.log
    daemon.kill()
    assert daemon.start().cells() == by_name(expected)
    daemon.stop()

    # The flight recorder gives the same numbers.
    bms("replay", daemon.state, "--capacity-ah", 3, "--out", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        last = {(row["pack"], row["cell"]): float(row["soc"]) for row in csv.DictReader(file)}
    assert last == pytest.approx({n: row["soc"] for n, row in by_name(expected).items()}, abs=1e-6)

    # Turned off, they are ignored, even those that the old subscription has queued.
    bridge.publish([("bms/a/1/set", '{"soc": 0.9}')])
    assert service(mosquitto.url).start().cells() == by_name(expected)


def test_a_packs_command_reaches_all_its_cells(mosquitto, service, client):
    samples, bridge = simulated(440), client(mosquitto.port)
    daemon = service(mosquitto.url, "commands = true").start()
    commands = [("bms/a/set", '{"soc": 0.5}'), ("bms/nobody/set", '{"reset": true}')]
    bridge.publish([*as_messages(samples[:400]), *commands, *as_messages(samples[400:])])
    expected = new_pipeline(uninterrupted(samples))
    expected.step(samples[:400])
    expected.set_soc(0, 0.5)
    expected.set_soc(1, 0.5)
    expected.step(samples[400:])
    assert daemon.reaches(samples) == by_name(expected) != uninterrupted(samples)
    bridge.publish([("bms/b/set", '{"remove": true}')])
    daemon.wait(lambda: set(daemon.cells()) == {("a", "1"), ("a", "2")})


def test_events_and_home_assistant(mosquitto, service, client):
    daemon = service(mosquitto.url, "home_assistant = true\ncell_topics = false").start()
    watcher = client(mosquitto.port, "bms/hot/#", "homeassistant/device/#")
    frame = {"current_a": 0.1, "voltages_v": [3.7, 3.7], "temperature_c": 75}
    watcher.publish([("bms/hot/telemetry", json.dumps(frame | {"time": t})) for t in range(30)])
    event = daemon.wait(lambda: watcher.objects("bms/hot/events"))[0]
    assert (event["event"], event["alarm"]) == ("alarm_raised", "over_temperature")
    daemon.wait(lambda: [s for s in watcher.objects("bms/hot/state") if s["time_s"] == 29])
    assert not watcher.payloads("bms/hot/1/state")

    def discoveries():
        return [json.loads(m.payload) for m in watcher.heard if m.topic.endswith("/config")]

    daemon.wait(lambda: watcher.objects("bms/hot/home_assistant"))
    assert [found["state_topic"] for found in discoveries()] == ["bms/hot/home_assistant"]
    watcher.publish([("homeassistant/status", "online")])
    daemon.wait(lambda: len(discoveries()) == 2)


def test_the_embedded_broker_follows_the_service(service, client):
    port, samples = free_port(), simulated(1200)
    env = {"BMS_MQTT__PASSWORD": 'pa$s "wörd\\'}
    daemon = service(None, f'listen = "127.0.0.1:{port}"', env=env).start()
    login = ("bms", env["BMS_MQTT__PASSWORD"])
    refusal = bms(
        "record", "--broker", f"mqtt://127.0.0.1:{port}", "--out", daemon.state / "x", status=2
    )
    assert "refused the login" in refusal.stderr

    # What it has confirmed to a bridge survives a kill, though the service never saw it.
    bridge = client(port, login=login)
    daemon.process.send_signal(signal.SIGSTOP)
    bridge.publish(as_messages(samples[:600]))
    bridge.close()
    daemon.kill()
    wait_for(lambda: not listening(port))
    daemon.start().reaches(samples[:600])

    with open(f"/proc/{daemon.process.pid}/task/{daemon.process.pid}/children") as children:
        os.kill(int(children.read()), signal.SIGKILL)
    daemon.wait(lambda: "will be restarted" in daemon.log and listening(port) and daemon.healthy())
    client(port, login=login).publish(as_messages(samples[600:]))
    assert daemon.reaches(samples) == uninterrupted(samples)
    daemon.stop()
    assert not listening(port) and "wörd" not in daemon.log
    assert not list(daemon.state.parent.glob("bms-broker-*"))


def test_a_taken_port_is_explained(mosquitto, service):
    daemon = service(None, f'listen = "127.0.0.1:{mosquitto.port}"')
    said = bms("run", "--config", daemon.config, status=2).stderr
    assert "the port is taken" in said and f"--broker {mosquitto.url}" in said


def test_systemd_is_told_and_an_absent_broker_is_waited_for(mosquitto, service, tmp_path):
    mosquitto.stop()
    name = f"bms-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(120)
        notes = iter(lambda: systemd.recv(4096).decode(), None)
        env = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "200000"}
        daemon = service(mosquitto.url, env=env).launch()
        assert "READY=1" in notes
        assert daemon.get("/healthz")[0] == 503
        assert any(note.startswith("STATUS=cannot connect") for note in notes)
        mosquitto.start()
        assert any(note.startswith("STATUS=connected") for note in notes)
        assert list(itertools.islice(notes, 3)) == ["WATCHDOG=1"] * 3
        daemon.process.terminate()
        assert "STOPPING=1" in notes
    assert daemon.process.wait(120) == 0


def test_a_lasting_fault_is_logged_ever_less_often():
    pace = Pace()
    logged = [second for second in range(86_400) if pace.allows(second)]
    assert logged[:3] == [0, 10, 30] and len(logged) < 35
    assert pace.allows(200_000) and pace.allows(200_010)

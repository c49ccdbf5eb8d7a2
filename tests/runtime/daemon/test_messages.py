"""From a hot probe to a real HTTP endpoint, through the whole service."""

import json

from tests.runtime.notify.support import TOKEN, Hook


def frames(first_s, last_s, temperatures_c):
    frame = {"current_a": 0.1, "voltages_v": [3.7] * 16, "temperatures_c": temperatures_c}
    return [("bms/van/telemetry", json.dumps(frame | {"time": t})) for t in range(first_s, last_s)]


def test_one_hot_probe_gives_one_message_which_outlives_an_outage_and_a_kill(
    mosquitto, service, client
):
    with Hook() as hook:
        daemon = service(mosquitto.url, f'[notify]\nurls = ["{hook.url}"]').start()
        bridge, hook.status = client(mosquitto.port), 503
        hook.awake.clear()
        bridge.publish(frames(0, 30, [25, 75]))
        daemon.wait(lambda: hook.tries)
        bridge.publish(frames(30, 60, [25, 75]))
        daemon.wait(lambda: daemon.metric("bms_samples_total") == 60 * 16)
        stored = daemon.state / "messages.json"
        daemon.wait(stored.exists)
        daemon.kill()
        hook.status = 200
        hook.awake.set()
        daemon.start().wait(lambda: not json.loads(stored.read_text())["waiting"])

        # The next message shows that no other came before it.
        frame = {"current_a": 0.1, "voltages_v": [3.7] * 16, "temperature_c": 75}
        bridge.publish([("bms/boat/telemetry", json.dumps(frame | {"time": t})) for t in range(30)])
        daemon.wait(lambda: len(hook.taken) > 1)
        daemon.stop()
    assert hook.titles == ["van, cells 9 to 16: over temperature", "boat: over temperature"]
    assert "Stop charging" in hook.taken[0]["message"] and "75 °C" in hook.taken[0]["message"]
    assert TOKEN not in daemon.log
    assert not any(TOKEN.encode() in f.read_bytes() for f in daemon.state.rglob("*") if f.is_file())

"""The whole battery, through a real broker."""

import json

import pytest

START_S = 1_770_000_000
CELL_V = 53 / 16
TABLES = """
commands = true
home_assistant = true
[packs.big]
capacity_ah = 280
[packs.small]
capacity_ah = 100
[banks.house]
packs = ["big", "small"]
"""


def frames(first_s, last_s, sign=1, cells=16):
    return [
        (
            f"bms/{pack}/telemetry",
            json.dumps(
                {"time": START_S + t, "current_a": sign * amps, "voltages_v": [CELL_V] * cells}
            ),
        )
        for t in range(first_s, last_s + 1, 10)
        for pack, amps in (("big", 14), ("small", 5))
    ]


def test_two_packs_are_one_bank_whose_totals_survive_a_kill(mosquitto, service, client):
    daemon = service(mosquitto.url, TABLES, cell='profile = "lfp"').start()
    peer = client(mosquitto.port, "bms/house/#", "homeassistant/device/#")

    def packs():
        return {pack["pack"]: pack for pack in json.loads(daemon.get("/api/packs")[1])}

    def bank_at(time_s):
        def arrived():
            times_s = [pack["time_s"] for pack in packs().values()]
            states = peer.objects("bms/house/state")[-1:]
            whole = states and states[0]["discharged_wh"] == packs()["house"]["discharged_wh"]
            return whole and [*times_s, states[0]["time_s"]] == [START_S + time_s] * 4 and states[0]

        return daemon.wait(arrived)

    peer.publish(frames(0, 3600))
    bank = bank_at(3600)
    assert (bank["voltage_v"], bank["current_a"]) == pytest.approx((53, 19))
    assert (bank["power_w"], bank["discharged_wh"]) == pytest.approx((1007, 1007), rel=0.01)

    # A cell is removed, and the kill comes before any checkpoint.
    peer.publish([(f"bms/{pack}/16/set", '{"remove": true}') for pack in ("big", "small")])

    def withdrawn():
        return {m.topic for m in peer.heard if m.topic.endswith("/config") and not m.payload}

    daemon.wait(lambda: len(withdrawn()) == 2)
    peer.publish(frames(3610, 4500, sign=-1, cells=15))
    daemon.kill()
    peer.publish(frames(4510, 5400, sign=-1, cells=15))
    daemon.start()
    bank = bank_at(5400)
    totals = bank["discharged_wh"], bank["charged_wh"]
    assert totals == pytest.approx((1007, 15 * CELL_V * 19 / 2), rel=0.01)
    assert len(daemon.cells()) == len(bank["cell_soc"]) == 30
    assert daemon.metric('bms_pack_charged_joules_total{pack="house"}') == 3600 * totals[1]
    history = json.loads(daemon.get("/page/history?name=house&span=day")[1])
    assert len(history["points"]["time_s"]) == 5400 // 300

    daemon.stop()
    daemon.start()
    assert (packs()["house"]["discharged_wh"], packs()["house"]["charged_wh"]) == totals
    assert json.loads(daemon.get("/page/history?name=house&span=day")[1]) == history
    devices = client(mosquitto.port, "homeassistant/device/#")
    daemon.wait(lambda: len({m.topic for m in devices.heard}) == 1 + 2 + 30)
    assert not withdrawn() & {m.topic for m in devices.heard if m.payload}

import asyncio
import json
import socket
import subprocess
import tomllib

import numpy as np
import pytest
from typer import Typer
from typer.testing import CliRunner

from bms_service.cli.check import command
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import BMS, DATA, bms, needs_data
from tests.telemetry.sources.dialects import DEVICES, START_S, Dialect


def check(*arguments):
    app = Typer()
    app.command()(command)
    done = CliRunner().invoke(
        app, [str(argument) for argument in arguments], catch_exceptions=False
    )
    assert done.exit_code == ("Problem" in done.stdout), done.output
    return done.stdout


def pasted(report):
    return report[report.index("\n# ") :]


def pulses(period_s=5.0, count=60):
    """Time, voltage and current of a 3 Ah cell under a load that comes and goes."""
    current_a = np.where(np.arange(count) % 6 < 3, 0.1, 2.0)
    voltage_v = 3.9 - 0.0007 * np.arange(count) - 0.06 * current_a
    return START_S + period_s * np.arange(count), voltage_v, current_a


def table(folder, *columns):
    path = folder / "log.csv"
    header = "time_s,voltage_v,current_a"
    np.savetxt(path, np.column_stack(columns), "%.4f", ",", header=header, comments="")
    return path


def recording(folder, write, samples):
    path = folder / "traffic.jsonl"
    lines = [
        json.dumps({"tst": row[0], "topic": topic, "retain": 0, "payload": payload.decode()})
        for row in np.column_stack(samples).tolist()
        for topic, payload in write(*row, 20.0)
    ]
    path.write_text("\n".join(lines))
    return path


def own_format(time_s, voltage_v, current_a, _):
    message = {"time": time_s, "voltage_v": voltage_v, "current_a": current_a}
    return [("bms/p/1/telemetry", json.dumps(message).encode())]


def cured(folder, path, report):
    """The report once what it printed is pasted."""
    (folder / "bms.toml").write_text(pasted(report))
    return check(path, "--config", folder / "bms.toml", "--capacity-ah", 3)


@pytest.mark.parametrize("preset", sorted(DEVICES.keys() - {"diybms", "diybms-pzem"}))
def test_it_recognises_each_preset_and_its_reversed_sign(preset, tmp_path):
    time_s, voltage_v, current_a = pulses()
    expected = {"preset": preset, "device": DEVICES[preset], "invert_current": True}
    if preset == "esphome-ina219":  # The cell is on IN-, so the bus voltage is its own.
        voltage_v -= 0.1 * current_a
        expected["shunt_ohm"] = 0
    path = recording(tmp_path, Dialect(preset).messages, (time_s, voltage_v, -current_a))
    report = check(path, "--capacity-ah", 3)
    assert "does not read this source" in report
    (entry,) = tomllib.loads(pasted(report))["sources"]
    assert entry.items() >= expected.items()
    assert cured(tmp_path, path, report).endswith("No problem found.\n")


def test_it_sees_three_faults_at_once_and_its_fix_cures_them(tmp_path):
    time_s, voltage_v, current_a = pulses()
    path = recording(tmp_path, own_format, (time_s, 1000 * voltage_v, -1000 * current_a))
    report = check(path, "--capacity-ah", 3)
    assert all(words in report for words in ("wrong sign", "in mV", "in mA"))
    after = cured(tmp_path, path, report)
    assert "3.739 to 3.894 V, 0.1 to 2 A" in after
    assert after.endswith("No problem found.\n")


def test_one_reversed_channel_gets_an_entry_of_its_own(tmp_path):
    def write(time_s, v, a, _):
        chips = {
            "INA219-1": {"Voltage": v, "Current": a},
            "INA219-2": {"Voltage": v, "Current": -a},
        }
        return [("tele/t/SENSOR", json.dumps(chips).encode())]

    path = recording(tmp_path, write, pulses())
    report = check(path)
    assert tomllib.loads(pasted(report)) == {
        "sources": [
            {"preset": "tasmota-ina219", "device": "t"},
            {"pack": "t", "cell": "2", "invert_current": True},
        ],
        "packs": {"t": {"in_string": False}},
    }
    assert "No problem" in cured(tmp_path, path, report)


def test_tasmota_as_it_ships(tmp_path):
    time_s, voltage_v, current_a = pulses(300)
    samples = time_s, voltage_v.round(), current_a
    report = check(recording(tmp_path, Dialect("tasmota-ina219").messages, samples))
    assert all(words in report for words in ("whole volts", "VoltRes 3", "300 s", "TelePeriod 10"))


def test_a_twelve_volt_battery_under_the_default_profile(tmp_path):
    time_s, voltage_v, current_a = pulses()
    report = check(table(tmp_path, time_s, voltage_v + 9.2, current_a))
    assert "give --profile lfp --cells-in-series 4" in report


def test_noise_at_rest_accuses_nothing(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 600))
    voltage_v, current_a = 3.801 + 0.004 * noise[0].round(), 0.002 * noise[1]
    report = check(table(tmp_path, np.arange(600), voltage_v, current_a), "--capacity-ah", 3)
    assert "No problem" in report


@pytest.mark.parametrize(
    "write",
    [
        lambda v, a: {"n/sensor/akku_voltage/state": v, "n/sensor/akku_current/state": a},
        lambda v, a: {"van/bms": {"cells": [{"mv": 1000 * v}] * 3, "amps": a, "soc": 50}},
        lambda v, a: {"van/cell1/voltage": v, "van/cell2/voltage": v, "van/current": a},
    ],
)
def test_it_guesses_a_mapping_for_an_unknown_bridge(write, tmp_path):
    def messages(_, v, a, __):
        return [(topic, json.dumps(value).encode()) for topic, value in write(v, a).items()]

    path = recording(tmp_path, messages, pulses())
    assert "3.739 to 3.894 V, 0.1 to 2 A" in cured(tmp_path, path, check(path))


def test_a_current_under_another_name_is_pointed_out(tmp_path):
    def write(_, v, a, __):
        return [("n/sensor/bus_voltage/state", b"%f" % v), ("n/sensor/load_amps/state", b"%f" % a)]

    (config := tmp_path / "bms.toml").write_text('[[sources]]\npreset="esphome-ina219"\ndevice="n"')
    report = check(recording(tmp_path, write, pulses()), "--config", config)
    assert "set current_topic, perhaps to 'n/sensor/load_amps/state'" in report


@needs_data
@pytest.mark.parametrize(
    ("name", "profile", "capacity_ah"),
    [
        ("panasonic_18650pf/us06_m20c", "li-ion", 2.9),
        ("calce_inr18650_20r/ocv_25c", "li-ion", 2.0),
        ("plett_a123/dyn_25c", "lfp", 2.0),
        ("sulzer_lead_acid_12v/cycling_24c", "lead-acid", 20),
    ],
)
def test_measured_logs_pass_until_they_are_spoiled(name, profile, capacity_ah, tmp_path):
    path, cell = (
        DATA / "charge" / f"{name}.csv",
        ("--profile", profile, "--capacity-ah", capacity_ah),
    )
    assert "No problem" in check(path, *cell)
    (tmp_path / "bms.toml").write_text("[[sources]]\ninvert_current = true\ncurrent_scale = 1000")
    report = check(path, *cell, "--config", tmp_path / "bms.toml")
    assert all(words in report for words in ("as if in mA", "drop invert_current"))


def test_live_it_wakes_a_victron_and_notices_a_dead_bridge(mosquitto):
    async def devices():
        async with connect(MqttSettings(broker=mosquitto.url)) as link:
            await link.subscribe(["R/c0ffee/keepalive"], qos=0)
            retained = Dialect("esphome-jk-bms").messages(0, 3.7, 1, 20)
            link.send([*retained, ("N/c0ffee/system/0/Serial", b"{}")], qos=1, retain=True)
            await link.drain()
            arguments = "check", "--broker", mosquitto.url, "--duration", "3"
            with subprocess.Popen([*BMS, *arguments], stdout=subprocess.PIPE, text=True) as checker:
                await asyncio.wait_for(link.receive(), 120)
                link.send(Dialect("victron").messages(0, 3.7, 1.5, 20))
                return checker.communicate()[0], checker.wait()

    report, status = asyncio.run(devices())
    assert "c0ffee-battery-512: 1 cell, 3.7 V, 1.5 A" in report
    assert "Problem (jk): only retained values" in report
    assert {source["preset"] for source in tomllib.loads(pasted(report))["sources"]} == {
        "victron",
        "esphome-jk-bms",
    }
    assert status == 1


def test_a_silent_broker(mosquitto):
    assert "no battery telemetry" in check("--broker", mosquitto.url, "--duration", 0.1)


def test_the_configuration_alone(tmp_path):
    config = tmp_path / "bms.toml"
    with socket.socket() as closed:  # Ours, and not listening: the service is off.
        closed.bind(("127.0.0.1", 0))
        mqtt = f'[mqtt]\nlisten = "127.0.0.1:{closed.getsockname()[1]}"\n'
        config.write_text(mqtt)
        report = check("--config", config)
        assert "is valid" in report
        assert "No traffic was checked" in report
        config.write_text(f'{mqtt}[packs.p]\nprofile = "missing.toml"')
        assert "missing.toml" in bms("check", "--config", config, status=2).stderr

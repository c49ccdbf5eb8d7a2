import asyncio
import json
import re
import socket
import subprocess
import tomllib

import numpy as np
import pytest

from bms_service.cli import replay
from bms_service.errors import UserError
from bms_service.runtime.config import load_config
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import BMS, DATA, bms, needs_data
from tests.inspection.recognition.bridges import BRIDGES, messages
from tests.runtime.setup.support import check, save
from tests.telemetry.sources.dialects import DEVICES, START_S, Dialect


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
    def encoded(_, v, a, __):
        return [(topic, json.dumps(value).encode()) for topic, value in write(v, a).items()]

    path = recording(tmp_path, encoded, pulses())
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


LFP = "--profile", "lfp"


@pytest.mark.parametrize(
    ("rest_v", "flags", "words"),
    [
        (3.32, ("--capacity-ah", 3), "Fix: give --profile lfp "),
        (3.32, ("--capacity-ah", 3, "--profile", "li-ion"), "unless the battery really is nearly"),
        (4.08, ("--capacity-ah", 3, *LFP), "Fix: give --profile li-ion "),
        (3.9, ("--capacity-ah", 3000), "3000 Ah looks like mAh"),
        (52.8, ("--capacity-ah", 3, *LFP, "--cells-in-series", 15), "--cells-in-series 16"),
    ],
)
def test_check_and_replay_give_the_same_advice(rest_v, flags, words, tmp_path, capsys):
    time_s, _, current_a = pulses()
    path = table(tmp_path, time_s, rest_v * (1 - 0.005 * current_a), current_a)
    report = check(path, *flags)
    assert words in report
    pairs = zip(flags[::2], flags[1::2], strict=True)
    try:
        replay.command([path], **{flag[2:].replace("-", "_"): value for flag, value in pairs})
        printed = "".join(capsys.readouterr())
    except UserError as error:  # No sample was usable.
        printed = str(error)
    assert all(line in printed for line in re.search(r"(Problem.*)\n  (Fix.*)", report).groups())


def test_a_sloping_curve_that_overlaps_the_profiles(tmp_path):
    hours = np.linspace(0, 8, 700)
    path = table(tmp_path, 3600 * hours, np.clip(4.2 - 0.16 * hours, 0, 3.93), 0 * hours + 10)
    assert "--profile sodium-ion" in check(path, "--profile", "li-ion", "--capacity-ah", 100)
    assert "No problem" in check(path, "--profile", "sodium-ion", "--capacity-ah", 100)


def test_a_large_bank_under_a_light_load_is_not_in_milliamp_hours(tmp_path):
    time_s, _, current_a = pulses()
    path = table(tmp_path, time_s, 3.3003 - 0.0005 * current_a, 10 * current_a)
    assert "No problem" in check(path, *LFP, "--capacity-ah", 1120)


def test_a_steps_first_row_may_have_the_old_voltage(tmp_path):
    time_s, voltage_v, current_a = pulses(20)
    path = table(tmp_path, time_s[1:], voltage_v[:-1], 2 * current_a[1:])
    assert "No problem" in check(path, "--capacity-ah", 3)


def test_a_tables_fix_is_a_flag(tmp_path):
    time_s, voltage_v, current_a = pulses()
    (path := tmp_path / "log.csv").write_text(
        "time,voltage,I\n" + "".join(map("{},{},{}\n".format, time_s, voltage_v, 1000 * current_a))
    )
    report = check(path, "--capacity-ah", 3)
    assert "--column current_ma=I" in report
    assert "[[sources]]" not in report
    assert "No problem" in check(path, "--capacity-ah", 3, "--column", "current_ma=I")


def test_too_small_a_capacity_is_not_called_milliamps(tmp_path):
    time_s, _, current_a = pulses()
    samples = time_s, 3.31 - 0.005 * current_a, 20 * current_a
    report = check(recording(tmp_path, own_format, samples), *LFP, "--capacity-ah", 3)
    assert "correct the capacity of 3 Ah" in report
    assert "current_scale" not in report


def two_packs(folder):
    write = BRIDGES["packs by suffix"].write
    return save(folder / "traffic.txt", messages(write))


def test_what_it_prints_for_an_unread_lfp_battery_is_right_when_pasted(tmp_path):
    report = check(path := two_packs(tmp_path))
    assert "No problem" not in report
    (config := tmp_path / "bms.toml").write_text(pasted(report))
    assert {table.profile for table in load_config(config).packs.values()} == {"lfp"}
    assert "No problem" in check(path, "--config", config, "--capacity-ah", 100)


@pytest.mark.parametrize(
    ("topic", "words"),
    [("e/cell{cell}_bms1", "does not read this source"), ("e/cell{cell}", "more than one battery")],
)
def test_a_configuration_that_misses_or_mixes_a_battery(topic, words, tmp_path):
    keys = f'pack="p"\nvoltage_topic="{topic}"\ncurrent_topic="e/current_bms1"\ninvert_current=true'
    (config := tmp_path / "bms.toml").write_text(f"[[sources]]\n{keys}")
    assert re.search(f"Problem.*{words}", check(two_packs(tmp_path), "--config", config, *LFP))


def test_a_meter_with_no_sign_is_not_told_to_invert(tmp_path):
    (config := tmp_path / "bms.toml").write_text('[[sources]]\npreset="diybms"\ndevice="emon/pzem"')
    report = check(
        recording(tmp_path, Dialect("diybms-pzem").messages, pulses()), "--config", config
    )
    assert "has no sign" in report
    assert "invert" not in report


def test_a_configuration_given_as_the_file(tmp_path):
    with pytest.raises(UserError, match="--config"):
        check(tmp_path / "bms.toml")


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


def test_lead_acid_that_rests_high_is_not_taken_for_lfp(tmp_path):
    hours = np.arange(0, 24, 1 / 60)
    on_float = (hours > 9) & (hours < 17)
    current_a = np.where(on_float, -12 * np.exp((9 - hours) / 3), 4 + 11 * (hours % 6 < 0.5))
    voltage_v = np.where(on_float, 54.6, 51.8 - 0.01 * hours - 0.02 * current_a)
    path = table(tmp_path, 3600 * hours, voltage_v, current_a)
    bank = "--capacity-ah", 600, "--cells-in-series", 4
    assert "No problem" in check(path, "--profile", "lead-acid", *bank)
    path = table(tmp_path, 3600 * hours, np.maximum(voltage_v, 53 - 0.02 * current_a), current_a)
    assert "--profile lfp --cells-in-series 16" in check(path, "--profile", "lead-acid", *bank)


def test_a_unit_that_would_not_cure_the_file_is_not_offered(tmp_path):
    time_s, _, current_a = pulses()
    report = check(table(tmp_path, time_s, 0 * time_s + 3.9, 1e6 * current_a), "--capacity-ah", 3)
    assert "far too large" in report
    assert "current_ma" not in report


def test_of_two_voltages_only_the_one_that_fits_the_battery_is_offered(tmp_path):
    rows = "".join(map("{},24.1,{},{}\n".format, *pulses()))
    (path := tmp_path / "log.csv").write_text(f"time_s,Voltage,Voltage,Current\n{rows}")
    with pytest.raises(UserError, match=r"Add --column voltage=3\.$"):
        check(path, "--profile", "li-ion", "--capacity-ah", 3)

"""The faults that users of other monitors report, through the real service and through replay."""

import csv
import json

import numpy as np
import pytest

from bms_service.simulation.trace import Sensor, as_samples
from bms_service.telemetry.wire.encode import encode_samples
from testbed.support import Mosquitto, bms
from tests.pipeline.rig import EPOCH_S, SENSOR, drive, load, steady, string
from tests.runtime.daemon.support import Service, new_pipeline, send_quickly

DAY_S = 86400
LFP = ("false-full", "flat", "never-full")


def read(trace, sensor=SENSOR):
    return as_samples(sensor.read(trace)), trace["soc"][-1, 0]


def spoiled(field, change, **options):
    samples, soc = drive(1800, **options)
    samples[field] = change(samples[field])
    return samples, soc[-1]


def streams():
    """For each kind of fault, one cell's samples and its true SoC at their end."""
    half = np.arange(1800) >= 900
    unseen, unseen_soc = read(string(dt_s=300).discharge(0.01, 0.5))
    unseen["current_a"] = 0
    cell = string(chemistry="lfp", soc=1.0, dt_s=10)
    sun = np.concatenate([cell.rest(600), cell.discharge(1.5, 0.6), cell.rest(1800)])
    weak_sun = steady(60, 3.40, -0.06, start_s=cell.time_s + 10, dt_s=10)
    cell = string(chemistry="lfp", soc=0.7, dt_s=300)
    days = [
        part for _ in range(60) for part in (cell.discharge(0.125, 0.2), cell.charge(0.125, 0.7))
    ]
    cell = string(soc=0.7, dt_s=10)
    taper, _ = read(cell.charge(1.5, taper_c=0.1))
    flicker = steady(300, 4.2, np.resize([-0.2, 0.03, -0.1, 0.0], 300), 25, cell.time_s + 10, 10)
    clipped, clipped_soc = read(string().run(np.append(load(200), load(1600, 3.0, 5.0))))
    clipped["current_a"] = np.minimum(clipped["current_a"], 3.2)
    return {
        "offset": read(string(soc=0.55, dt_s=300).rest(14 * DAY_S), Sensor(current_offset_a=0.002)),
        "unseen": (unseen, unseen_soc),
        "false-full": (np.concatenate([read(sun)[0], weak_sun]), 0.6),
        "missed-full": (np.concatenate([taper, flicker]), 1.0),
        "never-full": read(np.concatenate(days), SENSOR._replace(current_offset_a=0.003)),
        "flat": (steady(1, 3.29), None),
        "sign": spoiled("current_a", np.negative),
        "unit": spoiled(
            "current_a", lambda amps: np.minimum(1000 * amps, 140), high_a=0.3, low_a=0
        ),
        "whole-volts": spoiled("voltage_v", np.round),
        "spikes": spoiled("voltage_v", lambda v: np.where(np.arange(1800) % 500 == 9, 65.535, v)),
        "clipping": (clipped, clipped_soc),
        "steady": (steady(3000, dt_s=10), None),
        "ntp": spoiled("time_s", lambda time_s: time_s + 3 * DAY_S * half),
        "1970": spoiled("time_s", lambda time_s: time_s - EPOCH_S * half),
        "summer-time": spoiled("time_s", lambda time_s: time_s - 3600 * half),
    }


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder, cases = tmp_path_factory.mktemp("faults"), streams()
    roster = new_pipeline([(name, "1") for name in cases]).roster
    for number, (samples, _) in enumerate(cases.values()):
        samples["cell"] = number
    every = np.concatenate([samples for samples, _ in cases.values()])
    with (folder / "log.csv").open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["pack", "time_s", "voltage_v", "current_a", "temperature_c"])
        for cell, _, time_s, _, *readings in every.tolist():
            rows.writerow([roster.names[cell][0], time_s, *readings])

    tables = "".join(f'\n[packs.{name}]\nprofile = "lfp"' for name in LFP)
    with Mosquitto(folder) as broker:
        daemon = Service(folder, broker.url, cell=f"capacity_ah = 3.0{tables}").start()
        try:
            send_quickly(broker.url, list(encode_samples(every, roster, "bms")))
            last_s = every["time_s"][-1]
            daemon.wait(lambda: daemon.cells().get(roster.names[-1], {}).get("time_s") == last_s)
            live = {row["pack"]: row for row in json.loads(daemon.get("/api/cells")[1])}
        finally:
            daemon.kill()
    daemon.config.write_text(daemon.config.read_text().replace('state_dir = "state"', ""))
    bms("replay", folder / "log.csv", "--config", daemon.config, "--out", folder / "out.csv")
    with (folder / "out.csv").open() as file:
        replayed = {row["pack"]: row for row in csv.DictReader(file)}
    return live, replayed, {name: soc for name, (_, soc) in cases.items()}


def test_the_service_and_replay_agree(outcomes):
    live, replayed, truth = outcomes
    for name in truth:
        for field in ("time_s", "soc", "soc_low", "soc_high", "cycles"):
            assert float(replayed[name][field]) == pytest.approx(live[name][field], abs=1e-6), name
        assert set(replayed[name]["alarms"].split()) == set(live[name]["alarms"]) - {"stale"}


@pytest.mark.parametrize(
    ("name", "within"),
    [
        ("offset", 0.03),
        ("unseen", 0.05),
        ("false-full", 0.1),
        ("missed-full", 0.01),
        ("never-full", 0.2),
        ("spikes", 0.03),
        ("clipping", 0.15),
        ("ntp", 0.05),
        ("1970", 0.03),
        ("summer-time", 0.03),
    ],
)
def test_soc_stays_near_the_truth_and_its_interval_holds_it(outcomes, name, within):
    estimate, soc = outcomes[0][name], outcomes[2][name]
    assert estimate["soc"] == pytest.approx(soc, abs=within)
    assert estimate["soc_low"] <= soc <= estimate["soc_high"]


@pytest.mark.parametrize(
    ("name", "alarm"),
    [
        ("sign", "current_sign"),
        ("unit", "current_unit"),
        ("whole-volts", "voltage_resolution"),
        ("clipping", "current_clipped"),
    ],
)
def test_the_alarm_names_the_cause(outcomes, name, alarm):
    assert alarm in outcomes[0][name]["alarms"]
    assert outcomes[0][name]["capacity_ah"] is None


def test_nothing_is_made_up(outcomes):
    live = outcomes[0]
    assert live["offset"]["current_offset_a"] == pytest.approx(0.002, abs=0.001)
    assert live["flat"]["soc_high"] - live["flat"]["soc_low"] > 0.3
    assert live["steady"]["alarms"] == []
    assert live["unseen"]["capacity_ah"] is None
    assert all(live[name]["soh"] is None for name in ("steady", "offset", "unseen"))

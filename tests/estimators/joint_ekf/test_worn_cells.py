"""Cells that hold less, or resist more, than their label suggests."""

import numpy as np
import pytest

from bms_service.simulation.trace import as_samples
from tests.estimators.plant import duty, house, run, score
from tests.pipeline.rig import SENSOR, pipeline, string


def test_a_worn_lfp_cell_shows_on_cycles_down_to_half():
    log = house(60, capacity_ah=224.0, depth=0.5, period_s=60.0)
    rows = run(log)
    last = rows[-1, 0]
    assert last["soh_low"] <= 0.8 <= last["soh_high"]
    assert last["soh_high"] - last["soh_low"] <= 0.25
    assert score(log, rows).bad < 1


@pytest.mark.parametrize("lost", ["lithium", "both electrodes"])
def test_the_first_discharge_of_a_worn_lfp_cell_has_no_bad_miss(lost):
    log = duty((3, -0.3), (5.2, 0.18), lithium=0.8 if lost == "lithium" else 1.0)
    if lost != "lithium":
        log = log._replace(current_a=0.8 * log.current_a)
    assert log.soc[-1, 0] < 0.1
    assert score(log, run(log), from_day=0).bad == 0


def test_plugging_a_charger_into_a_resistive_cell_makes_no_jump():
    cell = string(soc=0.85, resistance_scale=3.3)
    before = cell.discharge(1.0, to_soc=0.3)
    trace = np.concatenate([before, cell.charge(1.6)[:600]])
    assert np.diff(trace["voltage_v"][len(before) - 1 : len(before) + 1, 0]) > 0.2
    soc = pipeline().step(as_samples(SENSOR.read(trace)), True).estimates["soc"]
    assert 0 < soc[len(before) + 120] - soc[len(before) - 1] < 0.05

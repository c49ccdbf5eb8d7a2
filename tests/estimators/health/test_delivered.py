"""SoH is the charge that a cell delivers, down to its cut-off."""

import numpy as np
import pytest

from bms_service.simulation.trace import as_samples
from tests.pipeline.rig import CAPACITY_AH, SENSOR, pipeline, string


def step(made, trace):
    return made.step(as_samples(SENSOR.read(trace)), True).estimates


def delivered(trace):
    dt_s = trace["time_s"][1, 0] - trace["time_s"][0, 0]
    return trace["current_a"].sum() * dt_s / 3600 / CAPACITY_AH


@pytest.mark.parametrize("period_s", [1, 10, 30, 60])
@pytest.mark.parametrize(("chemistry", "opens_v"), [("lfp", 2.5), ("li-ion", None)])
def test_a_discharge_that_a_bms_ends_counts_at_any_period(chemistry, opens_v, period_s):
    cell = string((0.85,), chemistry)
    cell.model["empty_v"] = opens_v or cell.model["empty_v"]
    charge = np.concatenate([cell.charge(1.5), cell.rest(600)])
    discharge = cell.discharge(1.5)[:-1]  # No sample shows the cut-off itself.
    trace = np.concatenate([charge, discharge, cell.rest(1200)])
    for first in {0, period_s // 3, 2 * period_s // 3}:
        last = step(pipeline(profile=chemistry), trace[first::period_s])[-1]
        assert last["soh"] == pytest.approx(delivered(discharge), abs=0.025)
        assert last["soh_low"] <= delivered(discharge) <= last["soh_high"]
        assert last["soh_high"] - last["soh_low"] < 0.2  # The offset is not yet known.


@pytest.mark.parametrize("chemistry", ["lfp", "li-ion"])
def test_the_charge_just_delivered_is_a_lower_bound(chemistry):
    """Even against earlier discharges that said far less, and with no cut-off to end it."""
    cell, made = string((0.7,), chemistry, dt_s=20), pipeline(profile=chemistry)
    for _ in range(3):
        step(made, np.concatenate([cell.charge(1.5), cell.discharge(1.5), cell.rest(600)]))
    assert made.estimates()["soh_high"][0] < 0.8
    cell.cells["capacity_ah"] = 1.1 * CAPACITY_AH
    step(made, cell.charge(1.5))
    discharge = cell.discharge(1.5, to_soc=0.15)
    last = step(made, discharge)[-1]
    least = delivered(discharge) - 0.03  # For the count's own error, and the bin still open.
    assert least > 0.88
    assert least <= last["soh"] <= last["soh_high"]
    assert last["soh_high"] >= delivered(discharge) - 0.01
    assert last["capacity_ah"] >= least * CAPACITY_AH


@pytest.mark.parametrize(("first_v", "then_v"), [(2.8, 3.35), (3.35, 2.8)])
def test_another_cut_off_restates_soh(first_v, then_v):
    cell, first, second = (
        string((0.9,), dt_s=20),
        pipeline(empty_v=first_v),
        pipeline(0, empty_v=then_v),
    )
    cell.model["empty_v"] = first_v
    for _ in range(2):
        step(first, np.concatenate([cell.charge(1.0), cell.discharge(1.0), cell.rest(600)]))
    second.load(first.dump("pack"))
    before, restated = first.estimates()[0], second.estimates()[0]

    cell.model["empty_v"] = then_v
    charge, discharge = cell.charge(1.0), cell.discharge(1.0)
    truth = delivered(discharge)
    assert abs(before["soh"] - truth) > 0.05
    assert restated["soh"] == pytest.approx(truth, abs=0.03)
    assert restated["soh_low"] <= truth <= restated["soh_high"]
    last = step(second, np.concatenate([charge, discharge, cell.rest(600)]))[-1]
    assert last["soh"] == pytest.approx(truth, abs=0.015)
    assert not last["fade_ratio"] > 0.02

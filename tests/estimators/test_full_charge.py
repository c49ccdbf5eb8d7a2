"""What is a full charge, and what only looks like one."""

import numpy as np
import pytest

from bms_service.simulation.trace import as_samples
from tests.estimators.plant import duty, run
from tests.pipeline.rig import SENSOR, pipeline, string


@pytest.mark.parametrize("rate_c", [0.1, 0.3])
def test_a_charger_that_stops_at_its_voltage_with_no_taper_has_filled_the_cell(rate_c):
    hours = np.ptp(duty((6, -rate_c), absorption_v=3.6).soc) / rate_c
    log = duty((hours - 0.004 / rate_c, -rate_c), (0.5, 0), (2, 0.1), absorption_v=3.65)
    stop = np.argmax(log.current_a > -1)
    assert log.current_a[stop - 1] == pytest.approx(log.current_a[0], rel=0.02)
    rows = run(log)[:, 0]
    assert rows["soc"][stop + 5] > 0.97
    assert rows["soc"][-1] == pytest.approx(log.soc[-1, 0], abs=0.03)
    assert rows["soc_high"][-1] - rows["soc_low"][-1] < 0.2


@pytest.mark.parametrize(("chemistry", "charger_v"), [("lfp", 3.42), ("li-ion", 4.17)])
def test_a_charger_that_ends_a_little_low_gives_a_full_charge(chemistry, charger_v):
    cell = string(chemistry=chemistry, soc=0.5, dt_s=30)
    cell.model["full_v"] = charger_v
    trace = np.concatenate([cell.charge(0.6, taper_c=0.01), cell.discharge(0.6, to_soc=0.8)])
    stepped = pipeline(profile=chemistry).step(as_samples(SENSOR.read(trace)), True)
    assert [event.event for event in stepped.events].count("full_charge") == 1
    last = stepped.estimates[-1]
    assert last["soc_low"] <= trace["soc"][-1, 0] <= last["soc_high"]


@pytest.mark.parametrize("period_s", [5, 30])
def test_the_chargers_voltage_across_an_open_bms_is_vetoed_by_the_count(period_s):
    spells = (5, -0.15), (12, 0.04), (1, -0.08), (0.05, 0), (1, -0.08)
    log = duty(*spells, period_s=period_s)
    opened = (log.time_s >= 18 * 3600) & (log.time_s < 18.05 * 3600)
    log.voltage_v[opened] = 3.55
    rows = run(log._replace(voltage_v=16 * log.voltage_v), cells_in_series=16)
    since = log.time_s > 17.9 * 3600
    assert np.abs(rows["soc"] - log.soc)[since].max() < 0.04

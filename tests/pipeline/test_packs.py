import numpy as np
import pytest

from bms_service.simulation.trace import as_samples, cheap_sensor
from tests.pipeline.rig import CAPACITY_AH, SENSOR, alarms, pipeline, string


def cycled(cells, count, sensor, **settings):
    parts = []
    for _ in range(count):
        parts += [cells.charge(1.5), cells.rest(1800), cells.discharge(1.5, 0.1), cells.rest(1800)]
    made = pipeline(len(cells.cells), **settings)
    events = made.step(as_samples(sensor.read(np.concatenate(parts)))).events
    return made, events


def raised(events, alarm):
    return {event.cell for event in events if event.alarm == alarm}


def test_the_cell_at_80_percent_is_named():
    made, events = cycled(string((1, 1, 0.8, 1), dt_s=10), 4, cheap_sensor(CAPACITY_AH))
    (pack,) = made.packs(["pack"])
    assert pack["weakest_cell"] == pack["limiting_cell"] == 2
    assert pack["capacity_ah"] == pytest.approx(0.8 * CAPACITY_AH, rel=0.06)
    assert "weak_cell" in alarms(made.estimates([2])[0])
    assert raised(events, "weak_cell") == {2}
    assert raised(events, "self_discharge") == set()


def test_a_weak_lfp_cell_is_named_while_the_others_stay_on_their_plateau():
    cells = string((1, 1, 0.75, 1), "lfp", soc=1.0, dt_s=30)
    made, events = cycled(cells, 8, SENSOR, profile="lfp")
    assert made.packs(["pack"])["weakest_cell"] == 2
    assert raised(events, "weak_cell") == {2}


def test_matched_cells_are_not_accused():
    _, events = cycled(string((1, 0.97, 1.02, 0.98), dt_s=10), 4, cheap_sensor(CAPACITY_AH))
    assert raised(events, "weak_cell") == raised(events, "self_discharge") == set()


def test_a_leaking_cell_is_named():
    cells = string((1, 1, 1, 1), dt_s=60, leak_a=(0, 0.003, 0, 0))
    events = pipeline(4).step(as_samples(SENSOR.read(cells.rest(10 * 86400)))).events
    assert raised(events, "self_discharge") == {1}


def test_an_unbalanced_string_shows_what_balancing_would_win():
    made = pipeline(3, estimator="coulomb")
    made.step(as_samples(string((1, 1, 1)).rest(2)))
    for cell, soc in enumerate((0.5, 0.4, 0.7)):
        made.set_soc(cell, soc)
    (pack,) = made.packs(["pack"])
    assert (pack["limiting_cell"], pack["weakest_cell"]) == (1, -1)
    assert pack["imbalance_ratio"] == pytest.approx(0.3)
    assert np.isnan(pack["capacity_ah"])
    assert pack["soc"] == pytest.approx(0.4 / 0.7)
    # Mid-way, a cell may lag only because it is smaller. At the top that cannot be why.
    assert np.isnan(pack["balancing_gain_ah"])
    for cell, soc in enumerate((0.8, 0.7, 1.0)):
        made.set_soc(cell, soc)
    assert made.packs(["pack"])["balancing_gain_ah"] == pytest.approx(0.3 * CAPACITY_AH)


def test_unrelated_cells_have_no_string_figures():
    made, events = cycled(string((1, 0.7), dt_s=10), 3, SENSOR, in_string=False)
    assert np.isnan(made.packs(["pack"])["soc"])
    assert raised(events, "weak_cell") == set()

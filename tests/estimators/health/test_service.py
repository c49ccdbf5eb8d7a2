"""Capacity and health of simulated cells, through the whole pipeline."""

import numpy as np
import pytest

from bms_service.calibration.ageing.fit_life import fit_ageing
from bms_service.cell.profile import load_profile, save_profile
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import Sensor, as_samples, cheap_sensor
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from tests.estimators.others.cells import as_log

RATED_AH = 3.0
LOAD = np.repeat([1.2, 0.8], 30)
SLOW_FIELDS = ["capacity_ah", "soh", "soh_low", "soh_high", "cycles", "cycles_left"]


def new_pipeline(profile="li-ion", capacity_ah=RATED_AH):
    settings = CellSettings(profile=profile, capacity_ah=capacity_ah, learn=False)
    pipeline = Pipeline(lambda *_: settings, Roster(10), Rejections())
    pipeline.roster.enrol("pack", "1")
    return pipeline


def new_cell(health=1.0, profile="li-ion", **options):
    return SeriesString(load_profile(profile), RATED_AH, [health], soc=0.9, dt_s=20, **options)


def cycle(cell, count=1, to_soc=-np.inf, rate_c=0.5, fade=0.0):
    parts = []
    for _ in range(count):
        parts += [cell.charge(rate_c * RATED_AH, taper_c=0.015), cell.rest(900)]
        parts += [cell.discharge(rate_c * RATED_AH * LOAD, to_soc), cell.rest(900)]
        cell.cells["capacity_ah"] -= fade * RATED_AH
    return np.concatenate(parts)


def feed(pipeline, trace):
    trace = trace.copy()  # No real load is steady to the last digit.
    trace["current_a"] *= 1 + 1e-3 * np.sin(trace["time_s"])
    return pipeline.step(as_samples(trace), every_sample=True).estimates


def test_health_is_unknown_until_there_is_evidence():
    cell = new_cell()
    trace = np.concatenate([cell.rest(86400), cell.discharge(1.5, 0.75), cell.charge(1.5, 0.9)])
    rows = feed(new_pipeline(), trace)
    for field in ("capacity_ah", "soh", "soh_low", "cycles_left", "resistance_growth_ratio"):
        assert np.isnan(rows[field]).all()


@pytest.mark.parametrize("profile", ["li-ion", "lfp"])
def test_full_discharges_give_the_deliverable_charge(profile):
    trace = cycle(new_cell(0.8, profile), 3)
    delivered = trace["current_a"].clip(0).sum() * 20 / 3600 / RATED_AH
    last = feed(new_pipeline(profile), trace)[-1]
    assert last["soh"] == pytest.approx(delivered / 3, abs=0.01)
    assert last["capacity_ah"] == pytest.approx(0.8 * RATED_AH, rel=0.03)
    assert last["cycles"] == pytest.approx(delivered, abs=0.03)


@pytest.mark.parametrize(("profile", "to_soc"), [("li-ion", 0.3), ("lfp", 0.05)])
def test_a_weak_cell_shows_in_three_partial_cycles_with_a_cheap_sensor(profile, to_soc):
    trace = cheap_sensor(RATED_AH).read(cycle(new_cell(0.8, profile), 3, to_soc), seed=1)
    last = feed(new_pipeline(profile), trace)[-1]
    # The service cannot know that this cell's curve is exactly its family's mean.
    assert last["soh_low"] < 0.79 < last["soh_high"] < 1
    assert last["soh_high"] - last["soh_low"] <= 0.3


def test_lead_acid_is_measured_on_discharge_alone():
    trace = cycle(new_cell(0.8, "lead-acid"), 3, 0.2, rate_c=0.1)
    lossless = trace.copy()
    trace["current_a"][trace["current_a"] < 0] *= 1.15
    last = feed(new_pipeline("lead-acid"), trace)[-1]
    held = 0.8 * trace["soc"].max()  # The simulated charger overfills it a little.
    assert last["soh_low"] < held < last["soh_high"]
    exact = feed(new_pipeline("lead-acid"), lossless)[-1]
    assert last["capacity_ah"] == pytest.approx(exact["capacity_ah"], rel=0.05)


def test_a_large_offset_is_balanced_out():
    trace = Sensor(current_offset_a=0.05 * RATED_AH).read(cycle(new_cell(0.9), 6), seed=1)
    assert feed(new_pipeline(), trace)[-1]["soh"] == pytest.approx(0.89, abs=0.02)


def test_the_flat_part_of_lfp_teaches_nothing():
    cell = new_cell(0.8, "lfp")
    parts = [cell.discharge(1.5, 0.6)]
    for _ in range(20):
        parts += [cell.discharge(1.5, 0.4), cell.rest(600), cell.charge(1.5, 0.6), cell.rest(600)]
    rows = feed(new_pipeline("lfp"), np.concatenate(parts[1:]))
    assert np.isnan(rows["capacity_ah"]).all()
    assert np.isnan(rows["soh"]).all()


@pytest.mark.parametrize("profile", ["li-ion", "lfp"])
@pytest.mark.parametrize("unseen_c", [0.005, 0.03])
def test_no_capacity_loss_is_learned_from_unseen_current(profile, unseen_c):
    cell = new_cell(1.0, profile)
    parts = [cycle(cell, 2)]
    for _ in range(6):
        parts += [cell.charge(1.5), cell.discharge(1.5, 0.7)]
        drain = cell.discharge(unseen_c * RATED_AH, 0.45)
        drain["current_a"] = 0
        parts += [drain, cell.discharge(1.5), cell.rest(900)]
    rows = feed(new_pipeline(profile), np.concatenate(parts))[len(parts[0]) :]
    assert rows["capacity_ah"].min() > 0.96 * RATED_AH
    assert rows["soh"].min() > rows["soh"][0] - 0.03


def test_a_gap_under_load_is_not_lost_capacity():
    cell = new_cell()
    parts = [cycle(cell, 2)]
    for _ in range(4):
        parts += [cell.charge(1.5), cell.discharge(1.5, 0.6)]
        cell.discharge(1.5, 0.4)
        parts += [cell.discharge(1.5), cell.rest(900)]
    assert feed(new_pipeline(), np.concatenate(parts))[-1]["soh"] > 0.96


@pytest.mark.parametrize("to_soc", [-np.inf, 0.3])
def test_a_cell_that_does_not_age_gets_no_forecast(to_soc):
    trace = cheap_sensor(RATED_AH).read(cycle(new_cell(), 80, to_soc), seed=1)
    rows = feed(new_pipeline(), trace)[len(trace) // 10 :]
    assert np.isnan(rows["cycles_left"]).all()
    assert np.ptp(rows["soh"]) < 0.03


def test_a_steady_fade_is_forecast_and_ends_at_zero():
    cell, pipeline = new_cell(), new_pipeline()
    then = feed(pipeline, cycle(cell, 50, fade=0.002))[-1]
    rows = feed(pipeline, cycle(cell, 70, fade=0.002))
    truth = rows["cycles"][np.argmax(rows["soh"] < 0.8)] - then["cycles"]
    assert then["cycles_left"] == pytest.approx(truth, rel=0.2)
    assert then["cycles_left_low"] < truth < then["cycles_left_high"]
    assert rows["cycles_left"][-1] == rows["cycles_left_high"][-1] == 0


def test_resistance_growth_is_referred_to_25_c():
    cell, pipeline = new_cell(), new_pipeline()
    feed(pipeline, cycle(cell, 3))
    cell.temperature_c = 5
    assert feed(pipeline, cycle(cell, 10))[-1]["resistance_growth_ratio"] == pytest.approx(
        1, abs=0.05
    )
    cell.cells["resistance_scale"] = 1.5
    assert feed(pipeline, cycle(cell, 12))[-1]["resistance_growth_ratio"] == pytest.approx(
        1.5, abs=0.08
    )


def test_a_replaced_cell_is_believed_once_it_has_delivered():
    cell, pipeline = new_cell(0.7), new_pipeline()
    feed(pipeline, cycle(cell, 3))
    cell.cells["capacity_ah"] = RATED_AH
    assert feed(pipeline, cycle(cell))[-1]["soh"] > 0.95
    assert feed(pipeline, cycle(cell))[-1]["soh"] > 0.95


def test_batches_and_a_restart_change_nothing():
    trace = cheap_sensor(RATED_AH).read(cycle(new_cell(0.9), 12, fade=0.004), seed=1)
    whole, pipeline, parts = feed(new_pipeline(), trace), new_pipeline(), []
    for part in np.array_split(trace, 7):
        parts.append(feed(pipeline, part))
        saved, pipeline = pipeline.dump("pack"), new_pipeline()
        pipeline.load(saved)
    for field in SLOW_FIELDS:
        np.testing.assert_array_equal(np.concatenate(parts)[field], whole[field])


def test_a_corrected_rating_keeps_what_was_counted():
    cell, first, second = new_cell(), new_pipeline(capacity_ah=4.0), new_pipeline()
    before = feed(first, cycle(cell, 3))[-1]
    second.load(first.dump("pack"))
    after = feed(second, cell.rest(60))[-1]
    assert after["capacity_ah"] == pytest.approx(before["capacity_ah"], rel=0.01)
    assert after["soh"] == pytest.approx(before["soh"] * 4 / 3, rel=0.01)
    assert after["cycles"] == pytest.approx(before["cycles"] * 4 / 3, rel=0.01)
    assert feed(second, cycle(cell, 2))[-1]["soh"] == pytest.approx(after["soh"], abs=0.01)


def test_a_worn_cell_is_not_taken_for_new_when_its_sensor_drifts():
    cell, pipeline = new_cell(), new_pipeline()
    before = feed(pipeline, cycle(cell, 30, 0.3, fade=0.003))[-1]["soh"]
    drifted = Sensor(current_offset_a=0.03 * RATED_AH).read(cycle(cell, 12, 0.3), seed=1)
    assert before < 0.96
    assert feed(pipeline, drifted)[-1]["soh"] == pytest.approx(before, abs=0.03)


def test_uneven_shallow_cycles_give_a_steady_soh_with_an_ageing_fit(tmp_path):
    log = as_log(cycle(new_cell(), 12, rate_c=0.25, fade=0.02))
    save_profile(fit_ageing(log, load_profile("li-ion"), RATED_AH).profile, tmp_path / "aged.toml")
    cell, random, parts = new_cell(0.9, resistance_scale=2.0), np.random.default_rng(0), []
    cell.model["resistance_ohm"][..., 2:] *= 0.3  # Unlike the profile: a change of load misleads.
    for _ in range(80):
        top = random.uniform(0.7, 0.9)
        parts += [cell.charge(1.0, top), cell.rest(3600)]
        for depth in (0.15, 0.3, 0.45):
            parts += [cell.discharge(random.uniform(0.3, 1.8), top - depth), cell.rest(1200)]
    trace = cheap_sensor(RATED_AH).read(np.concatenate(parts))
    rows = feed(new_pipeline(str(tmp_path / "aged.toml")), trace)[len(trace) // 4 :]
    truth = cycle(cell, rate_c=0.35)["current_a"].clip(0).sum() * 20 / 3600 / RATED_AH
    assert np.ptp(rows["soh"]) < 0.05
    assert np.mean((rows["soh_low"] < truth) & (truth < rows["soh_high"])) > 0.9

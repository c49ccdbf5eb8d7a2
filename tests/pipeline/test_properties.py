"""What holds for any samples at all."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import NUMBERS
from bms_service.pipeline.settings import CellSettings
from bms_service.pipeline.setups import Setups
from bms_service.pipeline.state.archive import read_archive
from bms_service.simulation.trace import as_samples, cheap_sensor
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE
from tests.pipeline.rig import CAPACITY_AH, drive, final, pipeline, same, string

# One pack with every estimator, each chemistry and a cell of unknown capacity.
MIXED = [
    CellSettings(capacity_ah=CAPACITY_AH),
    CellSettings(capacity_ah=CAPACITY_AH, profile="lfp"),
    CellSettings(capacity_ah=CAPACITY_AH, profile="lead-acid"),
    CellSettings(),
    *(
        CellSettings(capacity_ah=CAPACITY_AH, estimator=name)
        for name in ("hinf", "ekf", "joint-mhe", "mhe", "coulomb")
    ),
]
SEEDS = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def mixed():
    setups = Setups()  # Shared, to keep each example quick.

    def make():
        made = Pipeline(lambda _, cell: MIXED[int(cell)], Roster(), Rejections(), setups)
        for cell in range(len(MIXED)):
            made.roster.enrol("pack", str(cell))
        return made

    return make


def wild(seed, count=400):
    """A random walk for each cell, with jumps, gaps, clock steps and junk thrown in."""
    random = np.random.default_rng(seed)
    samples = np.zeros((count, len(MIXED)), SAMPLE)

    def often(usual, odd, share):
        return np.where(
            random.random(samples.shape) < share, random.choice(odd, samples.shape), usual
        )

    roughness = random.choice([0.002, 0.05, 0.5])
    period_s = random.choice([0.1, 1, 60, 300])
    samples["cell"] = range(len(MIXED))
    samples["time_s"] = often(period_s, [0, -5, -4e3, 1e-9, 900, 1e5, 1e9], 0.03).cumsum(0)
    samples["arrival_s"] = period_s * np.arange(count)[:, None]
    volts = 3.4 + np.sin(random.normal(0, roughness, samples.shape).cumsum(0) + random.normal())
    volts[:, 2] *= 3.6
    samples["voltage_v"] = often(volts, [0, 0.6, 5.4, -1, 1e308, np.nan], 0.02)
    amps = random.normal(random.normal(), 20 * roughness, samples.shape)
    samples["current_a"] = often(amps, [0, 149, -149, 1e-300, 9e4, -np.inf], 0.03)
    samples["temperature_c"] = often(random.uniform(-50, 120), [np.nan, -273.15, -54, 124], 0.05)
    samples["flags"] = often(0, range(32), 0.05)
    return samples.ravel()


@given(SEEDS)
def test_the_state_stays_finite_and_in_range(mixed, seed):
    made = mixed()
    estimates = made.step(wild(seed), every_sample=True).estimates
    assert not any(np.isinf(estimates[name]).any() for name in NUMBERS)
    low, soc, high = estimates["soc_low"], estimates["soc"], estimates["soc_high"]
    assert np.all((low >= 0) & (low <= soc) & (soc <= high) & (high <= 1) & (low < high))
    for name in ("energy_wh", "time_to_empty_s", "time_to_full_s", "max_discharge_w", "soh"):
        assert not (estimates[name] < 0).any()
    for name in ("soh", "cycles_left"):
        known = estimates[np.isfinite(estimates[name])]
        assert np.all(
            (known[f"{name}_low"] <= known[name]) & (known[name] <= known[f"{name}_high"])
        )

    _, parts = read_archive(made.dump("pack"))
    belief = parts["cell"]["belief"]
    assert all(np.isfinite(belief[name]).all() for name in belief.dtype.names)
    assert (parts["cell"]["ageing"]["counting_capacity_ah"] > 0).all()
    hypotheses = parts["slow"]["mixture"]["hypotheses"].ravel()
    for covariance in hypotheses["covariance"][np.isfinite(hypotheses["log_weight"])]:
        full = np.triu(covariance) + np.triu(covariance, 1).T
        assert np.linalg.eigvalsh(full).min() >= -1e-9 * full.trace()


@given(SEEDS, st.lists(st.integers(0, 3600), max_size=6), st.booleans())
def test_batching_and_restoring_change_nothing(mixed, seed, cuts, restore):
    samples = wild(seed)
    whole = mixed()
    expected = whole.step(samples, every_sample=True)
    made, estimates, events = mixed(), [], []
    for batch in np.split(samples, sorted(cuts)):
        stepped = made.step(batch, every_sample=True)
        estimates += stepped.estimates.tolist()
        events += stepped.events
        if restore:
            data, made = made.dump("pack"), mixed()
            assert made.load(data)
    assert repr(estimates) == repr(expected.estimates.tolist())
    assert events == expected.events
    assert made.dump("pack") == whole.dump("pack")


def test_restoring_changes_nothing_in_the_slow_timescales():
    cells = string((1, 0.8), dt_s=20)
    trace = np.concatenate(
        [part for _ in range(5) for part in (cells.charge(2), cells.discharge(2))]
    )
    samples = as_samples(cheap_sensor(CAPACITY_AH).read(trace))
    whole, made = pipeline(2), pipeline(2)
    whole.step(samples)
    for batch in np.array_split(samples, 37):
        made.step(batch)
        data, made = made.dump("pack"), pipeline(0)
        made.load(data)
    assert np.isfinite(made.estimates()["soh"]).all()
    assert same(made.estimates(), whole.estimates())


def test_a_wild_neighbour_changes_no_good_cell():
    good, _ = drive(3600)
    bad = wild(0)
    bad["cell"] = 1
    made = pipeline(2, in_string=False)
    made.step(np.column_stack([good, bad]).ravel())
    assert same(made.estimates([0])[0], final(good)[1])

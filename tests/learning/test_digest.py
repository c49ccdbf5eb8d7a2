import numpy as np
import pytest

from bms_service.calibration.refit_history import unpack
from bms_service.cell.segments import DEPTH, SEGMENT, SIGNALS, SPREAD_UNITS
from bms_service.pipeline import digest, digest_sums
from bms_service.pipeline.learning_schedule import history
from bms_service.pipeline.results import CHOICES
from bms_service.telemetry.samples import CLIPPED
from tests.learning.cells import cycles, pipeline, read, string, words


def stretches(made):
    return unpack(history(made.digest_of(0)).tobytes())


def test_statuses_are_in_the_order_of_their_names():
    names = CHOICES["learning"]
    assert [getattr(digest, name.upper()) for name in names] == list(range(len(names)))


def test_eight_points_have_the_mean_and_covariance_of_the_samples():
    random = np.random.default_rng(0)
    samples = random.normal(size=(500, SIGNALS)) @ random.normal(size=(SIGNALS, SIGNALS))
    samples = 300 * np.array(SPREAD_UNITS) * samples + random.uniform(0, 4, SIGNALS)
    samples[:, 3] = samples[:, 2]  # As under a steady load.
    sums, segments = np.zeros(1, digest_sums.SUMS)[0], np.zeros(6, SEGMENT)
    for sample in samples:
        sums["now"] = sample
        digest_sums.add(sums, 2.0, 25.0, -1.0)
    digest_sums.summarise(sums, segments[0])
    segments[:] = segments[0]

    points = unpack(segments.tobytes()).signals[0]
    scale = samples.std(axis=0)
    assert points.mean(axis=0) == pytest.approx(samples.mean(axis=0), abs=1e-6)
    found, true = (np.cov((rows / scale).T, bias=True) for rows in (points, samples))
    assert found == pytest.approx(true, abs=0.01)


def test_a_cell_that_is_never_full_waits_for_a_full_charge():
    cells = string(soc=0.7)
    trace = np.concatenate([cells.discharge(1.0, 0.2), cells.charge(1.0, to_soc=0.7)])
    made = pipeline()
    assert words(made.step(read(trace), True).estimates, "learning") == ["needs_full_charge"]
    assert not len(history(made.digest_of(0)))


@pytest.mark.parametrize(("soc", "recorded"), [(1.0, 1), (0.9, 0)])
def test_after_a_gap_only_a_full_cell_starts_a_stretch(soc, recorded):
    cells = string(soc=0.5)
    before = cells.rest(600)
    cells.cells["soc"], cells.cells["hysteresis"] = soc, 1.0
    cells.time_s += 6 * 3600
    made = pipeline()
    made.step(read(np.concatenate([before, cells.discharge(1.0, 0.3)])))
    assert stretches(made).stretches == recorded


@pytest.mark.parametrize(("lost_s", "deepest"), [(100, 0.95), (3000, 0.5)])
def test_a_short_gap_is_bridged_and_a_long_one_ends_the_stretch(lost_s, deepest):
    trace = cycles(string(), 1)
    lost_from_s = trace["time_s"][np.argmax(trace["soc"] < 0.5), 0]
    since_s = trace["time_s"][:, 0] - lost_from_s
    made = pipeline()
    made.step(read(trace[(since_s < 0) | (since_s > lost_s)]))
    assert stretches(made).signals[..., DEPTH].max() == pytest.approx(deepest, abs=0.08)


def test_snapshots_of_a_restless_load_soon_end_the_stretch():
    cells = string(soc=1.0, dt_s=1)
    load_a = np.random.default_rng(0).uniform(0, 4, 999)
    made = pipeline()
    made.step(read(np.concatenate([cells.rest(600), cells.discharge(load_a, 0.1)])[::60]))
    assert stretches(made).signals[..., DEPTH].max(initial=0) < 0.4


def test_a_sensor_fault_drops_its_whole_stretch():
    trace = cycles(string(), 2)
    samples = read(trace)
    in_second = np.flatnonzero((trace["soc"][:, 0] < 0.3) & (trace["current_a"][:, 0] > 1))[-20:]
    samples["flags"][in_second] = CLIPPED
    made = pipeline()
    assert "needs_sensor_fix" in words(made.step(samples, True).estimates, "learning")
    assert stretches(made).stretches == 1

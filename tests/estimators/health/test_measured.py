"""Real ageing cells, and `bms fit-ageing`."""

from pathlib import Path

import numpy as np
import pytest

from bms_service.calibration.ageing.fit_life import fit_ageing, fit_fade
from bms_service.cell.profile import load_profile
from testbed import ageing_cells, health_cases, scoring
from testbed.scenarios import cheap
from testbed.support import DATA, bms, needs_data

LOG = DATA / "ageing" / "nasa_b0018" / "life.csv.gz"
CELL = "--capacity-ah", 1.855, "--empty-v", 2.7


@pytest.fixture(scope="module")
def sibling(tmp_path_factory):
    path = tmp_path_factory.mktemp("ageing") / "b0018.toml"
    path.with_suffix(".txt").write_text(bms("fit-ageing", LOG, *CELL, "--out", path).stdout)
    return str(path)


def replay(life, log, profile="li-ion"):
    kept = log.time_s < life.end_time_s[life.crossing(0.8) + 8]
    log = health_cases.recording(log).rows(kept)
    return scoring.run(log, profile=profile, capacity_ah=life.rated_ah, empty_v=2.7)[:, 0]


@needs_data
def test_capacity_and_soh_follow_the_fade():
    life = ageing_cells.load("B0018")
    rows = replay(life, life.log)
    assert ageing_cells.score(life, rows).error < 0.007
    end = life.crossing(0.8)
    capacity_ah = ageing_cells.at_discharges(life, rows)["capacity_ah"][:end]
    assert np.corrcoef(capacity_ah, life.capacity_ah[:end])[0, 1] > 0.95
    assert np.median(capacity_ah / life.capacity_ah[:end]) == pytest.approx(1.04, abs=0.04)


@needs_data
@pytest.mark.parametrize(
    ("spoil", "with_fit", "limit"),
    [
        (lambda life: cheap(life.log, life.rated_ah), False, 0.02),
        (ageing_cells.partial, False, 0.03),
        (ageing_cells.partial, True, 0.012),
        (ageing_cells.window, True, 0.03),
    ],
)
def test_soh_from_less_than_the_whole_story(sibling, spoil, with_fit, limit):
    life = ageing_cells.load("B0005")
    rows = replay(life, spoil(life), sibling if with_fit else "li-ion")
    error, coverage, width = ageing_cells.score(life, rows)
    assert error <= limit
    assert coverage >= 90
    assert width <= 6 * limit


@needs_data
def test_the_fit_finds_every_discharge(sibling):
    assert "132 full discharges" in Path(sibling).with_suffix(".txt").read_text()


@needs_data
def test_the_profile_keeps_the_limits_that_the_map_holds_for(sibling):
    profile = load_profile(sibling)
    assert (profile.capacity_ah, profile.empty_v) == (1.855, 2.7)


@needs_data
def test_the_map_reaches_the_first_discharge(sibling):
    assert load_profile(sibling).ageing.soh[-1] == pytest.approx(1, abs=0.005)


@needs_data
def test_a_life_whose_charger_ends_low_is_fitted():
    life = ageing_cells.load("arts_30q_1")
    end = life.crossing(0.85)
    log = ageing_cells.keep(life.log, life.log.time_s < life.end_time_s[end] + 600)
    ageing = fit_ageing(log, load_profile("li-ion"), 3.0, 2.5).profile.ageing
    assert (min(ageing.soh), max(ageing.soh)) == pytest.approx(
        (life.capacity_ah[end] / 3, life.capacity_ah[0] / 3), abs=0.03
    )


def test_the_fade_curve_falls_even_if_the_capacity_rose():
    cycles = np.arange(100.0)
    fade = fit_fade(cycles, 0.9 + 1e-5 * (cycles - 40) ** 2)
    cycles = np.arange(2000.0)
    assert np.all(np.diff(fade.a * np.exp(fade.b * cycles) + fade.c * np.exp(fade.d * cycles)) <= 0)


@pytest.mark.parametrize(
    ("flags", "out", "advice"),
    [
        (CELL, "new.toml", "0 unbroken discharges"),
        ((), "new.toml", "--capacity-ah"),
        (CELL, "log.csv", "inputs"),
    ],
)
def test_a_log_that_cannot_be_fitted_is_explained(tmp_path, flags, out, advice):
    log, text = tmp_path / "log.csv", "time_s,voltage_v,current_a\n0,3.7,1\n1,3.7,1\n"
    log.write_text(text)
    assert advice in bms("fit-ageing", log, *flags, "--out", tmp_path / out, status=2).stderr
    assert list(tmp_path.iterdir()) == [log]
    assert log.read_text() == text

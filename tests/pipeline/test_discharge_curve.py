import numpy as np
import pytest

from bms_service.cell.model import REFERENCE_K, ZERO_C_K, build_model
from bms_service.cell.profile import load_profile
from bms_service.pipeline.discharge_curve import (
    build_discharge_curve,
    cut_off_soc,
    voltage_integral,
)

FINE = np.linspace(0, 1, 20_001)


def finely(table):
    return np.interp(FINE, np.linspace(0, 1, len(table)), table)


@pytest.mark.parametrize("chemistry", ["lfp", "li-ion", "lead-acid"])
def test_the_tables_give_what_a_walk_down_the_curve_gives(chemistry):
    model = build_model(load_profile(chemistry), capacity_ah=1.0)
    curve, random, cut_short = build_discharge_curve(model), np.random.default_rng(0), 0
    for _ in range(100):
        soc, mean_a, peak_a, warmth = random.uniform(0, [1, 1, 3, 1])
        kelvin = random.uniform(-20, 40) + ZERO_C_K
        factor = np.exp(model["activation_k"] * (1 / kelvin - 1 / REFERENCE_K))
        weights = 0, int(model["temperatures"]) - 1, factor * (1 - warmth), factor * warmth
        table = sum(weights[2 + k] * model["resistance_ohm"][weights[k]] for k in range(2))
        mean_v = finely(model["ocv_v"]) - mean_a * finely(table.sum(axis=1))
        lowest_v = mean_v - max(peak_a - mean_a, 0) * finely(table[:, :2].sum(axis=1))
        below = soc >= FINE
        end_soc = FINE[below & (lowest_v <= model["empty_v"])].max(initial=0.0)
        cut_short += 0.01 < end_soc < soc - 0.01
        found = cut_off_soc(model, curve, weights, mean_a, peak_a, soc)
        assert found == pytest.approx(end_soc, abs=1e-4)
        walked_v = np.trapezoid(mean_v[below], FINE[below])
        found = voltage_integral(model, curve, weights, mean_a, FINE[below][-1])
        assert found == pytest.approx(walked_v, abs=1e-5)
    assert cut_short > 5

"""The profile's file, and the circuit's equations."""

import numpy as np
import pytest
import tomli_w
from scipy.integrate import solve_ivp

from bms_service.cell.circuit import ocv, pass_current, resistances, soc_at
from bms_service.cell.model import build_model
from bms_service.cell.profile import CHEMISTRIES, load_profile, save_profile
from bms_service.errors import UserError
from bms_service.estimators.signals import BELIEF

LI_ION = load_profile("li-ion")


def test_a_saved_profile_loads_equal(tmp_path):
    save_profile(LI_ION, tmp_path / "a.toml")
    assert load_profile(tmp_path / "a.toml") == LI_ION
    assert [path.name for path in tmp_path.iterdir()] == ["a.toml"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.update(version=2), "Upgrade"),
        (lambda p: p.update(colour="red"), "colour"),
        (lambda p: p.update(empty_v=5.0), "below full_v"),
        (lambda p: p.update(capacity_ah=float("nan")), "capacity_ah"),
        (lambda p: p["curves"].update(ocv_v=p["curves"]["ocv_v"][::-1]), "must rise"),
        (lambda p: p["curves"].update(residual_v=[0.01]), "one value for each soc"),
        (lambda p: p["resistance"].update(r2_ohm_ah=[[0.1]]), "a column per soc"),
    ],
)
def test_a_bad_profile_is_refused_with_its_cause(tmp_path, spoil, message):
    content = LI_ION.model_dump(exclude_none=True)
    spoil(content)
    (tmp_path / "a.toml").write_text(tomli_w.dumps(content))
    with pytest.raises(UserError, match=message):
        load_profile(tmp_path / "a.toml")


def test_an_unknown_name_lists_the_chemistries():
    with pytest.raises(UserError, match="li-ion, lfp, lead-acid"):
        load_profile("nimh")


@pytest.mark.parametrize("steps", [1, 7, 3000])
def test_any_time_step_gives_the_solution_of_the_ode(steps):
    model, cell = build_model(LI_ION, 2.0), np.zeros(1, BELIEF)[0]
    cell["soc"] = 0.9
    for _ in range(steps):
        pass_current(model, cell, 0.5, 300 / steps, 2.0)
    exact = solve_ivp(
        lambda _, i: (0.5 - i) / model["tau_s"], (0, 300), [0] * 3, rtol=1e-9, atol=1e-12
    )
    assert cell["rc_current_a"] == pytest.approx(exact.y[:, -1])
    assert cell["soc"] == pytest.approx(0.9 - 0.5 * 300 / 7200)
    assert cell["hysteresis"] == pytest.approx((cell["soc"] - 0.9) / LI_ION.hysteresis_span)


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_the_ocv_inverts(chemistry):
    model = build_model(load_profile(chemistry), 1.0)
    for soc in np.linspace(0, 1, 37):
        assert ocv(model, soc_at(model, ocv(model, soc))) == pytest.approx(ocv(model, soc))
    assert (soc_at(model, -1.0), soc_at(model, 99.0)) == (0, 1)


def test_resistance_meets_its_table_and_scales_with_size_and_cold():
    table = ((0.3, 0.2), (0.12, 0.08))
    resistance = LI_ION.resistance.model_copy(
        update={"soc": (0, 1), "temperature_c": (0, 25), "activation_k": 3000}
        | {f"r{k}_ohm_ah": table for k in range(4)}
    )
    model = build_model(LI_ION.model_copy(update={"resistance": resistance}), 10.0)
    assert resistances(model, 0.5, 0.0) == pytest.approx([0.025] * 4)
    assert resistances(model, 1.0, 25.0) == pytest.approx([0.008] * 4)
    assert 0.01 < resistances(model, 0.5, 12.0)[0] < 0.0175
    colder = np.exp(3000 * (1 / 253.15 - 1 / 273.15))
    assert resistances(model, 0.5, -20.0)[0] == pytest.approx(0.025 * colder)


def test_a_lowered_charge_voltage_ends_below_full():
    model = build_model(LI_ION, 3.0, full_v=4.0)
    assert ocv(model, model["full_soc"]) == pytest.approx(4.0, abs=0.002)


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_a_built_in_profile_credits_its_family_and_admits_its_spread(chemistry):
    profile = load_profile(chemistry)
    least = 0.0015 if chemistry == "lfp" else 0.003  # Two phases fix the level of LFP's plateaus.
    assert len(profile.notes) > 3
    assert np.min(np.divide(profile.curves.ocv_sigma_v, profile.curves.ocv_v)) > least

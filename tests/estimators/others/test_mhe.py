import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import lsq_linear

from bms_service.calibration.fit.fit_profile import fit_profile
from bms_service.cell.model import build_model
from bms_service.cell.profile import CHEMISTRIES, load_profile
from bms_service.estimators.others.mhe import joint as joint_mhe
from bms_service.estimators.others.mhe import soc_only as mhe
from bms_service.estimators.others.mhe import solver
from bms_service.estimators.others.mhe.solver import HORIZON, MOVING, SIZE, SOC
from bms_service.estimators.signals import BELIEF
from testbed.mhe_casadi import CasadiMhe, arguments_of
from testbed.mhe_windows import windows
from testbed.papers_cells import mistaken, run_kernels, steps_of
from testbed.scenarios import CELLS, load, rows_of
from testbed.support import needs_data
from tests.estimators.others.paper_cells import drive, plain_profile, pulses, with_bias


def test_on_a_linear_cell_it_is_the_kalman_filter():
    model = build_model(plain_profile(ocv_v=(3.0, 4.0)), 2.0)
    steps, _ = drive(model, 0.7, pulses(300), dt_s=2.0)
    steps["voltage_v"] += np.random.default_rng(1).normal(0, 0.01, len(steps))
    states, belief = np.zeros(1, mhe.STATE), np.zeros(1, BELIEF)[0]
    problem, samples = states["window"]["problem"][0], states["window"]["samples"][0]
    mhe.start(states[0], belief, model, steps[0], 0.69, 0.02)
    kalman = KalmanFilter(dim_x=MOVING, dim_z=1)
    kalman.x = problem["arrival"]["mean"][:MOVING].copy()
    kalman.P = problem["arrival"]["covariance"][:MOVING, :MOVING].copy()
    keep = np.exp(-2.0 / model["tau_s"])
    for k, step in enumerate(steps):
        if k:
            mhe.advance(states[0], belief, model, step)
        # The circuit is written out here. Only the weights and the currents are the estimator's.
        stage, sample = problem["stages"][k % HORIZON], samples[k % HORIZON]
        if k:
            kalman.predict(
                u=np.array([sample["mean_current_a"], *sample["pair_current_a"], 0, 0]),
                B=np.diag([-2.0 / 7200, *(1 - keep), 0, 0]),
                F=np.diag([1.0, *keep, *stage["decay"][-2:]]),
                Q=np.diag(stage["drift"][:MOVING]),
            )
        h = np.array([[1.0, -0.01, -0.02, -0.02, sample["error_v"], sample["ocv_error_v"]]])
        measured_v = step["voltage_v"] - 3.0 + 0.04 * step["current_a"]
        kalman.update(measured_v, R=float(stage["voltage"]["variance"]), H=h)
        if k:
            # The OCV table has 32 bits.
            assert belief["soc"] == pytest.approx(kalman.x[SOC], abs=2e-6)
            assert belief["soc_sigma"] == pytest.approx(np.sqrt(kalman.P[SOC, SOC]), rel=1e-4)


def random_problem(seed):
    """A linearised problem about zero, and the same as dense rows of weighted least squares."""
    random, problem = np.random.default_rng(seed), np.zeros(1, solver.Problem.dtype)[0]
    problem["first"], problem["length"] = random.integers(HORIZON), HORIZON
    root = random.normal(0, 0.2, (SIZE, SIZE)) + np.eye(SIZE)
    problem["arrival"]["mean"] = random.normal(0.5, 1, SIZE)
    problem["arrival"]["covariance"] = root @ root.T
    select = np.eye(HORIZON * SIZE).reshape(HORIZON, SIZE, -1)
    rows = [np.linalg.solve(root, select[0])]
    targets = [np.linalg.solve(root, problem["arrival"]["mean"])]
    for k in range(HORIZON):
        stage = problem["stages"][(problem["first"] + k) % HORIZON]
        a = np.eye(SIZE)
        stage["decay"] = a[range(MOVING), range(MOVING)] = random.uniform(0.5, 1, MOVING)
        for name, column in (("by_offset", solver.OFFSET), ("by_scale", solver.PAIR_SCALE),
                             ("by_rate", solver.LOG_RATE)):  # fmt: skip
            stage[name] = a[:MOVING, column] = random.normal(0, 0.2, MOVING)
        stage["defect"], stage["drift"] = random.normal(0, 0.3, SIZE), random.uniform(0.01, 1, SIZE)
        voltage = stage["voltage"]
        voltage["slope"], voltage["residual"] = random.normal(size=SIZE), random.normal()
        voltage["variance"] = 0.25
        rows.append([2 * voltage["slope"] @ select[k]])
        targets.append([2 * voltage["residual"]])
        if k:
            rows.append((select[k] - a @ select[k - 1]) / np.sqrt(stage["drift"])[:, None])
            targets.append(stage["defect"] / np.sqrt(stage["drift"]))
    return problem, np.vstack(rows), np.concatenate(targets)


@pytest.mark.parametrize("seed", range(8))
def test_with_binding_bounds_the_solver_agrees_with_dense_least_squares(seed):
    problem, rows, targets = random_problem(seed)
    least, most = np.full((HORIZON, SIZE), -np.inf), np.full((HORIZON, SIZE), np.inf)
    least[:, SOC], most[:, SOC] = 0, 1
    best = lsq_linear(rows, targets, (least.ravel(), most.ravel()), method="bvls", tol=1e-12)
    solver.find_moves(problem)
    assert best.active_mask.any()
    moves = np.roll(problem["stages"]["move"], -problem["first"], axis=0)
    np.testing.assert_allclose(moves.ravel(), best.x, atol=1e-6)


def test_casadi_finds_the_same_solution_to_the_nonlinear_problem():
    model, peer = build_model(plain_profile(), 2.0), CasadiMhe("fatrop")
    steps, _ = drive(model, 0.8, pulses(400), scale=1.3)
    steps["voltage_v"] += np.random.default_rng(1).normal(0, 0.01, len(steps))
    steps["capacity_sigma_ah"], moved = 0.04, 0.0
    for unsolved, ours in windows(model, steps, every=21):
        theirs = peer.solve(arguments_of(unsolved, model))
        np.testing.assert_allclose(ours[:, SOC], theirs[:, SOC], atol=1e-5)
        np.testing.assert_allclose(ours, theirs, atol=1e-3)
        begun = np.roll(unsolved["problem"]["stages"]["x"], -unsolved["problem"]["first"], axis=0)
        moved = max(moved, np.abs(theirs - begun)[:, SOC].max())
    assert moved > 1e-4


@pytest.mark.parametrize("error", [-0.4, 0.4])
def test_joint_mhe_learns_the_circuit_and_sensor_that_mislead_mhe(error):
    steps, truth = drive(build_model(plain_profile(), 2.0), 0.95, pulses(5000))
    steps, wrong = with_bias(steps, 0.1), build_model(mistaken(plain_profile(), error), 2.0)
    joint, plain = (run_kernels(module, wrong, steps, (0.5, 0.02)) for module in (joint_mhe, mhe))
    joint_rmse, plain_rmse = (np.sqrt(np.mean((b["soc"] - truth)[1:] ** 2)) for b in (joint, plain))
    assert joint_rmse < min(0.015, plain_rmse)
    assert joint["resistance_scale"][-1] == pytest.approx(1 / (1 + error), rel=0.1)
    assert joint["offset_a"][-1] == pytest.approx(0.1, abs=0.04)
    assert np.all(plain["resistance_scale"] == 1) and not plain["offset_a"].any()


@pytest.mark.parametrize("module", [mhe, joint_mhe])
def test_a_voltage_beyond_the_curve_leaves_soc_on_its_bound_with_an_interval(module):
    model = build_model(plain_profile(), 2.0)
    steps, _ = drive(model, 1.0, np.zeros(200))
    steps["voltage_v"] += 0.03
    last = run_kernels(module, model, steps)[-1]
    assert last["soc"] == pytest.approx(1, abs=1e-5)
    assert last["soc_low"] < 0.999


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_it_stays_finite_on_nonsense_and_recovers_after_a_gap(name):
    model, random = build_model(load_profile(name), 5.0), np.random.default_rng(2)
    nonsense, _ = drive(model, 0.5, random.normal(0, 3, 500), dt_s=0.1)
    nonsense["voltage_v"] = random.uniform(0.5, 1.3, 501) * model["full_v"]
    nonsense["dt_s"][1:] = random.choice([0.0, 0.1, 1, 300], 500)
    rest, _ = drive(model, 0.05, np.zeros(500), dt_s=60.0)
    rest["dt_s"][0], rest["gap"][0] = 1e7, True
    beliefs = run_kernels(joint_mhe, model, np.concatenate([nonsense, rest]))
    for field in ("soc", "soc_sigma", "rc_current_a", "resistance_scale", "offset_a"):
        assert np.isfinite(beliefs[field]).all()
    assert beliefs["soc"][-1] < 0.25


@needs_data
@pytest.mark.parametrize("start", [0.6, 0.2])
def test_joint_mhe_on_a_real_drive_cycle_with_wrong_parameters(start):
    cell = CELLS["CALCE"]
    logs = [load(cell, name) for name in ("step_25c", "dst_25c")]
    profile = fit_profile(logs, load_profile("li-ion"), cell.capacity_ah)
    log = load(cell, "bjdst_25c")
    log = rows_of(log, slice(np.argmax(log.soc_ref <= start), None))
    for error, limit in ((-0.4, 0.025), (-0.2, 0.015), (0.2, 0.015), (0.4, 0.025)):
        model = build_model(mistaken(profile, error), cell.capacity_ah)
        beliefs = run_kernels(joint_mhe, model, steps_of(log, cell.capacity_ah), (0.5, 0.02))
        assert np.sqrt(np.mean((beliefs["soc"] - log.soc_ref)[1:] ** 2)) < limit

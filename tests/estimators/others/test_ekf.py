"""The EKF against filterpy's, which is given the equations of docs/model.md as matrices."""

import numpy as np
import pytest

from bms_service.cell.circuit import lookup, ocv, ocv_slope, resistances
from bms_service.cell.model import build_model
from bms_service.estimators.others import ekf
from bms_service.simulation.trace import cheap_sensor
from tests.estimators.others.cells import (
    CAPACITY_AH,
    as_log,
    as_steps,
    pulses,
    run,
    true_cell,
    true_profile,
)

filterpy = pytest.importorskip("filterpy.kalman")


def test_each_mean_and_covariance_is_filterpys():
    profile = true_profile("li-ion")
    plain = profile.curves.model_copy(update={"hysteresis_v": (), "charging_v": ()})
    model = build_model(profile.model_copy(update={"curves": plain}), CAPACITY_AH)
    trace = true_cell("li-ion", soc=0.8, dt_s=2).discharge(pulses(0.6), to_soc=0.4)
    steps = as_steps(as_log(cheap_sensor(CAPACITY_AH).read(trace)))
    keep, rc_variance = np.exp(-2 / model["tau_s"]), (ekf.RC_SIGMA_C * CAPACITY_AH) ** 2

    reference = filterpy.ExtendedKalmanFilter(dim_x=4, dim_z=1)
    reference.x = np.array([0.6, 0, 0, 0])
    reference.P = np.diag([0.2**2, *[rc_variance] * 3])
    reference.F = np.diag([1, *keep])
    reference.B = np.array([-2 / 3600 / CAPACITY_AH, *(1 - keep)])
    reference.Q = np.diag([2 * ekf.SOC_WALK**2, *(rc_variance * (1 - keep**2))])

    def voltage(x, current_a):
        return np.array(
            [ocv(model, x[0]) - np.dot(resistances(model, x[0], 25.0), [current_a, *x[1:]])]
        )

    def jacobian(x):
        return np.array(
            [
                [
                    ocv_slope(model, x[0], ekf.SLOPE_REACH),
                    *-np.array(resistances(model, x[0], 25.0)[1:]),
                ]
            ]
        )

    ours = run(ekf, model, steps, guess=0.6, sigma=0.2)
    next(ours)
    for step, (state, _) in zip(steps[1:], ours, strict=True):
        reference.predict(u=step["current_a"])
        noise = ekf.SENSOR_SIGMA_V**2 + lookup(model["residual_v"], reference.x[0]) ** 2
        reference.update(step["voltage_v"], jacobian, voltage, noise, hx_args=step["current_a"])
        assert np.allclose(state["mean"], reference.x, rtol=0, atol=1e-9)
        assert np.allclose(state["covariance"], reference.P, rtol=0, atol=1e-9)

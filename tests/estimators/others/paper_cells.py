"""A simulated cell that follows a profile's circuit, for checking the estimators' code."""

import numpy as np

from bms_service.cell.circuit import pass_current, terminal_voltage
from bms_service.cell.profile import Curves, Profile, Resistance
from bms_service.estimators.signals import BELIEF
from bms_service.telemetry.log import Log
from testbed.papers_cells import steps_of


def plain_profile(ocv_v=(3.0, 3.45, 3.65, 3.9, 4.2)):
    """A cell that is known well, with the same resistances at every SoC."""
    soc = np.linspace(0, 1, len(ocv_v))
    mv = np.full(len(soc), 0.001)
    tables = {f"r{k}_ohm_ah": [[r, r]] for k, r in enumerate((0.08, 0.02, 0.04, 0.04))}
    return Profile(
        name="plain", chemistry="li-ion", origin="fitted", empty_v=2.5, full_v=4.4,
        curves=Curves(soc=soc, ocv_v=ocv_v, ocv_sigma_v=2 * mv, residual_v=3 * mv),
        resistance=Resistance(soc=(0, 1), temperature_c=(25,), sigma=0.3, **tables),
    )  # fmt: skip


def drive(model, soc, rates_c, dt_s=1.0, temperature_c=25.0, scale=1.0):
    """The steps of a rested cell through these C-rates, and its true SoC after each."""
    capacity_ah, cell = model["capacity_ah"], np.zeros(1, BELIEF)[0]
    cell["soc"], cell["resistance_scale"] = soc, scale
    current_a = capacity_ah * np.array([0.0, *rates_c])
    voltage_v, truth = np.empty((2, len(current_a)))
    for k, amps in enumerate(current_a):
        pass_current(model, cell, amps, dt_s, capacity_ah)
        voltage_v[k], truth[k] = terminal_voltage(model, cell, amps, temperature_c), cell["soc"]
    time_s = dt_s * np.arange(len(truth))
    log = Log("simulated", time_s, voltage_v, current_a, np.full(len(truth), temperature_c))
    return steps_of(log, capacity_ah), truth


def pulses(count, mean_c=0.5, seed=0):
    """C-rates that hold for ten samples each."""
    return np.random.default_rng(seed).normal(mean_c, 1.0, count // 10).repeat(10)


def with_bias(steps, bias_a):
    biased = steps.copy()
    biased["current_a"] += bias_a
    biased["mean_current_a"] += bias_a
    return biased

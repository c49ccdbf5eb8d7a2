"""A year of irregular shallow cycles: `python -m benchmarks.shallow_cycles`.

The plant is PyBaMM's single-particle model of the LG M50 (O'Kane et al. 2022), with its
degradation sped up. The cell is never full and never empty, and is read by the cheap sensor.
"""

import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bms_service.calibration.ageing.fit_life import fit_ageing
from bms_service.calibration.fit.fit_profile import fit_profile
from bms_service.cell.profile import load_profile, save_profile
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed.ageing_cells import Floats
from testbed.scenarios import cheap

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

NOMINAL_AH = 5.0
YEARS = 4  # Each with its own random use.
DAYS = 365
DAY_S = 86400.0
PERIOD_S = 60.0
CHECK_DAYS = 14
SIBLING_DAYS = 4
USUAL_C = 0.25
TOP_SOC = (0.7, 0.9)
DEPTH = (0.2, 0.45)
LOAD_C = (0.1, 0.4)
CHARGE_C = 0.3

_SEI = {"SEI": "solvent-diffusion limited"}
_DIFFUSIVITY = "SEI solvent diffusivity [m2.s-1]"
_CRACKING = {"loss of active material": "stress-driven", "particle mechanics": "swelling only"}
_CRACKING_RATES = {
    f"{side} electrode LAM constant proportional term [s-1]": 1e-4
    for side in ("Negative", "Positive")
}
PLANTS: dict[str, tuple[dict[str, str], dict[str, float]]] = {
    "No ageing": ({}, {}),
    "Material loss": (_CRACKING, _CRACKING_RATES),
    "Lithium loss": (_SEI, {_DIFFUSIVITY: 1e-19}),
    "Both": (_SEI | _CRACKING, _CRACKING_RATES | {_DIFFUSIVITY: 2e-20}),
}


class Year(NamedTuple):
    log: Log
    check_s: Floats
    deliverable_ah: Floats


class Plant:
    def __init__(self, name: str, soc: float) -> None:
        import pybamm

        options, changes = PLANTS[name]
        values = pybamm.ParameterValues("OKane2022")
        values.update(changes)
        values.set_initial_state(soc)
        values.update({"Current function [A]": "[input]"})
        self._simulation = pybamm.Simulation(
            pybamm.lithium_ion.SPM(options), parameter_values=values
        )
        self.state: Any = None
        self.rows: list[Floats] = []

    def run(self, rate_c: float, duration_s: float) -> float:
        """Hold a current, or stop at a voltage limit. Returns the charge passed, in Ah."""
        times_s = np.arange(0, max(duration_s, PERIOD_S) + 1, PERIOD_S)
        solution = self._simulation.step(
            times_s[-1],
            t_interp=times_s,
            inputs={"Current function [A]": rate_c * NOMINAL_AH},
            starting_solution=self.state,
            save=False,
        )
        solution.termination = "final time"  # So that it may go on from a limit.
        self.state, time_s = solution, solution.t[1:]
        voltage_v = solution["Voltage [V]"].entries[1:]
        self.rows.append(np.array([time_s, voltage_v, np.full(len(time_s), rate_c * NOMINAL_AH)]))
        return float(rate_c * NOMINAL_AH * (solution.t[-1] - solution.t[0]) / 3600)

    def fill(self) -> None:
        for rate_c in (0.3, 0.1, 0.04, 0.015):
            self.run(-rate_c, 4 * 3600)

    def deliverable_ah(self) -> float:
        """A full cycle on a copy of the cell."""
        state, rows = self.state, len(self.rows)
        self.fill()
        charge_ah = self.run(USUAL_C, 6 * 3600)
        self.state, self.rows = state, self.rows[:rows]
        return charge_ah

    def log(self) -> Log:
        time_s, voltage_v, current_a = np.concatenate(self.rows, axis=1)
        return Log("plant", time_s, voltage_v, current_a, np.full(len(time_s), 25.0))


def live_a_year(name: str, seed: int) -> Year:
    random, curves = np.random.default_rng(seed), load_profile("li-ion").curves
    plant, checks = Plant(name, 0.5), []
    plant.run(0, 3600)
    for day in range(DAYS):
        if day % CHECK_DAYS == 0:
            checks.append((plant.state.t[-1], plant.deliverable_ah()))
        # The charger judges the cell by its resting voltage, and by its size at the last check.
        size = checks[-1][1] / NOMINAL_AH
        soc = np.interp(plant.rows[-1][1, -1], curves.ocv_v, curves.soc)
        plant.run(-CHARGE_C, 3600 * size * (random.uniform(*TOP_SOC) - soc) / CHARGE_C)
        plant.run(0, 3600 * random.uniform(1, 6))
        for share in random.uniform(*DEPTH) * random.dirichlet([2, 2, 2]):
            rate_c = random.uniform(*LOAD_C)
            plant.run(rate_c, 3600 * size * share / rate_c)
            plant.run(0, 3600 * random.uniform(0, 1.5))
        plant.run(0, (day + 1) * DAY_S - plant.state.t[-1])
    check_s, deliverable_ah = np.transpose(checks)
    return Year(plant.log(), check_s, deliverable_ah)


def fit_when_new(path: Path) -> None:
    """What `bms fit` makes of one pulsed discharge and one charge of the new cell."""
    plant = Plant("No ageing", 0.9)
    plant.fill()
    plant.rows.clear()
    plant.run(0, 3600)
    for rate_c in np.resize([0.4, 0.1, 0.25], 30):
        if plant.run(rate_c, 3600 * 0.05 / rate_c) < 0.04 * NOMINAL_AH:
            break
        plant.run(0, 1800)
    plant.run(0, 1800)
    plant.run(0.03, DAY_S)
    plant.fill()
    log = plant.log()
    out_ah = np.cumsum(log.current_a * np.diff(log.time_s, prepend=log.time_s[0])) / 3600
    log = log._replace(soc_ref=1 - out_ah / out_ah.max())
    save_profile(fit_profile([log], load_profile("li-ion"), float(out_ah.max())), path)


def fit_sibling(name: str, fitted: Path, path: Path) -> None:
    """What `bms fit-ageing` adds from a twin that is cycled fully every few days."""
    plant = Plant(name, 0.9)
    delivered_ah = []
    for day in range(0, DAYS, SIBLING_DAYS):
        plant.fill()
        delivered_ah.append(plant.run(USUAL_C, 6 * 3600))
        plant.run(0, 1800)
        plant.run(-CHARGE_C, 2 * 3600)
        plant.run(0, (day + SIBLING_DAYS) * DAY_S - plant.state.t[-1])
    save_profile(fit_ageing(plant.log(), load_profile(fitted), delivered_ah[0]).profile, path)


def score(year: Year, profile: str) -> tuple[float, float, float, float]:
    """The mean and the maximum error, and the shares of time covered and with a forecast."""
    rated_ah = float(year.deliverable_ah[0])
    rows = replay_log(cheap(year.log, rated_ah), profile=profile, capacity_ah=rated_ah).estimates
    rows = rows[rows["time_s"] < year.check_s[-1]]
    known = rows[np.isfinite(rows["soh"])]
    truth = np.interp(known["time_s"], year.check_s, year.deliverable_ah / rated_ah)
    error = abs(known["soh"] - truth)[known["time_s"] > CHECK_DAYS * DAY_S]
    covered = (known["soh_low"] <= truth) & (truth <= known["soh_high"])
    return error.mean(), error.max(), covered.mean(), np.isfinite(rows["cycles_left"]).mean()


def entry(years: list[Year], profile: str) -> str:
    mean, most, covered, forecast = np.transpose([score(year, profile) for year in years])
    last = np.mean([year.deliverable_ah[-1] / year.deliverable_ah[0] for year in years])
    return (
        f"{last:.2f} | {mean.min():.3f} to {mean.max():.3f} | {most.max():.3f} | "
        f"{100 * covered.mean():.0f} % | {100 * forecast.mean():.0f} %"
    )


def main() -> None:
    print(
        "| Plant | Profile | Last SoH | A year's mean error | Maximum error | Coverage "
        "| Time with a forecast |\n" + "|---" * 7 + "|"
    )
    with tempfile.TemporaryDirectory() as scratch:
        fitted, aged = Path(scratch) / "m50.toml", Path(scratch) / "aged.toml"
        fit_when_new(fitted)
        for name in PLANTS:
            years = [live_a_year(name, seed) for seed in range(YEARS)]
            fit_sibling(name, fitted, aged)
            profiles = {"Ageing fit": str(aged), "Fitted": str(fitted), "`li-ion`": "li-ion"}
            for label, profile in profiles.items():
                print(f"| {name} | {label} | {entry(years, profile)} |", flush=True)


if __name__ == "__main__":
    main()

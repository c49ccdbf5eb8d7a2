"""Simulated cells that are unlike the built-in profile, for the service to learn."""

import numpy as np

from bms_service.calibration.learned_profile import learned_profile
from bms_service.cell.profile import load_profile
from bms_service.pipeline.state.archive import read_archive
from bms_service.pipeline.state.snapshot import stored_learned
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import as_samples, cheap_sensor
from tests.pipeline.rig import CAPACITY_AH


def unlike(sigmas=-1.0):
    """A member of the family, this many standard deviations from its mean."""
    generic = load_profile("li-ion")
    curves = generic.curves
    shift_v = sigmas * np.array(curves.ocv_sigma_v) * np.minimum(20 * (1 - np.array(curves.soc)), 1)
    ocv_v = np.maximum.accumulate(np.maximum(curves.ocv_v + shift_v, generic.empty_v - 0.1))
    changed = curves.model_copy(update={"ocv_v": tuple(ocv_v.tolist())})
    return generic.model_copy(update={"curves": changed, "origin": "fitted", "name": "unlike"})


def string(profile=None, health=(1.0,), **options):
    options = {"soc": 0.9, "dt_s": 10, "resistance_scale": 0.7} | options
    return SeriesString(profile or unlike(), CAPACITY_AH, health, **options)


def cycles(cells, count, to_soc=0.05, standby_a=0.0):
    """Charge, then `count` times: work with pauses, rest, and charge again."""

    def idle(seconds):
        return cells.run(np.full(round(seconds / cells.dt_s), standby_a))

    load_a = np.repeat([1.5, 0.6, standby_a, 2.4, 0.9], round(600 / cells.dt_s))
    parts = [cells.charge(1.5), idle(900)]
    for _ in range(count):
        parts += [cells.discharge(load_a, to_soc), idle(900), cells.charge(1.5), idle(900)]
    return np.concatenate(parts)


def read(trace, sensor=None):
    return as_samples((sensor or cheap_sensor(CAPACITY_AH)).read(trace))


def profile_of(made):
    """What the pipeline's first cell has learned."""
    header, parts = read_archive(made.dump("pack"))
    return learned_profile(load_profile("li-ion"), stored_learned(header["cells"][0], parts), "own")


def ocv_error_v(profile, truth):
    soc = np.linspace(0.2, 0.9, 15)
    found_v, true_v = (np.interp(soc, p.curves.soc, p.curves.ocv_v) for p in (profile, truth))
    return np.abs(found_v - true_v).mean()

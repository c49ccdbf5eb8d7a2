"""Strings of LFP cells that read steady values."""

import numpy as np

from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE

START_S = 1_770_000_000.0
CELL_V = 3.3
RATINGS_AH = {"a": 280.0, "b": 100.0}


def site(banks=None, max_cells=100, **settings):
    """SoC is counted from 0.6, so that it is exact."""

    def settings_for(pack, _):
        defaults = {"profile": "lfp", "capacity_ah": RATINGS_AH.get(pack, 100.0)}
        return CellSettings(**defaults | {"estimator": "coulomb", "initial_soc": 0.6} | settings)

    return Pipeline(settings_for, Roster(max_cells), Rejections(), banks=banks)


def frames(made, pack, current_a, start_s=0, end_s=600, volts=(CELL_V,) * 4, cells=None, dt_s=10):
    names = cells or [str(k + 1) for k in range(len(volts))]
    times_s = START_S + np.arange(start_s, end_s + 1, dt_s)
    samples = np.zeros((len(times_s), len(volts)), SAMPLE)
    samples["cell"] = [made.roster.enrol(pack, name) for name in names]
    samples["time_s"] = samples["arrival_s"] = times_s[:, None]
    samples["voltage_v"], samples["current_a"], samples["temperature_c"] = volts, current_a, 20
    return samples.ravel()


def in_time_order(*parts):
    samples = np.concatenate(parts)
    return samples[np.argsort(samples["time_s"], kind="stable")]


def feed(made, *parts):
    return made.step(made.roster.screen(in_time_order(*parts), made.rejections))


def summary(made, name):
    return made.packs([name])[0]


def restarted(made, **options):
    again = site(**{"banks": made.batteries.banks} | options)
    for pack in made.stored_packs():
        again.load(made.dump(pack))
    return again

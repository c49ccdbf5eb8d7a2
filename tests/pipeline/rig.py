"""A pipeline with simulated cells in front of it."""

import numpy as np

from bms_service.cell.profile import load_profile
from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import Sensor, as_samples
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE

CAPACITY_AH = 3.0
EPOCH_S = 1.77e9
SENSOR = Sensor(current_noise_a=0.005, voltage_noise_v=0.001)


def pipeline(cells=1, **settings):
    chosen = CellSettings(**{"capacity_ah": CAPACITY_AH, **settings})
    made = Pipeline(lambda *_: chosen, Roster(), Rejections())
    for cell in range(cells):
        made.roster.enrol("pack", str(cell + 1))
    return made


def string(health=(1.0,), chemistry="li-ion", **options):
    options = {"soc": 0.9, "time_s": EPOCH_S, **options}
    return SeriesString(load_profile(chemistry), CAPACITY_AH, health, **options)


def load(count, low_a=0.2, high_a=2.8, hold=10):
    return np.random.default_rng(1).uniform(low_a, high_a, count // hold).repeat(hold)


def drive(count=1800, **options):
    """Samples of one cell under a varying load, and its true SoC."""
    trace = string().run(load(count, **options))
    return as_samples(SENSOR.read(trace)), trace["soc"].ravel()


def steady(count, voltage_v=3.8, current_a=0.0, temperature_c=25.0, start_s=EPOCH_S, dt_s=1.0):
    samples = np.zeros(count, SAMPLE)
    samples["time_s"] = samples["arrival_s"] = start_s + dt_s * np.arange(count)
    samples["voltage_v"], samples["current_a"] = voltage_v, current_a
    samples["temperature_c"] = temperature_c
    return samples


def final(samples, **settings):
    """The pipeline after these samples, and its last estimate."""
    made = pipeline(**settings)
    made.step(samples)
    return made, made.estimates([0])[0]


def alarms(estimate):
    return set(alarm_names(int(estimate["alarms"])))


def rejected(made):
    return {reason: count for reason, count in made.rejections.counts.items() if count}


def same(first, second):
    """Equal to the bit, unknowns included."""
    return repr(first.tolist()) == repr(second.tolist())

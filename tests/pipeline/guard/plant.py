"""Cells and a solar house that share no code or curve with the product."""

import numpy as np
from scipy.signal import lfilter

from bms_service.pipeline.results import OK
from testbed.alarms import replay
from testbed.logs import Recording

HOUR_S = 3600.0
CAPACITY_AH = 100.0
CURVES = {
    "lfp": (
        (0, 0.01, 0.04, 0.1, 0.2, 0.3, 0.35, 0.66, 0.72, 0.97, 0.99, 1),
        (2.3, 2.8, 3.08, 3.2, 3.245, 3.275, 3.287, 3.295, 3.327, 3.335, 3.37, 3.55),
    ),
    "li-ion": (
        (0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1),
        (2.8, 3.25, 3.45, 3.55, 3.64, 3.71, 3.84, 3.98, 4.19),
    ),
    "lead-acid": ((0, 0.5, 1), (11.6, 12.25, 12.85)),
    "lto": ((0, 0.03, 0.2, 0.5, 0.7, 0.9, 1), (1.6, 2.08, 2.17, 2.25, 2.33, 2.47, 2.68)),
    "sodium-ion": ((0, 0.1, 0.25, 0.4, 0.6, 0.8, 1), (1.7, 2.5, 2.8, 2.97, 3.3, 3.62, 3.94)),
}


def house(days=2.0, dt_s=10.0, kettles=True):
    """The current in C from midnight: a fridge, two kettles, an oven, and sun to balance them."""
    time_s = np.arange(0, max(days, 1) * 24 * HOUR_S, dt_s)
    hour = time_s / HOUR_S % 24
    load = 0.014 + 0.01 * (time_s % 2700 < 900)
    for start, hours, size in [(6.5, 0.1, 0.15), (19, 0.5, 0.15), (21, 0.1, 0.15)] * kettles:
        load += size * ((hour >= start) & (hour < start + hours))
    sun = np.clip(np.sin((hour - 8) * np.pi / 8), 0, None) * (hour > 8) * (hour < 16)
    sun *= 1 + 0.2 * np.sin(time_s / 400)
    return (load - sun * load.mean() / sun.mean())[: round(days * 24 * HOUR_S / dt_s)]


def cells(current_c, chemistry="lfp", soc=(0.6,), ohm_ah=0.11, size=1.0, dt_s=10.0, celsius=22.0):
    """A string's log. `ohm_ah`, the series resistance, may vary by row and by cell."""
    random = np.random.default_rng(3)
    current_c = np.asarray(current_c, float)
    true_soc = np.array(soc) - np.cumsum(current_c)[:, None] * dt_s / HOUR_S / np.array(size)
    keep = np.exp(-dt_s / 120)
    slow_c = lfilter([1 - keep], [1, -keep], current_c)[:, None]
    drop_v = np.array(ohm_ah) * current_c[:, None] + 0.06 * slow_c
    voltage_v = np.interp(true_soc, *CURVES[chemistry]) - drop_v * (1 + 5 * ("lead" in chemistry))
    return Recording(
        1.78e9 + dt_s * np.arange(len(current_c)),
        random.normal(voltage_v, 0.0007).round(3),
        random.normal(CAPACITY_AH * current_c, 0.02).round(2),
        np.full(len(current_c), celsius),
        true_soc,
    )


def hours(log):
    return (log.time_s - log.time_s[0]) / HOUR_S


def run(log, profile="lfp", **settings):
    return replay(
        log, every_sample=True, **{"capacity_ah": CAPACITY_AH, **settings}, profile=profile
    )


def cells_with(outcome, alarm):
    return {event.cell for event in outcome.raised.get(alarm, ())}


def first_hour(outcome, alarm):
    return (outcome.raised[alarm][0].time_s - outcome.estimates["time_s"][0]) / HOUR_S


def bad_misses(outcome):
    """The share of estimates whose status is ok, with the truth over 5 points outside."""
    estimates, soc = outcome.estimates, outcome.true_soc
    beyond = np.maximum(estimates["soc_low"] - soc, soc - estimates["soc_high"])
    return np.mean((beyond > 0.05) & (estimates["status"] == OK))

"""A solar house on a string of LFP cells, simulated with nothing of the product's model.

Each cell has two electrodes with their own potentials, diffusion and Butler-Volmer kinetics, and
can lose lithium. The graphite potential is that of Chen et al. 2020 and the LFP potential that of
Afshar et al. 2017. Charge is in rated capacities.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from testbed.logs import DAY_S, Floats, Recording

ANODE, CATHODE, FULL_LITHIATION = 1.14, 1.18, 0.015
"""Each electrode's capacity, and what stays in the cathode of a full cell."""
EMPTY_LITHIUM = 0.012


class House(NamedTuple):
    days: int = 7
    cells: int = 1
    capacity_ah: float = 280.0
    absorption_v: float = 3.5
    depth: float = 0.45
    """The usual night's discharge."""
    lithium_loss: float = 0.0
    """Over the whole run."""
    seasons: bool = False
    balancer_c: float = 0.0
    imbalance: float = 0.003
    """The sigma of the cells' charge at the start."""
    period_s: float = 30.0
    seed: int = 0


@numba.njit(cache=True)
def _voltage(anode: float, cathode: float, branch: float, rate: float, kelvin: float) -> float:
    x, y = max(anode, 1e-4), min(max(cathode, -0.002), 0.999)
    graphite = 1.9793 * math.exp(-39.3631 * x) + 0.2482 - 0.0909 * math.tanh(29.8538 * (x - 0.1234))
    graphite -= 0.04478 * math.tanh(14.9159 * (x - 0.2769)) + 0.0205 * math.tanh(
        30.4444 * (x - 0.6103)
    )
    lfp = 3.4277 - 0.020269 * y + 2.0 * math.exp(-150 * y) - 0.9 * math.exp(-30 * (1 - y))
    exchange = 0.4 * math.exp(-5000 * (1 / kelvin - 1 / 298.15))
    kinetic = 2 * 8.617e-5 * kelvin * math.asinh(rate / (2 * exchange))
    entropic = (1e-4 if x > 0.61 else 0.3e-4) * (kelvin - 298.15)
    return lfp - graphite + 0.011 * branch + entropic - kinetic - 0.06 * rate


@numba.njit(cache=True)
def _run(
    house: House, demand: Floats, kelvin: Floats, lithium: Floats, left: Floats
) -> tuple[Floats, Floats, Floats]:
    steps, hours = len(demand), house.period_s / 3600
    volts, charge, rates = (
        np.empty((steps, house.cells)),
        np.empty((steps, house.cells)),
        np.empty(steps),
    )
    branch = lag = 0.0
    for k in range(steps):
        slowness = math.exp(3500 * (1 / kelvin[k] - 1 / 298.15))
        low, high, rate = demand[k], 0.002, demand[k]
        for attempt in range(
            14
        ):  # The charger holds the string's voltage, and the BMS each cell's.
            lagging = lag + (rate - lag) * -math.expm1(-hours / 0.4)
            for cell in range(house.cells):
                held = left[cell] - rate * hours
                anode = (held + EMPTY_LITHIUM - 0.05 * slowness * lagging) / ANODE
                cathode = (
                    FULL_LITHIATION + (lithium[k] - held + 0.02 * slowness * lagging) / CATHODE
                )
                volts[k, cell] = _voltage(anode, cathode, branch, rate, kelvin[k])
            over = volts[k].mean() > house.absorption_v or volts[k].max() > 3.65
            if demand[k] >= 0 or (attempt == 0 and not over) or attempt == 13:
                break
            low, high = (rate, high) if over else (low, rate)
            rate = (low + high) / 2
        if rate > 0 and left.min() < 0.08:  # The inverter gives up.
            rate = 0.0
        lag += (rate - lag) * -math.expm1(-hours / 0.4)
        branch += (-np.sign(rate) - branch) * -math.expm1(-abs(rate) * hours / 0.04)
        left -= rate * hours + (lithium[max(k - 1, 0)] - lithium[k])
        bled = (volts[k] > 3.42) & (volts[k] > volts[k].min() + 0.01)
        left -= house.balancer_c * hours * bled
        rates[k], charge[k] = rate, left
    return volts, rates, charge


def simulate(house: House) -> tuple[Recording, Floats]:
    """What a true sensor reads, and the capacity over the rating at each sample."""
    random = np.random.default_rng(house.seed)
    time_s = np.arange(0, house.days * DAY_S, house.period_s)
    day, hour = (time_s // DAY_S).astype(int), time_s % DAY_S / 3600
    summer = house.seasons * -np.cos(2 * np.pi * time_s / (365 * DAY_S))
    minutes = (time_s // 300).astype(int)
    bursts = 0.2 * (random.random(minutes[-1] + 1) < 0.03)[minutes]
    load = (house.depth / 15 - 0.006) * random.uniform(0.8, 1.2, house.days)[day] + bursts
    weather = np.where(random.random(house.days) < 0.15, 0.55, 1.0) * random.uniform(
        0.9, 1.3, house.days
    )
    clouds = random.uniform(0.7, 1.0, minutes[-1] + 1)[minutes]
    daylight = np.sin(np.pi * np.clip((hour - 12) / (11 + 2 * summer) + 0.5, 0, 1))
    sun = 0.45 * house.depth * (1 + 0.1 * summer) * daylight * weather[day] * clouds * 1.15
    temperature_c = 21 + 9 * summer + 2 * np.sin(2 * np.pi * (hour - 9) / 24)
    capacity = 1 - house.lithium_loss * time_s / time_s[-1]
    left = 0.6 + random.normal(0, house.imbalance, house.cells)
    volts, rates, charge = _run(house, load - sun, temperature_c + 273.15, capacity, left)
    volts = np.round(random.normal(volts + random.normal(0, 0.002, house.cells), 0.0005), 3)
    soc = np.clip(charge / capacity[:, None], 0, 1)
    return Recording(time_s, volts, rates * house.capacity_ah, temperature_c, soc), capacity

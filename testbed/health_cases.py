"""The measured and simulated cases on which health is scored, given what an owner knows."""

from collections.abc import Iterator

import numpy as np

from bms_service.pipeline.results import Estimates
from bms_service.telemetry.log import Log
from testbed import ageing_cells, logs, scoring, solar_plant
from testbed.ageing_cells import Life
from testbed.logs import DAY_S, LIVES, Floats, Recording
from testbed.scenarios import DATA

PARTIAL = [name for name in LIVES if name.startswith(("nasa", "calce_cs2", "arts"))]
WORN = 0.9
USED_AH, USED_EMPTY_V, USED_EVERY = 2.5, 2.5, 15


def recording(log: Log) -> Recording:
    unknown = np.full((len(log.time_s), 1), np.nan)
    return Recording(log.time_s, log.voltage_v[:, None], log.current_a, log.temperature_c, unknown)


def as_logged(life: Life) -> Log:
    """Without the rows that a tester adds at the very end of each discharge."""
    log = life.log
    dt_s = np.diff(log.time_s, prepend=-np.inf)
    return ageing_cells.keep(
        log, ~((dt_s < 0.95 * np.median(dt_s)) & (log.current_a > 0.1 * life.rated_ah))
    )


def used_cells() -> Iterator[tuple[str, Recording, float]]:
    """Each used A123 cell above SoH 0.5, as a BMS that opens at 2.5 V leaves it, and its SoH."""
    for folder in sorted((DATA / "ageing" / "a123_used").iterdir()):
        log = logs.read_life(folder, 0.0)
        drawn = logs.drawn_ah(log)
        began = int(np.flatnonzero(np.isfinite(log.soc[:, 0]))[0])
        opened = began + int(np.argmax(log.voltage_v[began:, 0] < USED_EMPTY_V))
        delivered_ah = drawn[opened] - drawn[:opened].min()
        below = (np.arange(len(drawn)) >= opened) & (log.current_a > 0)
        if delivered_ah > 0.5 * USED_AH:
            yield folder.name, log.rows(~below), delivered_ah / USED_AH


def stopped_at(log: Recording, stop_soc: float) -> Recording:
    """A used cell's log at one sample in 30 s, with the discharge stopped at this SoC."""
    stopped = np.flatnonzero(log.soc[:, 0] < stop_soc)
    if len(stopped):  # It is next seen on charge, at about that SoC.
        drawn, row = logs.drawn_ah(log), np.arange(len(log.time_s))
        log = log.rows((row < stopped[0]) | ((row > stopped[-1]) & (drawn < drawn[stopped[0]])))
    return log.rows(slice(None, None, USED_EVERY))


def used_cell(log: Recording, stop_soc: float = -np.inf) -> Estimates:
    return scoring.run(stopped_at(log, stop_soc), profile="lfp", capacity_ah=USED_AH)[:, 0]


def used_string(names: list[str], cycles: int = 2) -> Recording:
    """The cells' charges aligned at their ends, then their discharges until the first is empty."""
    cells = {name: log for name, log, _ in used_cells() if name in names}
    began = {
        name: int(np.flatnonzero(np.isfinite(log.soc[:, 0]))[0]) for name, log in cells.items()
    }
    rows = min(int(np.isfinite(log.soc).sum()) for log in cells.values())
    parts = [cells[name].rows(slice(began[name] - 30, began[name] + rows)) for name in names]
    first, volts = parts[0], np.hstack([part.voltage_v for part in parts])
    time_s = (first.time_s + DAY_S / 4 * np.arange(cycles)[:, None]).ravel()
    current_a, temperature_c = (
        np.tile(first.current_a, cycles),
        np.tile(first.temperature_c, cycles),
    )
    volts = np.tile(volts, (cycles, 1))
    return Recording(time_s, volts, current_a, temperature_c, np.full(volts.shape, np.nan))


def solar_year(lithium_loss: float, seed: int, days: int = 365) -> tuple[Estimates, Floats]:
    """The estimate at each midnight, by a biased sensor, and the true capacity then."""
    house = solar_plant.House(days, lithium_loss=lithium_loss, seasons=True, period_s=60, seed=seed)
    log, capacity = solar_plant.simulate(house)
    log = log._replace(current_a=1.01 * log.current_a + 0.004 * house.capacity_ah)
    rows = scoring.run(log, profile="lfp", capacity_ah=house.capacity_ah)[:, 0]
    midnight = log.time_s % DAY_S == 0
    return rows[midnight], capacity[midnight]

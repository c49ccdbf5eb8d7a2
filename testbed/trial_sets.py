"""Every trial of the scoreboard, in sets."""

import functools
import importlib.util
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from bms_service.calibration.ageing.fit_life import fit_ageing
from bms_service.calibration.fit.fit_profile import fit_profile
from bms_service.cell.profile import Profile, load_profile, save_profile
from bms_service.telemetry.log import Log
from testbed import ageing_cells, health_cases, logs, scenarios, solar_plant
from testbed.ageing_cells import DELAY_S, END_OF_LIFE, UNSCORED_CYCLES, Life
from testbed.families import family_profile
from testbed.logs import DAY_S, LIVES
from testbed.scenarios import CELLS, DATA, FITTED
from testbed.trials import Trial, trial_of

POPULATION = DATA.parent / "population.py"
MEMBERS = {cell.folder: name for name, cell in CELLS.items()}
FADE_WINDOW = 3


def _saved(profile: Profile, folder: Path, name: str) -> str:
    save_profile(profile, folder / f"{name}.toml")
    return str(folder / f"{name}.toml")


@functools.cache
def left_out(name: str, folder: Path) -> str:
    """The path of the profile of a measured cell's family, derived afresh without that cell."""
    return _saved(family_profile(CELLS[name].chemistry, leave_out=name), folder, f"not-{name}")


def _catalogued(folder: Path, simulated: bool) -> Iterator[Trial]:
    for entry in logs.catalogue():
        if entry.group.startswith("simulated") != simulated:
            continue
        settings, log = entry.settings, entry.read()
        if entry.group in MEMBERS:
            settings = settings | {"profile": left_out(MEMBERS[entry.group], folder), "learn": True}
        cell = int(np.argmax(np.isfinite(log.soc).sum(axis=0)))
        log = log._replace(voltage_v=log.voltage_v[:, cell:])
        soc = np.where(log.time_s >= log.time_s[0] + entry.settling_s, log.soc[:, cell], np.nan)
        trial = trial_of(entry.group, entry.name, settings, log, soc=soc)
        yield trial._replace(healthy=entry.healthy, counted_ah=entry.counted_ah)


def fitted(folder: Path) -> Iterator[Trial]:
    """Files that `bms fit` did not see, spoiled in each way, and one drive with a wrong rating."""
    for name, cell in FITTED.items():
        fit_logs = [scenarios.load(cell, file) for file in cell.fit]
        profile = fit_profile(fit_logs, load_profile(cell.chemistry), cell.capacity_ah)
        settings = {"profile": _saved(profile, folder, name)}
        lead = cell.chemistry == "lead-acid"
        for file in cell.test + cell.further:
            for scenario in scenarios.SCENARIOS[: 4 if lead else None]:  # Lead's rows are sparse.
                group = f"fitted {name}{'' if file in cell.test else ', further'}: {scenario}"
                runs = scenarios.spoil(scenarios.load(cell, file), scenario, cell.capacity_ah)
                for number, log in enumerate(runs):
                    scored = log.time_s >= log.time_s[0] + scenarios.SETTLING_S
                    if lead:
                        scored &= log.current_a > 0.1 * log.current_a.max()
                    soc = np.where(scored, log.soc_ref, np.nan)
                    recording = health_cases.recording(log)
                    yield trial_of(group, f"{file} {number}", settings, recording, soc=soc)
        for file in cell.drives:
            for sensor in "clean", "cheap":
                (log,) = scenarios.spoil(scenarios.load(cell, file), sensor, cell.capacity_ah)
                truth = np.r_[np.full(len(log.time_s) - 1, np.nan), cell.capacity_ah]
                for rating in 0.8, 1.2:
                    rated = settings | {"capacity_ah": rating * cell.capacity_ah}
                    group, recording = f"one drive {name}: {sensor}", health_cases.recording(log)
                    yield trial_of(group, f"{file} {rating}", rated, recording, capacity_ah=truth)


def _life_trial(
    group: str, name: str, settings: dict[str, object], life: Life, log: Log, first: int = 0
) -> Trial:
    """From just after discharge `first` - 1, at each discharge down to the end of life."""
    number = np.arange(len(life.soh))
    scored = (life.soh >= END_OF_LIFE) & (number >= first + UNSCORED_CYCLES)
    scored &= number <= life.crossing(END_OF_LIFE)
    begin_s = life.end_time_s[first - 1] + DELAY_S if first else -np.inf
    recording = health_cases.recording(log).rows(begin_s < log.time_s)
    rows = np.searchsorted(recording.time_s, life.end_time_s[scored] + DELAY_S)
    rows = np.minimum(rows, len(recording.time_s) - 1)
    soh, fade = np.full((2, len(recording.time_s)), np.nan)
    soh[rows] = life.capacity_ah[scored] / settings["capacity_ah"]
    first_ah = np.median(life.capacity_ah[first : first + FADE_WINDOW])
    fade[rows] = np.maximum(1 - life.capacity_ah[scored] / first_ah, 0)
    return trial_of(group, name, settings, recording, soh=soh, fade_ratio=fade)


def health(folder: Path) -> Iterator[Trial]:
    """Lives from full discharges, from partial cycles, and with a sibling's fit; and used cells."""
    for name, (profile, nameplate_ah, empty_v) in LIVES.items():
        life = ageing_cells.load(name)
        settings = {"profile": profile, "capacity_ah": nameplate_ah, "empty_v": empty_v}
        log = health_cases.as_logged(life) if profile == "lfp" else life.log
        yield _life_trial("full", name, settings, life, log)._replace(healthy=name != "ornl_leaf")
        if name not in health_cases.PARTIAL:
            continue
        log, worn = ageing_cells.partial(life), life.crossing(health_cases.WORN)
        ratings = {"label": nameplate_ah, "low": 0.9 * life.rated_ah, "high": 1.1 * life.rated_ah}
        for first in (0, worn) if worn + 10 < life.crossing(END_OF_LIFE) else (0,):
            for rating, rated_ah in ratings.items():
                rated, run = settings | {"capacity_ah": rated_ah}, "worn" if first else "new"
                yield _life_trial(f"partial {name}", f"{run}, {rating}", rated, life, log, first)

    @functools.cache
    def aged(name: str) -> str:
        life = ageing_cells.load(name)
        fit = fit_ageing(life.log, load_profile("li-ion"), life.rated_ah, ageing_cells.EMPTY_V)
        return _saved(fit.profile, folder, f"aged-{name}")

    for name, siblings in ageing_cells.SIBLINGS.items():
        life = ageing_cells.load(name)
        for spoil in ageing_cells.partial, ageing_cells.window:
            for sibling in siblings:
                settings = {"profile": aged(sibling), "capacity_ah": life.rated_ah}
                group = f"sibling {spoil.__name__}"
                yield _life_trial(group, f"{name} from {sibling}", settings, life, spoil(life))

    for name, log, soh in health_cases.used_cells():
        for group, stop_soc in ("used to 2.5 V", -np.inf), ("used to SoC 0.3", 0.3):
            seen = health_cases.stopped_at(log, stop_soc)
            truth = np.r_[np.full(len(seen.time_s) - 1, np.nan), soh]
            settings = {"profile": "lfp", "capacity_ah": health_cases.USED_AH}
            yield trial_of(group, name, settings, seen, soh=truth)


def simulated(folder: Path) -> Iterator[Trial]:
    """The shared cases, and solar years of LFP on a plant with two electrodes."""
    yield from _catalogued(folder, simulated=True)
    for loss in 0.0, 0.15, 0.3:
        house = solar_plant.House(365, lithium_loss=loss, seasons=True, period_s=60, seed=0)
        log, capacity = solar_plant.simulate(house)
        log = log._replace(current_a=1.01 * log.current_a + 0.004 * house.capacity_ah)
        soh = np.where((log.time_s % DAY_S == 0) & (log.time_s >= 14 * DAY_S), capacity, np.nan)
        truths = {"soc": log.soc[:, 0] + 0 * soh, "soh": soh, "fade_ratio": 1 - soh}
        settings = {"profile": "lfp", "capacity_ah": house.capacity_ah}
        yield trial_of("simulated year", f"losing {loss}", settings, log, **truths)


def owners(first_seed: int, count: int) -> Iterator[Trial]:
    """Simulated owners, looked at as the population's own script does."""
    spec = importlib.util.spec_from_file_location("population", POPULATION)
    if "population" not in sys.modules:
        sys.modules["population"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["population"])
    population = sys.modules["population"]
    for seed in range(first_seed, first_seed + count):
        owner = population.draw(seed)
        time_s, _, _, _, soc, soh = owner.log
        looks_s = np.arange(time_s[0] + 1, time_s[-1], population.LOOK_EVERY_S)
        rows = np.unique(np.searchsorted(time_s, looks_s)) - 1
        rows = rows[time_s[rows] > time_s[0] + population.SETTLING_DAYS * DAY_S]
        if owner.event in ("halved", "doubled"):
            since_s = time_s[rows] - owner.event_s
            rows = rows[(since_s < 0) | (since_s > population.GRACE_DAYS * DAY_S)]
        late = time_s[rows] > time_s[rows[-1]] - 15 * DAY_S
        truth = {"soc": soc[rows], "soh": np.where(late, soh[rows], np.nan)}
        quiet, kind = owner.event == "none", f"{owner.chemistry}, {owner.use}"
        settings = {"profile": owner.chemistry, "capacity_ah": owner.rated}
        group, name = f"owners: {kind if quiet else owner.event}", f"{seed} {kind}"
        yield Trial(group, name, settings, owner.log[:4], rows, truth, quiet)


SETS: dict[str, Callable[[Path], Iterator[Trial]]] = {
    "soc": functools.partial(_catalogued, simulated=False),
    "fitted": fitted,
    "health": health,
    "simulated": simulated,
    "owners": lambda _: owners(0, 400),
}
"""Each takes a folder for the profiles that it makes."""
MEASURED = ("soc", "fitted", "health")

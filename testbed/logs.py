"""Every measured and simulated log with a known answer, and what its owner would know of it."""

import functools
import gzip
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.scenarios import DATA

Floats = NDArray[np.float64]

CASES = DATA.parent / "cases" / "cells"
DAY_S = 86400.0
STUDER_AH = {"site1": 600, "site2": 1900, "site3_2019": 800, "site4_110ah": 110}
SOUND_DAYS = 700
"""The first of those banks begins to fail after this."""
LOWEST_SOH = 0.6
"""A life log is scored until the cell is this worn."""


class Recording(NamedTuple):
    """One string. The voltage and the true SoC have a column for each cell."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats
    soc: Floats
    """NaN where the truth is unknown."""

    def rows(self, chosen: Any) -> "Recording":
        return Recording(*(column[chosen] for column in self))


class Entry(NamedTuple):
    group: str
    name: str
    settings: dict[str, Any]
    """The chemistry, the nameplate, the series count and the cut-off: nothing measured."""
    read: Callable[[], Recording]
    healthy: bool = True
    """Neither its sensors nor its wiring have a fault."""
    settling_s: float = 600.0
    counted_ah: tuple[float, float, float] | None = None
    """As in `trials.Trial`."""


@functools.lru_cache(maxsize=4)
def table(path: Path) -> dict[str, Floats]:
    """A CSV file's numeric columns, by header. An empty field is NaN."""
    raw = path.read_bytes()
    header, _, body = (gzip.decompress(raw) if path.suffix == ".gz" else raw).partition(b"\n")
    names = header.decode().strip().split(",")
    body = body.replace(b",,", b",nan,").replace(b",,", b",nan,").replace(b",\n", b",nan\n")
    numeric = [index for index, name in enumerate(names) if name != "pack"]
    columns = np.loadtxt(body.splitlines(), delimiter=",", usecols=numeric, ndmin=2).T
    return {names[index]: column.copy() for index, column in zip(numeric, columns, strict=True)}


def read(path: Path) -> Recording:
    columns = table(path)
    unknown = np.full(len(columns["time_s"]), np.nan)
    cells = int(columns["cell"].max()) if "cell" in columns else 1
    time_s, voltage_v, current_a, temperature_c, soc = (
        columns.get(name, unknown).reshape(-1, cells)
        for name in ("time_s", "voltage_v", "current_a", "temperature_c", "soc_ref")
    )
    return Recording(time_s[:, 0], voltage_v, current_a[:, 0], temperature_c[:, 0], soc)


def with_cheap_sensor(log: Recording, capacity_ah: float, seed: int = 0) -> Recording:
    """Current: gain +1 %, offset 0.02C, noise 0.005C. Voltage: 2 mV of noise, in steps of 4 mV."""
    random = np.random.default_rng(seed)
    return log._replace(
        current_a=1.01 * log.current_a + capacity_ah * random.normal(0.02, 0.005, len(log.time_s)),
        voltage_v=0.004 * np.round(random.normal(log.voltage_v, 0.002) / 0.004),
    )


def read_life(folder: Path, lowest_soh: float = LOWEST_SOH) -> Recording:
    """A life log. The truth is known in each full discharge: the share of it that is to come.

    Where a slow test gives the capacity, the count from full is taken over that.
    """
    log, ends = read(folder / "life.csv.gz"), table(folder / "capacity.csv")
    slow_ah = drawn_ah(read(slow))[-1] if (slow := folder / "ocv_25c.csv").exists() else None
    drawn, soc = drawn_ah(log), log.soc.copy()
    capacities = ends["capacity_ah"]
    usual = np.array([np.median(capacities[max(k - 7, 0) : k + 8]) for k in range(len(capacities))])
    last = np.flatnonzero(usual >= lowest_soh * usual[0])[-1]
    rows = np.searchsorted(log.time_s, ends["end_time_s"][: last + 1], side="right")
    for begin, end, capacity_ah, usual_ah in zip([0, *rows], rows, capacities, usual, strict=False):
        left_ah = drawn[end - 1] - drawn[begin:end]
        before = np.flatnonzero(left_ah >= 0.995 * capacity_ah)
        # A discharge that is far short of its neighbours did not start full.
        if len(before) and capacity_ah > 0.95 * usual_ah:
            depth_ah = capacity_ah - left_ah[before[-1] :]
            soc[begin + before[-1] : end, 0] = np.minimum(
                1 - depth_ah / (slow_ah or capacity_ah), 1
            )
    return log._replace(soc=soc).rows(slice(rows[-1] + 200))


def drawn_ah(log: Recording) -> Floats:
    dt_s = np.diff(log.time_s, prepend=log.time_s[0])
    return np.cumsum(log.current_a * np.where(dt_s < 1500, dt_s, 0)) / 3600


def _read_bank() -> Recording:
    columns, truth = table(CASES / "bank.csv.gz"), table(CASES / "bank.truth.csv.gz")
    time_s, cells = columns["time_s"], range(1, 17)
    return Recording(
        time_s,
        np.transpose([columns[f"cell_voltage_{cell}"] for cell in cells]),
        columns["current_a"],
        columns["temperature_c"],
        np.transpose([np.interp(time_s, truth["time_s"], truth[f"soc_{cell}"]) for cell in cells]),
    )


def _read_overkill() -> Recording:
    """It delivers 82.7 Ah until its fourth cell is empty, so only that cell's SoC is known."""
    log = read(DATA / "field" / "overkill_4s" / "cycle.csv.gz")
    log = log.rows((log.voltage_v > 0).all(axis=1))
    drawn, soc = drawn_ah(log), log.soc.copy()
    empty = int(np.argmin(log.voltage_v[:, 3]))
    full = int(np.argmin(drawn[:empty]))
    soc[full:empty, 3] = (drawn[empty] - drawn[full:empty]) / (drawn[empty] - drawn[full])
    return log._replace(soc=soc)


def _read_test(path: Path) -> Recording:
    """Lead-acid's reference holds only on discharge, as does that of a slow test whose charge
    does not bring it back to full: its charge balance is open by more than a tenth."""
    log = read(path)
    if "lead_acid" in path.parent.name or path.stem == "ocv_25c":
        discharging = log.current_a > 0.1 * log.current_a.max()
        return log._replace(soc=np.where(discharging[:, None], log.soc, np.nan))
    return log


def _home() -> Iterator[Entry]:
    runs: dict[str, Callable[[Recording], Recording]] = {
        "plain": lambda log: log,
        "later start": lambda log: log.rows(log.time_s > log.time_s[0] + 60.3 * DAY_S),
        "cheap": lambda log: with_cheap_sensor(log, 50),
        "told 70 Ah": lambda log: log,
        "5 min": lambda log: log.rows(slice(None, None, 9)),
        "gaps": lambda log: log.rows(log.time_s % DAY_S // 3600 != 22),
    }
    for module in 1, 2, 5:
        path = DATA / "field" / "pylontech_home" / f"module{module}.csv.gz"
        for run, spoil in runs.items():
            rated_ah = 70 if run == "told 70 Ah" else 50
            yield Entry(
                "pylontech_home",
                f"module{module} {run}",
                {"profile": "lfp", "capacity_ah": rated_ah, "cells_in_series": 15},
                lambda path=path, spoil=spoil: spoil(read(path)),
                settling_s=14 * DAY_S,
                counted_ah=(45.0, 50.0, 55.0),
            )


def _vehicles() -> Iterator[Entry]:
    for name, profile, rated_ah, cells in ("1", "li-ion", 150, 91), ("9", "lfp", 645, 180):
        settings = {"profile": profile, "capacity_ah": rated_ah, "cells_in_series": cells}
        path = DATA / "field" / "scut_ev" / f"vehicle{name}.csv.gz"
        yield Entry("scut_ev", f"vehicle{name}", settings, functools.partial(read, path))
    settings = {"profile": "lfp", "capacity_ah": 90}
    yield Entry("overkill_4s", "cycle", settings, _read_overkill)


def _lead_acid_in_service() -> Iterator[Entry]:
    for name, rated_ah in STUDER_AH.items():
        settings = {"profile": "lead-acid", "capacity_ah": rated_ah, "cells_in_series": 4}
        reader = functools.partial(_read_studer, name)
        counted_ah = (0.7 * rated_ah, rated_ah, 1.3 * rated_ah)
        healthy = name != "site4_110ah"
        yield Entry("studer_lead_acid", name, settings, reader, healthy, 14 * DAY_S, counted_ah)
    for path in sorted((DATA / "field" / "libresolar_homes").glob("*.csv.gz")):
        settings = {"profile": "lead-acid", "capacity_ah": 17}
        name = path.name.removesuffix(".csv.gz")
        yield Entry("libresolar_homes", name, settings, functools.partial(read, path))


def _read_studer(name: str) -> Recording:
    """While the bank is sound. Its reference holds where the count between full charges closed."""
    path = DATA / "field" / "studer_lead_acid" / f"{name}.csv.gz"
    log, closed = read(path), np.abs(table(path).get("soc_ref_open", np.nan)) < 0.05
    log = log._replace(soc=np.where(closed, log.soc[:, 0], np.nan)[:, None])
    return log.rows(log.time_s < log.time_s[0] + SOUND_DAYS * DAY_S)


def _laboratory() -> Iterator[Entry]:
    for folder, profile, rated_ah in (
        ("panasonic_18650pf", "li-ion", 2.9),
        ("calce_inr18650_20r", "li-ion", 2.0),
        ("ornl_leaf", "li-ion", 33.1),
        ("plett_a123", "lfp", 2.3),
        ("kawakita_a123_26650", "lfp", 2.5),
        ("shi_lfp_plateau", "lfp", 1.2),
        ("sulzer_lead_acid_12v", "lead-acid", 17),
    ):
        settings = {"profile": profile, "capacity_ah": rated_ah}
        settings |= {"empty_v": 3.0} if folder == "ornl_leaf" else {}
        for path in sorted((DATA / "charge" / folder).glob("*.csv")):
            yield Entry(folder, path.stem, settings, functools.partial(_read_test, path))
    for folder, profile, rated_ah in (
        ("hina_sodium", "sodium-ion", 10),
        ("mit_agm_100ah", "agm", 100),
    ):
        (path,) = (DATA / "cycles" / folder).glob("*.csv.gz")
        settings = {"profile": profile, "capacity_ah": rated_ah}
        yield Entry(folder, "cycles", settings, functools.partial(read, path))


LIVES = {
    # The chemistry, the nameplate and the cut-off.
    "nasa_b0005": ("li-ion", 2.0, 2.7),
    "nasa_b0018": ("li-ion", 2.0, 2.7),
    "nasa_b0025": ("li-ion", 2.0, 2.7),
    "nasa_b0029": ("li-ion", 2.0, 2.7),
    "calce_cs2_35": ("li-ion", 1.1, 2.7),
    "calce_cs2_36": ("li-ion", 1.1, 2.7),
    "calce_cs2_38": ("li-ion", 1.1, 2.7),
    "arts_30q_1": ("li-ion", 3.0, 2.5),
    "arts_30q_2": ("li-ion", 3.0, 2.5),
    "dmegc_r1": ("li-ion", 2.6, 2.5),
    "dmegc_r2": ("li-ion", 2.6, 2.5),
    "calce_k2_016": ("lfp", 2.6, 2.0),
    "ornl_leaf": ("li-ion", 33.1, 3.0),
}


def _lives() -> Iterator[Entry]:
    for name, (profile, rated_ah, empty_v) in LIVES.items():
        settings = {"profile": profile, "capacity_ah": rated_ah, "empty_v": empty_v}
        reader = functools.partial(read_life, DATA / "ageing" / name)
        yield Entry("life", name, settings, reader, healthy=name != "ornl_leaf")
    for folder in sorted((DATA / "ageing" / "a123_used").iterdir()):
        if table(folder / "capacity.csv")["capacity_ah"][0] >= LOWEST_SOH * 2.5:
            settings = {"profile": "lfp", "capacity_ah": 2.5}
            reader = functools.partial(read_life, folder)
            yield Entry("a123_used", folder.name, settings, reader)


def _simulated() -> Iterator[Entry]:
    changes: dict[str, dict[str, Any]] = {
        "false-full": {"cells_in_series": 16},
        "worn-lfp-once": {"capacity_ah": 100},
        "freezing-charge": {"capacity_ah": 100},
        "fridge": {"capacity_ah": 100},
        "plug-in-jump": {"profile": "li-ion", "capacity_ah": 1.82},
        "tap-offset": {"profile": "li-ion", "capacity_ah": 60},
        "current-wrap": {"profile": "li-ion", "capacity_ah": 3},
        "lead-cold-charge": {"profile": "lead-acid", "capacity_ah": 200, "cells_in_series": 4},
        "sodium-ion": {"profile": "sodium-ion", "capacity_ah": 220},
        "lto": {"profile": "lto", "capacity_ah": 40},
    }
    faulty = "loose-tap tap-offset unseen-discharge false-zeros current-wrap late-sign"
    faulty += " freezing-charge lfp-under-voltage"
    for path in sorted(CASES.glob("*.csv.gz")):
        name = path.name.removesuffix(".csv.gz")
        if name != "bank.truth":
            settings = {"profile": "lfp", "capacity_ah": 280} | changes.get(name, {})
            reader = _read_bank if name == "bank" else functools.partial(read, path)
            yield Entry("simulated", name, settings, reader, healthy=name not in faulty.split())


ORDINARY_LIFE = {
    # The chemistry, the rating, the series count, and whether its sensors and wiring are sound.
    "lfp-float": ("lfp", 200, 4, True),
    "rest-after-full": ("lfp", 500, 4, True),
    "winter-storage": ("lfp", 100, 4, True),
    "voltage-error": ("lfp", 280, 16, True),
    "held-at-80": ("lfp", 280, 16, True),
    "frozen-values": ("lfp", 280, 16, False),
    "parallel-dropout": ("lfp", 560, 16, False),
    "battery-added": ("lfp", 280, 16, False),
    "rating-before": ("lfp", 100, 1, False),
    "heater": ("lfp", 100, 4, False),
    "ups-worn": ("li-ion", 3, 1, True),
    "lead-boat": ("agm", 200, 1, True),
    "lead-equalise": ("lead-acid", 220, 1, True),
    "lead-undercharge": ("lead-acid", 400, 1, False),
}


def _ordinary_life() -> Iterator[Entry]:
    for name, (profile, rated_ah, cells, healthy) in ORDINARY_LIFE.items():
        settings = {"profile": profile, "capacity_ah": rated_ah, "cells_in_series": cells}
        reader = functools.partial(read, CASES.parent / "life" / f"{name}.csv.gz")
        yield Entry("simulated life", name, settings, reader, healthy)


def catalogue() -> list[Entry]:
    measured = *_home(), *_vehicles(), *_lead_acid_in_service(), *_laboratory(), *_lives()
    return [*measured, *_simulated(), *_ordinary_life()]

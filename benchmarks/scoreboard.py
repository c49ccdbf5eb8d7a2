"""Score the default pipeline on every log, given only what its owner knows.

    python -m benchmarks.scoreboard [soc | health] [--only PATTERN] [--each] [--no-learning]

A cell that is a member of a built-in family is scored on that family derived afresh without it.
"""

import argparse
import functools
import re
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from bms_service.cell.profile import save_profile
from testbed import ageing_cells, health_cases, logs, scoring, solar_plant
from testbed.families import family_profile
from testbed.logs import DAY_S, LIVES, Entry
from testbed.scenarios import CELLS, DATA
from testbed.scoring import Score

MEMBERS = {cell.folder: name for name, cell in CELLS.items()}
POOLED = {"a123_used", "ornl_leaf", "kawakita_a123_26650", *MEMBERS}
"""Many short logs of one kind, which share a row unless `--each` is given."""
Row = tuple[str, bool, Score]
"""A name, whether it was held out of tuning, and its score."""


@functools.cache
def left_out(name: str, folder: Path) -> str:
    save_profile(family_profile(CELLS[name].chemistry, leave_out=name), folder / f"{name}.toml")
    return str(folder / f"{name}.toml")


def soc_rows(entries: list[Entry], folder: Path, learn: bool, each: bool) -> Iterator[Row]:
    for entry in entries:
        settings, log = entry.settings | {"learn": learn}, entry.read()
        if entry.group in MEMBERS:
            settings["profile"] = left_out(MEMBERS[entry.group], folder)
        rows = scoring.run(log, **settings)
        if entry.group == "scut_ev":
            _describe_vehicle(entry, log, rows)
        elif np.isfinite(truth := scoring.truth_of(entry, log, rows)).any():
            pooled = entry.group in POOLED and not each
            name = entry.group if pooled else f"{entry.group} {entry.name}"
            if entry.group == "pylontech_home":
                name += f" ({rows['capacity_ah'][-1, 0]:.1f} Ah)"
            yield name, entry.held_out, scoring.score_soc(rows, truth)


def _describe_vehicle(entry: Entry, log: logs.Recording, rows: np.ndarray) -> None:
    """The device's own SoC is no reference, but it does show when it was parked or full."""
    device = logs.table(DATA / "field" / entry.group / f"{entry.name}.csv.gz")["device_soc"]
    still = np.mean(scoring.parked_moves(log, rows, device) <= 0.03)
    full = np.mean(rows["soc"][device == device.max(), 0] >= 0.95)
    width = 100 * np.nanmean(rows["soc_high"] - rows["soc_low"])
    print(
        f"{entry.name}: within 3 points across {still:.0%} of parked gaps, 95 or more in", end=" "
    )
    print(f"{full:.0%} of the device's fullest samples, mean width {width:.1f}")


def plant_rows() -> Iterator[Row]:
    """Strings of 16 with a shunt 0.3 A and 1 % off and a 0.6 A balancer, from the second day."""
    for seed, absorption_v in enumerate((3.42, 3.45, 3.5, 3.55)):
        house = solar_plant.House(
            14, 16, absorption_v=absorption_v, balancer_c=0.6 / 280, seed=seed
        )
        log = solar_plant.simulate(house)[0]
        log = log._replace(current_a=1.01 * log.current_a + 0.3)
        rows, later = scoring.run(log, profile="lfp", capacity_ah=280), log.time_s > DAY_S
        yield (
            f"plant: 16 cells to {absorption_v} V",
            True,
            scoring.score_soc(rows[later], log.soc[later]),
        )


def health_rows(only: str) -> Iterator[Row]:
    for name in (name for name in LIVES if re.search(only, f"full {name}")):
        life, (profile, rated_ah, empty_v, held_out) = ageing_cells.load(name), LIVES[name]
        log = health_cases.as_logged(life) if "k2" in name else life.log
        found = health_cases.score_life(life, log, rated_ah, profile=profile, empty_v=empty_v)
        yield f"full {name} (fade {found.fade_error:.3f})", held_out, found.soh
    for name in (name for name in health_cases.PARTIAL if re.search(only, f"partial {name}")):
        found = [outcome for _, outcome in health_cases.partial_runs(name)]
        fade_error = np.mean([outcome.fade_error for outcome in found])
        yield from (
            (f"partial {name} (fade {fade_error:.3f})", LIVES[name][3], each.soh) for each in found
        )
    if re.search(only, "a123_used"):
        for index, (_, log, soh) in enumerate(health_cases.used_cells()):
            for label, stop_soc in ("to 2.5 V", -np.inf), ("to SoC 0.3", 0.3):
                last = health_cases.used_cell(log, stop_soc)[-1:]
                yield f"a123_used {label}", index % 2 == 1, scoring.score_soh(last, np.array([soh]))
    for loss in (0.0, 0.15, 0.3) if re.search(only, "solar year") else ():
        for seed in range(2):
            rows, capacity = health_cases.solar_year(loss, seed)
            error = np.abs(np.nan_to_num(rows["fade_ratio"]) - (1 - capacity))
            name = f"solar year losing {loss} (fade {error.mean():.3f}, at most {error.max():.3f})"
            yield name, seed == 1, scoring.score_soh(rows[14:], capacity[14:])


def show(title: str, rows: Iterable[Row], digits: int) -> None:
    found: dict[bool, dict[str, list[Score]]] = {False: defaultdict(list), True: defaultdict(list)}
    for name, held_out, score in rows:
        found[held_out][name].append(score)
    for held_out, heading in (True, "held out of tuning"), (False, "seen in tuning"):
        columns = "Runs | Error | Worst | Coverage | Least | Width | Bad misses | Most"
        print(f"\n| {title}, {heading} | {columns} |")
        print("|---" + "|--:" * 8 + "|")
        for name, scores in found[held_out].items():
            error, coverage, width, bad = (
                np.ma.masked_invalid(each) for each in np.transpose(scores)
            )
            sizes = (
                f"{x:.{digits}f}" if x is not np.ma.masked else "unknown"
                for x in (error.mean(), error.max(), width.mean())
            )
            mean, worst, wide = sizes
            print(
                f"| {name} | {len(scores)} | {mean} | {worst} | {coverage.mean():.0f} % |", end=" "
            )
            print(f"{coverage.min():.0f} % | {wide} | {bad.mean():.1f} % | {bad.max():.1f} % |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("soc", "health"))
    parser.add_argument("--only", default="", help="a regular expression for the logs' names")
    parser.add_argument("--each", action="store_true", help="give every log a row of its own")
    parser.add_argument("--no-learning", action="store_true", help="run with learn = false")
    options = parser.parse_args()
    if not DATA.is_dir():
        sys.exit(f"no measured data in {DATA}")
    if options.part != "health":
        entries = [e for e in logs.catalogue() if re.search(options.only, f"{e.group} {e.name}")]
        with tempfile.TemporaryDirectory() as folder:
            rows = list(soc_rows(entries, Path(folder), not options.no_learning, options.each))
        show("SoC", [*rows, *(plant_rows() if re.search(options.only, "plant") else ())], 1)
    if options.part != "soc":
        show("SoH", health_rows(options.only), 3)


if __name__ == "__main__":
    main()

"""SoC accuracy of every estimator on the measured cells: `python -m benchmarks.real_cells`.

Each cell's profile comes from `bms fit`. Each test file then goes through the pipeline of
`bms replay`, with no reference and no initial SoC.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import get_args

from bms_service.pipeline.settings import EstimatorName
from testbed.fitted_cells import fit, score_files
from testbed.scenarios import CELLS, DATA, SCENARIOS

DEFAULT = "joint-ekf"


def _cases(held_out: bool) -> list[tuple[str, tuple[str, ...], str]]:
    return [
        (name, files, scenario)
        for name, cell in CELLS.items()
        if (files := cell.held_out if held_out else cell.test)
        for scenario in SCENARIOS
        # The lead-acid log has one row a minute as it is.
        if not (cell.chemistry == "lead-acid" and scenario.startswith("sparse"))
    ]


def _row(*columns: object) -> None:
    print("|", " | ".join(map(str, columns)), "|", flush=True)


def _heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    _row("Cell", "Scenario", *columns)
    print("|---|---" + "|--:" * len(columns) + "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--default-only", action="store_true", help=f"score only {DEFAULT}")
    default_only = parser.parse_args().default_only
    if not DATA.is_dir():
        sys.exit(f"no measured data in {DATA}")

    with tempfile.TemporaryDirectory() as folder:
        profiles = {name: fit(cell, Path(folder)) for name, cell in CELLS.items()}
        for held_out, title in (False, "Test files"), (True, "Held-out files"):
            _heading(f"{title}, `{DEFAULT}`", "Mean RMSE", "Worst file", "Coverage", "Mean width")
            for name, files, scenario in _cases(held_out):
                scores = score_files(CELLS[name], files, scenario, profiles[name], DEFAULT)
                rmse, coverage, width = scores.mean(axis=0)
                worst = scores[:, 0].max()
                _row(
                    name,
                    scenario,
                    f"{rmse:.2f}",
                    f"{worst:.2f}",
                    f"{coverage:.0f} %",
                    f"{width:.1f}",
                )
        if default_only:
            return
        others = [estimator for estimator in get_args(EstimatorName) if estimator != DEFAULT]
        _heading("Test files, the other estimators: RMSE (coverage)", *(f"`{e}`" for e in others))
        for name, files, scenario in _cases(held_out=False):
            means = [
                score_files(CELLS[name], files, scenario, profiles[name], estimator).mean(axis=0)
                for estimator in others
            ]
            _row(name, scenario, *(f"{rmse:.2f} ({coverage:.0f} %)" for rmse, coverage, _ in means))


if __name__ == "__main__":
    main()

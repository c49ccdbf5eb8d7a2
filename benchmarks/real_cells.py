"""SoC accuracy of every estimator on the measured cells: `python -m benchmarks.real_cells`.

Each cell's profile comes from `bms fit`. Each test file then goes through the pipeline of
`bms replay`, with no reference and no initial SoC.
"""

import argparse
import functools
import sys
import tempfile
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from benchmarks.tables import heading, row
from bms_service.pipeline.settings import EstimatorName
from testbed.fitted_cells import fit, score_files
from testbed.scenarios import DATA, FITTED, SCENARIOS

DEFAULT = "joint-ekf"


def _cases(names: list[str], further: bool) -> list[tuple[str, tuple[str, ...], str]]:
    return [
        (name, files, scenario)
        for name in names
        if (files := FITTED[name].further if further else FITTED[name].test)
        for scenario in SCENARIOS
        # The lead-acid log has one row a minute as it is.
        if not (FITTED[name].chemistry == "lead-acid" and scenario.startswith("sparse"))
    ]


def report(names: list[str], default_only: bool, folder: Path) -> None:
    fitted = functools.cache(lambda name: fit(FITTED[name], folder))

    def scores(
        name: str, files: tuple[str, ...], scenario: str, estimator: str = DEFAULT
    ) -> NDArray[np.float64]:
        return score_files(FITTED[name], files, scenario, fitted(name), estimator)

    for further, title in (False, "Test files"), (True, "Further files"):
        heading(title, "Scenario", "Mean RMSE", "Worst file", "Coverage", "Mean width")
        for name, files, scenario in _cases(names, further):
            each = scores(name, files, scenario)
            (rmse, coverage, width), worst = each.mean(axis=0), each[:, 0].max()
            row(name, scenario, f"{rmse:.2f}", f"{worst:.2f}", f"{coverage:.0f} %", f"{width:.1f}")
    if default_only:
        return
    others = [estimator for estimator in get_args(EstimatorName) if estimator != DEFAULT]
    heading("Test files: RMSE (coverage)", "Scenario", *(f"`{e}`" for e in others))
    for name, files, scenario in _cases(names, further=False):
        means = [scores(name, files, scenario, estimator).mean(axis=0) for estimator in others]
        row(name, scenario, *(f"{rmse:.2f} ({coverage:.0f} %)" for rmse, coverage, _ in means))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=FITTED, action="append")
    parser.add_argument("--default-only", action="store_true", help=f"score only {DEFAULT}")
    options = parser.parse_args()
    if not DATA.is_dir():
        sys.exit(f"no measured data in {DATA}")
    with tempfile.TemporaryDirectory() as folder:
        report(options.only or list(FITTED), options.default_only, Path(folder))


if __name__ == "__main__":
    main()

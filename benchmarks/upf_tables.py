"""Tables 2 and 4 of Liu et al. 2018: `python -m benchmarks.upf_tables`."""

from benchmarks.tables import heading, row
from testbed.upf_study import FILTERS, SETUPS, STUDIES, measure


def main() -> None:
    heading("Cell, set-up", "Filter", "Mean error", "Maximum error", "Width", "Coverage")
    for cell, study in STUDIES.items():
        for name, figures in study.printed.items():
            row(f"{cell}, as printed", name, *(f"{x:.4f}" for x in figures), "")
        for setup in SETUPS:
            for name in FILTERS:
                *sizes, coverage = measure(cell, setup, name)
                row(f"{cell}, {setup}", name, *(f"{x:.4f}" for x in sizes), f"{coverage:.0%}")


if __name__ == "__main__":
    main()

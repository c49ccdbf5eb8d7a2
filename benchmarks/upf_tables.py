"""Tables 2 and 4 of Liu et al. 2018: `python -m benchmarks.upf_tables`."""

import numpy as np

from testbed.upf_study import FILTERS, STUDIES, measure


def main() -> None:
    print("| Cell | Filter | Noise | Mean error | Maximum error | Interval width |")
    print("|---" * 6 + "|")
    for cell, study in STUDIES.items():
        runs = {"Fitted": measure(cell, True), "Tabled": measure(cell, False)}
        for name in FILTERS:
            rows = {"(paper)": np.array(study.printed[name])}
            rows |= {noise: runs[noise][name] for noise in runs}
            for noise, figures in rows.items():
                print(f"| {cell} | {name} | {noise} |", *(f"{x:.4f} |" for x in figures))


if __name__ == "__main__":
    main()

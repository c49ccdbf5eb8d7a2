"""The simulation studies of Kim et al. 2015: `python -m benchmarks.rtls_studies`."""

import numpy as np

from testbed.rtls_study import METHODS, filtered_soc_study, noisy_soc_study


def main() -> None:
    studies = {
        "1: noisy SoC, constant 5 Ah": noisy_soc_study(np.full(86, 5.0), 0.999),
        "1: noisy SoC, 10 Ah less 2.5 mAh an update": noisy_soc_study(
            10 - 0.0025 * np.arange(800), 0.98
        ),
        "2: SoC from an EKF, constant 5 Ah": filtered_soc_study(),
    }
    names = [*METHODS, "Dual EKF"]
    print("| RMSE, Ah |", " | ".join(names), "|\n|---|" + "---|" * len(names))
    for study, errors in studies.items():
        cells = (f"{errors[name]:.3f}" if name in errors else "" for name in names)
        print(f"| {study} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()

"""The simulation studies of Kim et al. 2015: `python -m benchmarks.rtls_studies`."""

import numpy as np

from benchmarks.tables import heading, row
from testbed.rtls_study import METHODS, filtered_soc_study, noisy_soc_study


def main() -> None:
    fading_ah = 10 - 0.0025 * np.arange(800)
    studies = {
        "Noisy SoC, constant 5 Ah": noisy_soc_study(np.full(86, 5.0), 0.999),
        "Noisy SoC, fading from 10 to 8 Ah": noisy_soc_study(fading_ah, 0.98),
        "The same, with no forgetting": noisy_soc_study(fading_ah, 1.0),
        "SoC from an EKF, constant 5 Ah": filtered_soc_study(),
    }
    names = [*METHODS, "Dual EKF"]
    heading("RMSE, Ah", *names)
    for study, errors in studies.items():
        row(study, *(f"{errors[name]:.3f}" if name in errors else "" for name in names))


if __name__ == "__main__":
    main()

"""Derive the built-in profiles: the mean and the spread of a family of real cells.

python -m benchmarks.chemistries [NAME...]               # Rewrites bms_service/cell/profiles/.
python -m bms_service.calibration.hinf_table [NAME...]   # The gain tables are tied to the profiles.
"""

import sys
from pathlib import Path

import numpy as np

from bms_service.cell.profile import CHEMISTRIES, save_profile
from testbed.families import CURVE_SOC, family_profile

PROFILES = Path(__file__).parents[1] / "bms_service" / "cell" / "profiles"


def main() -> None:
    print("| Profile | OCV spread at SoC 0.1, 0.5, 0.9 (mV) |\n|---|---|")
    for chemistry in (each for each in CHEMISTRIES if each in (sys.argv[1:] or CHEMISTRIES)):
        profile = family_profile(chemistry)
        save_profile(profile, PROFILES / f"{chemistry}.toml")
        spread = np.interp((0.1, 0.5, 0.9), CURVE_SOC, profile.curves.ocv_sigma_v)
        millivolts = ", ".join(f"{1000 * value:.0f}" for value in spread)
        print(f"| `{chemistry}` | {millivolts} |")


if __name__ == "__main__":
    main()

"""`hinf` beside filterpy and `joint-mhe` beside CasADi."""

from pathlib import Path

import numpy as np

from benchmarks.yardstick import best_us, filterpy_us, paired
from bms_service.cell.gain_table import build_gains
from bms_service.cell.model import build_model
from bms_service.cell.profile import load_profile
from bms_service.estimators.others import hinf
from bms_service.estimators.others.mhe import joint as joint_mhe
from bms_service.estimators.others.mhe.solver import SOC
from testbed.mhe_casadi import SOLVERS, CasadiMhe, arguments_of
from testbed.mhe_windows import windows
from testbed.papers_cells import run_kernels, steps_of
from testbed.scenarios import CELLS, cheap, load

CELL = CELLS["Panasonic"]
EVERY = 50  # CasADi solves one window in this many.


def report(profile_path: Path) -> None:
    profile = load_profile(profile_path)
    model = build_model(profile, CELL.capacity_ah)
    steps = steps_of(cheap(load(CELL, "la92_25c"), CELL.capacity_ah), CELL.capacity_ah)
    steps["capacity_sigma_ah"] = 0.02 * CELL.capacity_ah
    gains = build_gains(profile, model)
    print("| Kernel | CPU us a sample | Peer | Its CPU us | Ratio | Largest difference in SoC |")
    print("|---|--:|---|--:|--:|--:|")
    ours_us, peer_us, ratio = paired(
        lambda: best_us(lambda: run_kernels(hinf, model, steps, (np.nan, 0.0), gains), len(steps)),
        lambda: filterpy_us(100),
    )
    print(f"| `hinf` | {ours_us:.3f} | filterpy's EKF | {peer_us:.1f} | {ratio:.0f} | |")
    unsolved, ours = zip(*windows(model, steps, EVERY), strict=True)
    problems = [arguments_of(window, model) for window in unsolved]
    for name in SOLVERS:
        peer = CasadiMhe(name)
        theirs = np.array([peer.solve(problem) for problem in problems])
        apart = np.abs(theirs - np.array(ours))[..., SOC].max()
        ours_us, peer_us, ratio = paired(
            lambda: best_us(lambda: run_kernels(joint_mhe, model, steps), len(steps), 1),
            lambda p=peer: best_us(lambda: [p.solver(**one) for one in problems], len(problems), 1),
            rounds=9,
        )
        print(
            f"| `joint-mhe` | {ours_us:.1f} | CasADi with {name} | {peer_us:.0f} | {ratio:.0f} "
            f"| {apart:.0e} in {len(problems)} windows |"
        )

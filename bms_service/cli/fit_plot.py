"""The picture of a fit: the curve that it found, and the error that it left."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bms_service.atomic import write_atomically
from bms_service.calibration.fit.observations import Array, Observations
from bms_service.cell.profile import Profile

MOST_POINTS = 5000
"""For each log."""
MOST_LABELS = 10


def plot_fit(
    path: Path, profile: Profile, parts: Sequence[tuple[str, Observations]], errors_v: list[Array]
) -> None:
    figure = Figure(figsize=(10, 8), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    for (name, rows), error_v in zip(parts, errors_v, strict=True):
        shown = slice(None, None, 1 + len(error_v) // MOST_POINTS)
        above.plot(rows.soc[shown], rows.voltage_v[shown], ".", markersize=1.5, alpha=0.4)
        label = " " + name.replace("$", r"\$")  # Neither mathematics nor a hidden "_label".
        below.plot(rows.soc[shown], 1e3 * error_v[shown], ".", markersize=1.5, label=label)

    curves = profile.curves
    ocv_v, doubt_v = np.array(curves.ocv_v), 2 * np.array(curves.ocv_sigma_v)
    above.plot(curves.soc, ocv_v, "k", label="Fitted OCV")
    above.fill_between(
        curves.soc, ocv_v - doubt_v, ocv_v + doubt_v, color="k", alpha=0.2, label="Its 95 % band"
    )
    above.set(ylabel="Voltage (V)")
    above.legend(loc="lower right")
    reach_mv = 1.5e3 * np.quantile(np.abs(np.concatenate(errors_v)), 0.98) + 1
    below.set(xlabel="SoC", ylabel="Measured minus fitted (mV)", ylim=(-reach_mv, reach_mv))
    if len(parts) <= MOST_LABELS:
        figure.legend(handles=below.lines, loc="outside lower center", ncols=4, markerscale=6)
    for axes in above, below:
        axes.grid(alpha=0.3)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    write_atomically(path, image.getvalue())

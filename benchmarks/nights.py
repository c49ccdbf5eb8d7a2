"""The night's forecast beside a baseline, and the track record beside the truth, on field logs.

python -m benchmarks.nights

Both forecasts are made each dusk, and scored against the deepest draw of the next 16 hours. The
baseline is the median of the last seven nights, and its interval the range of the last 14.
"""

import sys

from testbed.nights import HOME, SITES, forecast_scores, record_scores, run
from testbed.scenarios import DATA


def main() -> None:
    if not DATA.is_dir():
        sys.exit(f"no measured data in {DATA}")
    print("| Log | Nights | Not forecast | Mean miss | Covered | The baseline's | Covered |")
    print("|---" + "|--:" * 6 + "|")
    records = []
    for name, settings in SITES.items():
        found = run(name)
        count, unknown, scores = forecast_scores(found, settings["capacity_ah"])
        figures = " | ".join(f"{miss:.2f} | {covered:.1f} %" for miss, covered in scores)
        print(f"| {name} | {count} | {unknown} | {figures} |", flush=True)
        if settings is HOME:
            figures = " | ".join(f"{ours:.2f} | {true:.2f}" for ours, true in record_scores(found))
            records.append(f"| {name} | {len(found.spans)} | {figures} |")
    print("\n| Log | Counts | Our track record | Our RMSE | The device's record | Its RMSE |")
    print("|---" + "|--:" * 5 + "|", *records, sep="\n")


if __name__ == "__main__":
    main()

import csv

import numpy as np

from bms_service.outputs.csv_estimates import COLUMNS, format_rows
from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.results import CHOICES, NUMBERS, blank_estimates
from bms_service.telemetry.roster import Roster


def test_every_field_is_exact_whether_or_not_it_repeats():
    random, roster = np.random.default_rng(1), Roster()
    for name in ("1", "Zo\u00eb, the long one" * 5, "null"):
        roster.enrol("p", name)
    estimates = blank_estimates(2000)
    odd = [np.nan, 0.0, -0.0, 1.0, -1.2345678901234567e-123, -0.000012345678901234567, 5e-324]
    for name in NUMBERS:
        values = random.normal(size=1000) * 10.0 ** random.integers(-20, 20, 1000)
        values = np.where(random.random(1000) < 0.4, random.choice(odd, 1000), values)
        estimates[name] = values[np.sort(random.integers(0, 1000, 2000))]
    for name, count in {"cell": 3, "alarms": 8, "status": 3, "profile": 3}.items():
        estimates[name] = random.integers(0, count, 2000)

    lines = bytes(format_rows(estimates, roster)).decode().splitlines()
    for row, estimate in zip(csv.DictReader(lines, COLUMNS), estimates, strict=True):
        found = [float(row[name] or "nan") for name in NUMBERS]
        assert np.array_equal(found, [estimate[name] for name in NUMBERS], equal_nan=True)
        assert row["cell"] == roster.names[estimate["cell"]][1]
        assert row["status"] == CHOICES["status"][estimate["status"]]
        assert row["alarms"].split() == list(alarm_names(int(estimate["alarms"])))


def test_new_columns_follow_the_first_releases():
    assert COLUMNS[24:32] == (
        "max_charge_w",
        "status",
        "profile",
        "learning",
        "alarms",
        "fade_ratio",
        "fade_ratio_low",
        "fade_ratio_high",
    )

"""One short test of a cell, to be written in any format and found again."""

import re
import shlex
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pytest

from bms_service.cli.file_options import table_options

START = datetime(2026, 3, 14, 23, 40)
START_S = 1773531600


class Row(NamedTuple):
    n: int
    t: int
    v: float
    i: float
    """Positive on discharge."""
    step_t: int
    at: datetime

    @property
    def c(self):
        """Positive on charge."""
        return 0.0 - self.i

    @property
    def size(self):
        return abs(self.i)

    def mode(self, rest, discharge, charge):
        return discharge if self.i > 0 else charge if self.i else rest


def cycle(steps=((4, 0), (30, 1.5), (6, 0), (30, -1.0), (4, 0)), period_s=30):
    rows, ocv_v = [], 4.0
    for count, current_a in steps:
        for k in range(count):
            ocv_v -= current_a * 0.003
            n, time_s = len(rows), len(rows) * period_s
            voltage_v, at = round(ocv_v - 0.04 * current_a, 3), START + timedelta(seconds=time_s)
            rows.append(Row(n + 1, time_s, voltage_v, current_a, (k + 1) * period_s, at))
    return rows


CYCLE = cycle()


def written(header, line, rows=CYCLE):
    return "".join(f"{text}\n" for text in [header, *map(line, rows)] if text is not None)


def hms(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def assert_is(result, rows=CYCLE, start_s=None):
    found = np.array([row[:3] for row in result.rows])
    assert start_s is None or found[0, 0] == pytest.approx(start_s, abs=0.01, rel=0)
    found[:, 0] -= found[0, 0]
    assert found == pytest.approx(np.array([(r.t, r.v, r.i) for r in rows]), abs=0.002)
    assert not result.skipped


def advised(text):
    """The file options in a message, as a user would paste them."""
    flags = re.findall(r"--(column|time-format|period-s) ('[^']*'|\S*[^\s.])", text)
    given = {name: [shlex.split(v)[0] for n, v in flags if n == name] for name, _ in flags}
    period_s = float(given["period-s"][0]) if "period-s" in given else None
    time_format = given.get("time-format", [None])[0]
    inverted = "add --invert-current" in text
    return table_options(given.get("column"), inverted, period_s, time_format)._asdict()

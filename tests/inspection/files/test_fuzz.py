"""Whatever a file holds, reading it gives finite samples or one clear error."""

import contextlib
import math
import random

import pytest

from bms_service.errors import UserError
from tests.inspection.files.reading import read
from tests.inspection.files.test_formats import EXPORTS, OTHERS
from tests.inspection.files.test_history import history
from tests.inspection.files.test_recordings import TIMED, TOPIC, UNTIMED, json_line, recorder_row
from tests.inspection.files.test_tables import AS_SAVED

SEEDS = [
    *AS_SAVED.values(),
    *(content[:900] for content in (EXPORTS | OTHERS).values()),
    "Date,Time,pack,cell,Voltage,Current\n14/03/2026,1:02:03 PM,p,a,3.7,1\n1/3/26,1:02,p,b,3.7,1",
    "time,cell 1,cell 2,current,soc_ref\n2026-03-14T10:20:30Z,3.7,3.6,1,0.5\n",
    history(cell_1_voltage=[(0, 3.9), (9, 3.8)], current=[(0, 1), (5, "unknown"), (9, 2)]),
    f"{json_line(1)}\n{json_line('2026-03-14T10:20:30.250000Z+0100')}\n",
    f"{TOPIC} {TIMED}\n" * 3,
    recorder_row(UNTIMED) * 3,
]
PIECES = [
    *(bytes([byte]) for byte in b"\0\n\r\t \"',;.-+e:/{}[]0\xff"),
    *(b"1e308", b"1e999", b"inf", b"nan", b"9" * 400, b"0001-01-01T00:00+23:00", b"99:99"),
    *("²٣½".encode(), b"\xef\xbb\xbf", b"\\ud800", b"[" * 2000, b"cell", b"voltage", b"time,"),
]
OPTIONS = [{}, {}, {}, {"period_s": 1}, {"time_format": "%d/%m/%Y %H:%M"}]
OPTIONS += [{"columns": (("time", "1"), ("voltage", "2"), ("current", "3"))}]


def mutant(chance):
    seed = chance.choice(SEEDS)
    data = bytearray(seed.encode() if isinstance(seed, str) else seed)
    for _ in range(chance.randint(1, 4)):
        start = chance.randrange(len(data) + 1)
        elsewhere = bytes(data[chance.randrange(len(data) + 1) :][: chance.randrange(30)])
        new = chance.choice([b"", elsewhere, chance.choice(PIECES), chance.choice(PIECES)])
        data[start : start + chance.choice([0, 0, 1, 3, 20])] = new
    return bytes(data)


def check(folder, content, options):
    with contextlib.suppress(UserError):
        result = read(folder, content, **options)
        assert result.said
        for row in result.rows:
            assert all(math.isfinite(value) for value in row if value is not None), content


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damaged_files(tmp_path):
    chance = random.Random(1)
    for _ in range(600):
        check(tmp_path, mutant(chance), chance.choice(OPTIONS))

"""Tables grow in place where they can, and by a copy where a caller holds a row."""

import numpy as np
import pytest

from bms_service.pipeline.state.pool import Pool


@pytest.mark.parametrize("holding", [False, True])
def test_growing_keeps_old_rows_and_zeroes_new_ones(holding):
    pool, held = Pool(np.dtype([("n", "i8"), ("padding", "u1", (1001,))])), []
    for number in range(5000):
        assert pool.take() == number and pool.rows["n"][number] == 0
        pool.rows["n"][number] = number + 1
        if holding:
            held.append(pool.rows[number])
    assert (pool.rows["n"][:5000] == np.arange(1, 5001)).all()
    assert [row["n"] for row in held] == list(range(1, len(held) + 1))

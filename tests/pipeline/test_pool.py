import numpy as np

from bms_service.pipeline.state.pool import Pool


def test_growing_keeps_old_rows_and_zeroes_new_ones():
    pool = Pool(np.dtype([("n", "i8"), ("padding", "u1", (1001,))]))
    for number in range(5000):
        assert pool.take() == number and pool.rows["n"][number] == 0
        pool.rows["n"][number] = number + 1
    assert (pool.rows["n"][:5000] == np.arange(1, 5001)).all()

from typing import Annotated

import numpy as np
import pytest
from numpy.typing import NDArray

from bms_service.jit import kernel
from bms_service.records import Floats, Int32, Rows, Struct


class Bin(Struct):
    seen: bool
    charge_ah: float


class Meter(Struct):
    count: int
    row: Int32
    latest: Bin
    covariance: Annotated[Floats, 2, 3]
    marks: Annotated[NDArray[np.uint32], 5]
    bins: Annotated[Rows[Bin], 4]


def test_the_dtype_is_the_one_that_would_be_written_by_hand():
    bin_ = np.dtype([("seen", "?"), ("charge_ah", "f8")], align=True)
    fields = [("count", "i8"), ("row", "i4"), ("latest", bin_), ("covariance", "f8", (2, 3))]
    fields += [("marks", "u4", (5,)), ("bins", bin_, (4,))]
    assert Meter.dtype == np.dtype(fields, align=True)


def test_inherited_fields_come_first():
    class Timed(Bin):
        time_s: float

    assert Timed.dtype.names == ("seen", "charge_ah", "time_s")


def test_an_array_without_a_shape_is_refused():
    with pytest.raises(TypeError, match=r"Shapeless\.volts"):

        class Shapeless(Struct):
            volts: Floats


def test_a_kernel_changes_the_row_in_place():
    @kernel
    def count(meter: Meter) -> None:
        meter.bins[2].charge_ah += 1.5

    meters = np.zeros(2, Meter.dtype)
    count(meters[1])
    assert meters["bins"]["charge_ah"][:, 2].tolist() == [0.0, 1.5]

"""Rows of numbers and texts as CSV, in compiled code.

orjson writes the shortest exact decimal ten times faster than `repr`. It is given only the numbers
that differ from the row above, and the rest are copied from that row.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from bms_service.jit import inlined, kernel

Bytes: TypeAlias = NDArray[np.uint8]
Bits: TypeAlias = NDArray[np.uint64]
Indices: TypeAlias = NDArray[np.int64]

MAX_NUMBER_BYTES = 25  # With its comma, as in -1.2345678901234567e-123.
COMMA, NEWLINE, LOWER_N = b",\nn"


def join_rows(
    numbers: Bits, layout: Sequence[int], texts: Sequence[bytes], chosen: Indices
) -> memoryview:
    """`numbers` holds the bits of doubles, and NaN gives an empty field.

    Each item of `layout` is a column of `numbers`, or ~n for `texts[chosen[n, row]]`.
    """
    columns = np.array(layout, np.int64)
    new = np.empty(len(numbers) * len(columns), np.uint64)
    new = new[: _gather_new(numbers, columns, new)]
    decimals = orjson.dumps(new.view(np.float64), option=orjson.OPT_SERIALIZE_NUMPY)
    lengths = np.array([len(text) for text in texts], np.int64)
    out = np.empty(len(numbers) * len(columns) * MAX_NUMBER_BYTES + lengths[chosen].sum(), np.uint8)
    size = _write(
        numbers,
        columns,
        np.frombuffer(decimals[1:-1] + b",", np.uint8),
        np.frombuffer(b"".join(texts), np.uint8),
        np.append(0, np.cumsum(lengths)),
        chosen,
        np.zeros((len(columns), 2), np.uint64),
        out,
    )
    return out[:size].data


@kernel
def _gather_new(numbers: Bits, columns: Indices, new: Bits) -> int:
    count = 0
    for row in range(len(numbers)):
        for column in columns:
            if column >= 0 and (row == 0 or numbers[row, column] != numbers[row - 1, column]):
                new[count] = numbers[row, column]
                count += 1
    return count


@kernel
def _write(
    numbers: Bits,
    columns: Indices,
    decimals: Bytes,
    texts: Bytes,
    bounds: Indices,
    chosen: Indices,
    spans: Bits,
    out: Bytes,
) -> int:
    """`spans` is room for where in `decimals` each column's last number starts and stops."""
    # Unsigned indices spare the test for a negative one at every byte.
    one = np.uint64(1)
    at = read = np.uint64(0)
    for row in range(len(numbers)):
        for field in range(len(columns)):
            column = columns[field]
            if column < 0:
                text = chosen[~column, row]
                at = _copy(texts, np.uint64(bounds[text]), np.uint64(bounds[text + 1]), out, at)
            elif row > 0 and numbers[row, column] == numbers[row - 1, column]:
                at = _copy(decimals, spans[field, 0], spans[field, 1], out, at)
            elif decimals[read] == LOWER_N:
                spans[field, 1] = spans[field, 0]
                read += np.uint64(len("null,"))
            else:
                spans[field, 0] = read
                while decimals[read] != COMMA:
                    out[at] = decimals[read]
                    at, read = at + one, read + one
                spans[field, 1] = read
                read += one
            out[at] = COMMA
            at += one
        out[at - one] = NEWLINE
    return int(np.int64(at))


@inlined
def _copy(source: Bytes, start: np.uint64, stop: np.uint64, out: Bytes, at: np.uint64) -> np.uint64:
    while start < stop:
        out[at] = source[start]
        at, start = at + np.uint64(1), start + np.uint64(1)
    return at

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

Bits: TypeAlias = NDArray[np.uint64]
Indices: TypeAlias = NDArray[np.int64]

MAX_NUMBER_BYTES = 25  # With its comma, as in -1.2345678901234567e-123.
COMMA, NEWLINE, LOWER_N, LOW_BYTE, ONE = map(np.uint64, b",\nn\xff\x01")
EACH_BYTE = np.uint64(0x0101010101010101)
PADDING = bytes(32)  # Whole words are read and written past the end of a field.


def join_rows(
    numbers: Bits, layout: Sequence[int], texts: Sequence[bytes], chosen: Indices
) -> memoryview:
    """`numbers` holds the bits of doubles, and NaN gives an empty field.

    Each item of `layout` is a column of `numbers`, or ~n for `texts[chosen[n, row]]`.
    """
    columns = np.array(layout, np.int64)
    new = np.empty(len(numbers) * len(columns) + len(PADDING), np.uint64)
    count = _gather_new(numbers, columns, new)
    new[count:][: len(PADDING)] = 0  # So that the last number too is followed by a comma, and more.
    values = new[: count + len(PADDING)].view(np.float64)
    decimals = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)
    lengths = np.array([len(text) for text in texts], np.int64)
    room = len(numbers) * len(columns) * MAX_NUMBER_BYTES + lengths[chosen].sum()
    out = np.empty(room + len(PADDING), np.uint8)
    size = _write(
        numbers,
        columns,
        _at_every_byte(decimals),
        _at_every_byte(b"".join(texts) + PADDING),
        np.append(0, np.cumsum(lengths)),
        chosen,
        np.zeros((len(columns), 2), np.uint64),
        _at_every_byte(out.data),
    )
    return out[:size].data


def _at_every_byte(data: bytes | memoryview) -> Bits:
    """A view of the eight bytes that start at each byte, to search and copy eight at a time."""
    return np.ndarray(len(data) - 7, "<u8", data, strides=1)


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
    decimals: Bits,
    texts: Bits,
    bounds: Indices,
    chosen: Indices,
    spans: Bits,
    out: Bits,
) -> int:
    """`spans` is room for where each column's last number starts in `decimals`, and its length."""
    # Unsigned indices spare the test for a negative one.
    at, read = np.uint64(0), ONE
    for row in range(len(numbers)):
        for field in range(len(columns)):
            column = columns[field]
            if column < 0:
                text = chosen[~column, row]
                start, length = np.uint64(bounds[text]), np.uint64(bounds[text + 1] - bounds[text])
                for offset in range(0, bounds[text + 1] - bounds[text], 8):
                    out[at + np.uint64(offset)] = texts[start + np.uint64(offset)]
            else:
                if row == 0 or numbers[row, column] != numbers[row - 1, column]:
                    length = _length(decimals, read)
                    spans[field, 0] = read
                    spans[field, 1] = 0 if decimals[read] & LOW_BYTE == LOWER_N else length
                    read += length + ONE
                start, length = spans[field, 0], spans[field, 1]
                for offset in (0, 8, 16):
                    out[at + np.uint64(offset)] = decimals[start + np.uint64(offset)]
            out[at + length] = COMMA
            at += length + ONE
        out[at - ONE] = NEWLINE
    return int(np.int64(at))


@inlined
def _length(decimals: Bits, start: np.uint64) -> np.uint64:
    """The bytes before the next comma."""
    length = np.uint64(0)
    while True:
        word = decimals[start + length] ^ (EACH_BYTE * COMMA)
        zeros = (word - EACH_BYTE) & ~word & (EACH_BYTE << np.uint64(7))
        if zeros:
            # Count the whole bytes below the lowest one that is zero.
            below = ((zeros - ONE) & ~zeros) >> np.uint64(7) & EACH_BYTE
            return np.uint64(length + (below * EACH_BYTE >> np.uint64(56)))
        length += np.uint64(8)

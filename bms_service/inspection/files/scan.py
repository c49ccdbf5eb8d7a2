"""Split CSV text into fields and read the plain numbers among them, in one compiled pass.

Whatever is not a plain number is left as a span of the text, for Python to look at.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bms_service.jit import inlined, kernel

Text: TypeAlias = NDArray[np.uint8]

FIELD = np.dtype(
    [
        ("number", "f8"),  # NaN unless the field is a plain number.
        ("start", "i4"),
        ("stop", "i4"),
    ]
)
ROW = np.dtype(
    [
        ("start", "i4"),
        ("stop", "i4"),
        ("line", "i4"),  # Counted from 0 in this text.
        ("width", "i4"),  # How many fields it has.
        ("filled", "i4"),  # The same, without the empty ones at its end.
    ]
)

NEWLINE, TAB, SPACE, QUOTE, PLUS, MINUS, ZERO, NINE, LOWER_E, UPPER_E = b'\n\t "+-09eE'
POWERS_OF_TEN = np.array([float(10**n) for n in range(23)])  # All that a double holds exactly.
MAX_MANTISSA = 10**17  # One more digit still fits 64 bits, and later ones are below rounding.
MAX_QUOTED_BYTES = 1000  # A quote that is not closed by then is a stray one.
FNV_PRIME = np.uint64(0x100000001B3)
FNV_BASIS = np.uint64(0xCBF29CE484222325)


@kernel
def scan(
    text: Text,
    delimiter: int,
    decimal_mark: int,
    slots: NDArray[np.int64],
    rows: NDArray[np.void],
    fields: NDArray[np.void],
) -> int:
    """Fill `rows` and `fields[slots[column], row]`, and return how many rows are not empty.

    `fields` must be zeroed. A column whose slot is negative is passed over.
    """
    count = at = line = 0
    while at < len(text):
        row = rows[count]
        row.start, row.line, row.width, row.filled = at, line, 0, 0
        for slot in range(len(fields)):
            fields[slot, count].number = math.nan
        while True:
            start, stop, at, lines = _next_field(text, at, delimiter)
            line += lines
            if stop > start:
                row.filled = row.width + 1
                if row.width < len(slots) and slots[row.width] >= 0:
                    field = fields[slots[row.width], count]
                    field.start, field.stop = start, stop
                    field.number = _number(text, start, stop, decimal_mark)
            row.width += 1
            at += 1
            if at > len(text) or text[at - 1] == NEWLINE:
                break
        row.stop = at - 1
        line += 1
        count += row.filled > 0
    return count


@kernel
def mix_in(text: Text, fields: NDArray[np.void], digests: NDArray[np.uint64]) -> None:
    """Add one field of each row to that row's FNV-1a hash, so that equal names can be grouped."""
    for row in range(len(fields)):
        digest = (digests[row] ^ FNV_BASIS) * FNV_PRIME
        for at in range(fields[row].start, fields[row].stop):
            digest = (digest ^ text[at]) * FNV_PRIME
        digests[row] = digest


@inlined
def _next_field(text: Text, at: int, delimiter: int) -> tuple[int, int, int, int]:
    """The span without padding or quotes, where the field ends, and the line breaks inside."""
    while at < len(text) and _is_padding(_byte(text, at), delimiter):
        at += 1
    start = at
    if at < len(text) and text[at] == QUOTE:
        closing, end, lines = _closing_quote(text, at + 1, delimiter)
        if closing > 0:
            return start + 1, closing, end, lines
    while at < len(text) and _byte(text, at) != delimiter and _byte(text, at) != NEWLINE:
        at += 1
    stop = at
    while stop > start and _is_padding(_byte(text, stop - 1), delimiter):
        stop -= 1
    return start, stop, at, 0


@kernel
def _closing_quote(text: Text, at: int, delimiter: int) -> tuple[int, int, int]:
    """Where the quote closes (0 if it does not), where its field ends, and the line breaks."""
    limit = min(len(text), at + MAX_QUOTED_BYTES)
    lines = 0
    while at < limit:
        lines += text[at] == NEWLINE
        if text[at] == QUOTE:
            end = at + 1
            while end < len(text) and _is_padding(text[end], delimiter):
                end += 1
            if end == len(text) or text[end] == delimiter or text[end] == NEWLINE:
                return at, end, lines
            if text[at + 1] != QUOTE:
                break
            at += 1
        at += 1
    return 0, 0, 0


@inlined
def _byte(text: Text, at: int) -> int:
    """An unsigned index spares the test for a negative one."""
    return int(np.int64(text[np.uint64(at)]))


@inlined
def _is_padding(byte: int, delimiter: int) -> bool:
    return byte == SPACE or (byte == TAB and delimiter != TAB)


@inlined
def _number(text: Text, at: int, stop: int, decimal_mark: int) -> float:
    sign = -1.0 if text[at] == MINUS else 1.0
    at += text[at] == MINUS or text[at] == PLUS
    mantissa = exponent = digits = 0
    in_fraction = False
    while at < stop:
        byte = _byte(text, at)
        if ZERO <= byte <= NINE:
            digits += 1
            if mantissa < MAX_MANTISSA:
                mantissa = mantissa * 10 + byte - ZERO
                exponent -= in_fraction
            else:
                exponent += not in_fraction
        elif byte == decimal_mark and not in_fraction:
            in_fraction = True
        else:
            break
        at += 1
    if at < stop:
        if not (text[at] == LOWER_E or text[at] == UPPER_E) or not 2 <= stop - at <= 5:
            return math.nan
        direction = -1 if text[at + 1] == MINUS else 1
        at += 1 + (text[at + 1] == MINUS or text[at + 1] == PLUS)
        digits *= at < stop
        power = 0
        for place in range(at, stop):
            digits *= ZERO <= text[place] <= NINE
            power = power * 10 + int(np.int64(text[place]) - ZERO)
        exponent += direction * power
    if digits == 0 or abs(exponent) >= len(POWERS_OF_TEN):
        return math.nan
    if exponent > 0:
        return sign * mantissa * POWERS_OF_TEN[exponent] if mantissa < 2**53 else math.nan
    return sign * _divide(mantissa, POWERS_OF_TEN[-exponent])


@kernel
def _divide(mantissa: int, power: float) -> float:
    """mantissa / power, rounded as `float()` does, though the mantissa has over 53 bits."""
    rounded = float(mantissa)
    quotient = rounded / power
    if mantissa < 2**53:
        return quotient
    # Dekker's exact product gives the remainder of the division.
    q_high, q_low = _halves(quotient)
    p_high, p_low = _halves(power)
    product = quotient * power
    error = ((q_high * p_high - product) + q_high * p_low + q_low * p_high) + q_low * p_low
    remainder = (rounded - product) - error + (mantissa - int(rounded))
    return quotient + remainder / power


@kernel
def _halves(value: float) -> tuple[float, float]:
    spread = value * (2.0**27 + 1)
    high = spread - (spread - value)
    return high, value - high

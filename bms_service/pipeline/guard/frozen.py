"""Notice a bridge that repeats one reading under fresh times.

A live sensor's last digit flickers. How long it may stand still is learned from the sensor itself,
since a coarse one on a steady load does so for hours. A current of exactly 0 is a battery at rest.
"""

from bms_service.jit import inlined
from bms_service.records import Struct

LEAST_S = 900.0
LONGER = 6.0  # Times the longest that the current has lately stood still.
MEMORY_S = 7 * 86400.0
KNOWN_CHANGES = 30  # Of the current, before its habit is known.


class Repeats(Struct):
    changes: int
    current_s: float  # For how long the current has been the same...
    reading_s: float  # ...and the voltage too.
    longest_s: float


@inlined
def is_frozen(
    repeats: Repeats, current_a: float, same_current: bool, same_voltage: bool, dt_s: float
) -> bool:
    if not same_current or current_a == 0:
        longest_s = repeats.longest_s * max(1 - dt_s * (1 / MEMORY_S), 0.0)
        # A frozen spell must not pass whole for a habit.
        still_s = min(repeats.current_s + dt_s, max(LONGER * longest_s, LEAST_S))
        repeats.longest_s = max(longest_s, still_s)
        repeats.changes += not same_current
        repeats.current_s = repeats.reading_s = 0.0
        return False
    repeats.current_s += dt_s
    repeats.reading_s = repeats.reading_s + dt_s if same_voltage else 0.0
    repeats.longest_s = max(repeats.longest_s, repeats.current_s - repeats.reading_s)
    allowed_s = max(LONGER * repeats.longest_s, LEAST_S)
    return repeats.changes >= KNOWN_CHANGES and repeats.reading_s > allowed_s

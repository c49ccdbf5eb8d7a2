"""What the guard decides about a sample: accepted, or the index of a reason."""

from bms_service.telemetry.rejections import REASONS

REASON_NAMES = tuple(REASONS)

ACCEPTED = -1
NON_FINITE = REASON_NAMES.index("non_finite")
IMPOSSIBLE = REASON_NAMES.index("impossible")
SPIKE = REASON_NAMES.index("spike")
DUPLICATE = REASON_NAMES.index("duplicate")
OUT_OF_ORDER = REASON_NAMES.index("out_of_order")
OLD_RETAINED = REASON_NAMES.index("retained")
OLD_BACKLOG = REASON_NAMES.index("backlog")

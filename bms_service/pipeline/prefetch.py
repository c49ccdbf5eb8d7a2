"""Ask the processor for a row early. With thousands of cells, a step mostly waits for memory."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bms_service.estimators.ageing import STATE as AGEING
from bms_service.estimators.soc.joint_state import STATE as JOINT_EKF
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.state.cell_state import CELL

LINE_BYTES = 64
CACHED_CELLS = 128  # Fewer stay in the processor's cache unasked.
AHEAD = 3  # Samples: about the time that memory takes to answer.


def _at(dtype: Any, path: str) -> int:
    name, _, rest = path.partition(".")
    field, offset = dtype.fields[name]
    return int(offset) + (_at(field, rest) if rest else 0)


# The bytes that every sample touches. Memory's bandwidth is the limit, so fetch no others.
_HEAD = 0, _at(CELL, "alarms.since_s")
_STANDING = _at(CELL, "standing"), _at(CELL, "standing.usual_lag")
_GUARD = _at(CELL, "guard"), _at(CELL, "guard.clock.behind_time_s")
_METER = 0, _at(AGEING, "capacity.offset.anchored")
_SOC = 0, _at(JOINT_EKF, "covariance")
_COVARIANCE = _SOC[1], JOINT_EKF.itemsize


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(typing_context: Any, row: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.gep(builder.bitcast(arguments[0], pointer), [arguments[1]])
        builder.call(function, [address, word(0), word(2), word(1)])  # Data, into level 2.

    return types.void(row, types.intp), emit


@kernel
def _fetch(row: Record, span: tuple[int, int]) -> None:
    """A hint for these bytes of a record. It changes nothing, and is safe past the record's end."""
    start, stop = span
    for offset in range(start, stop, LINE_BYTES):
        _prefetch(row, offset)
    _prefetch(row, stop - 1)


@inlined
def fetch_ahead(tables: Record, samples: Record, index: int, turn: int) -> None:
    """Fetch a later sample's rows, in four turns between the work: all at once would stall."""
    if len(tables.cells) <= CACHED_CELLS or index + 2 * AHEAD >= len(samples):
        return
    near, far = samples[index + AHEAD].cell, tables.cells[samples[index + 2 * AHEAD].cell]
    soc_state = tables.soc_states[min(tables.cells[near].soc_row, len(tables.soc_states) - 1)]
    if turn == 0:
        _fetch(far, _HEAD)
        _fetch(far, _STANDING)
    elif turn == 1:
        _fetch(soc_state, _SOC)
        if tables.cells[near].belief.busy_next:
            _fetch(soc_state, _COVARIANCE)
    elif turn == 2:
        _fetch(tables.capacity[near], _METER)
    else:
        _fetch(far, _GUARD)

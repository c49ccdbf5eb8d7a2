"""Ask the processor for a row early. With thousands of cells, a step mostly waits for memory."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bms_service.jit import Record, kernel

LINE_BYTES = 64


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(typing_context: Any, row: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.gep(builder.bitcast(arguments[0], pointer), [arguments[1]])
        builder.call(function, [address, word(0), word(3), word(1)])  # Read, keep, as data.

    return types.void(row, types.intp), emit


@kernel
def prefetch(row: Record, start: int, stop: int) -> None:
    """A hint for these bytes of a record. It changes nothing, and is safe past the record's end."""
    for offset in range(start, stop, LINE_BYTES):
        _prefetch(row, offset)

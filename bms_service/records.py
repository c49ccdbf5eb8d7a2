"""Declare a kernel's record as a class, so that mypy and an editor see its fields.

    class Load(Struct):
        mean_a: float
        samples: Int32
        rc_current_a: Annotated[Floats, 3]
        covariance: Annotated[Floats, 4, 4]
        step: Step                          # Another Struct.
        bins: Annotated[Rows[Bin], 100]

    loads = np.zeros(cells, Load.dtype)

The class only describes the layout. At run time a record is a row of a numpy structured array,
which a kernel takes by reference. Kernels write `load.mean_a`, and Python `load["mean_a"]`.
"""

from collections.abc import Iterator
from typing import (
    Annotated,
    Any,
    ClassVar,
    Protocol,
    TypeAlias,
    TypeVar,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from numpy.typing import NDArray

# A plain `float`, `int` or `bool` is stored as float64, int64 or one byte.
Float32: TypeAlias = Annotated[float, np.float32]
Int8: TypeAlias = Annotated[int, np.int8]
Int16: TypeAlias = Annotated[int, np.int16]
Int32: TypeAlias = Annotated[int, np.int32]
UInt8: TypeAlias = Annotated[int, np.uint8]
UInt16: TypeAlias = Annotated[int, np.uint16]
UInt32: TypeAlias = Annotated[int, np.uint32]
UInt64: TypeAlias = Annotated[int, np.uint64]
Floats: TypeAlias = NDArray[np.float64]
"""Any other `NDArray[...]` can be a field too."""

Row = TypeVar("Row")


class Rows(Protocol[Row]):
    """An array of records, as a field or as a kernel's argument."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Row]: ...
    def __getitem__(self, index: int, /) -> Row: ...
    def __setitem__(self, index: int, row: Row, /) -> None: ...


class Struct:
    """A subclass's annotations, after any that it inherits, are the fields of its `dtype`."""

    dtype: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        fields = get_type_hints(cls, include_extras=True)
        del fields["dtype"]
        cls.dtype = np.dtype(
            [(name, _stored_as(hint, f"{cls.__name__}.{name}")) for name, hint in fields.items()],
            align=True,
        )


def _stored_as(hint: Any, field: str) -> np.dtype[Any]:
    if hint in (float, int, bool):
        return np.dtype({float: "f8", int: "i8", bool: "?"}[hint])
    if isinstance(hint, type) and issubclass(hint, Struct):
        return hint.dtype
    if get_origin(hint) is not Annotated:
        raise TypeError(f"{field} must be a number, a Struct or Annotated[an array, its shape]")
    kind, *details = get_args(hint)
    if kind in (float, int):
        number: np.dtype[Any] = np.dtype(details[0])
        return number
    element = get_args(kind)[-1]  # Bin in Rows[Bin], or dtype[float64] in an NDArray.
    element = element.dtype if get_origin(kind) is Rows else (get_args(element) or [element])[0]
    array: np.dtype[Any] = np.dtype((element, tuple(details)))
    return array

"""Per-cell state of charge, capacity and health from battery telemetry.

The names in `__all__` are the whole Python interface. Everything else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bms_service.cell.profile import load_profile
    from bms_service.errors import UserError
    from bms_service.runtime.monitor import Monitor

__all__ = ["Monitor", "UserError", "load_profile"]

_HOMES = {"Monitor": "runtime.monitor", "UserError": "errors", "load_profile": "cell.profile"}


def __getattr__(name: str) -> Any:
    # On first use, so that commands that need no kernels do not wait for numba.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

"""What the service asks of a refit, and what it gets back. Both travel and are stored as JSON."""

from pydantic import BaseModel, ConfigDict

from bms_service.cell.profile import Profile


class _Message(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, ser_json_bytes="base64", val_json_bytes="base64"
    )


class History(_Message):
    """One cell's part of a request."""

    segments: bytes
    """An array of `segments.SEGMENT`, oldest first."""
    profile: int
    """The profile that the cell uses now, as an index into the request's."""
    idle_c: float | None
    """What the current sensor reads when the cell seems to rest, over the rated capacity."""
    confirmed: bool
    """Two discharges have agreed on that profile."""
    size: float
    """The capacity over the rated one, as the last confirmed refit found it; at first 1."""
    size_sigma: float
    cycles_since: float
    """The discharge since then, in rated capacities."""
    cycles: float
    """And in all."""


class RefitRequest(_Message):
    """Cells of one pack that the user described alike."""

    base: Profile
    """The profile that the user chose."""
    capacity_ah: float
    full_soc: float
    """Where a full charge ends: below 1 if the charge voltage is lowered."""
    needs_gains: bool
    profiles: tuple[Profile, ...] = ()
    histories: tuple[History, ...] = ()


class Verdict(_Message):
    """The outcome for one cell."""

    profile: int | None = None
    """The profile to adopt, as an index into the result's. None keeps the cell's own."""
    reason: str
    confirmed: bool = False
    spoiled: bool = False
    """The history is not a cell's, as sound sensors would see it."""
    offset_c: float | None = None
    """The sensor's offset over the rated capacity, if the history leaves little doubt of it."""
    size: float = 1.0
    """The capacity over the rated one."""
    size_sigma: float = 0.0


class RefitResult(_Message):
    profiles: tuple[Profile, ...]
    verdicts: tuple[Verdict, ...]
    """One for each history."""

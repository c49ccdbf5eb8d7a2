"""What the service knows about itself."""

from dataclasses import dataclass, field


@dataclass
class ServiceStatus:
    """Filled in by the driver, and read by /healthz, /metrics and the page."""

    connected: bool = False
    processing: bool = False
    lag_s: float = 0.0
    """From the latest batch's arrival until it was processed."""
    checkpoint_time_s: float | None = None
    """Unix time of the last good checkpoint."""
    unjournalled: int = 0
    """Samples so far that were processed without reaching the journal."""
    storage_alarm: str | None = None
    """Why state cannot be stored, while that lasts."""
    state_lost_time_s: float | None = None
    """Unix time at which a start last found the stored state gone."""
    failing_endpoints: set[str] = field(default_factory=set)
    """The names of the URLs in `[notify]` that are not taking messages."""

    @property
    def healthy(self) -> bool:
        return self.connected and self.processing

"""Per-cell state of charge, capacity and health from battery telemetry."""

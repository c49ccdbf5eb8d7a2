"""State of charge, on every sample."""

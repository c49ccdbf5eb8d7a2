"""The cell profile and the circuit's equations."""

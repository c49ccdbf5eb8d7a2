"""Offline fitting and the H-infinity gain design."""

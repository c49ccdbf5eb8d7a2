"""Simulated cells and sensors."""

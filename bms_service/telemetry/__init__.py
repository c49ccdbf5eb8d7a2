"""Samples, wire formats and file readers."""

"""Fitting a profile to a cell's logs."""

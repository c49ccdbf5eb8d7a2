"""Fitting an ageing model to a cell's life."""

"""Checkpoints and the journal."""
